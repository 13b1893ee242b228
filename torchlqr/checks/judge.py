"""The one function that decides a verdict: last, for the controller that is handed out."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from torchlqr.checks.evidence import Evidence, Measure
from torchlqr.checks.limits import on_limits
from torchlqr.checks.optimality import gap_on_model, gap_on_plant
from torchlqr.checks.verdict import LEVELS, Finding, Level, Verdict, percent, worst
from torchlqr.control.controller import Controller
from torchlqr.control.goal import USUAL_SENSITIVITY, Goal
from torchlqr.control.loop import Loop
from torchlqr.control.margins import margins
from torchlqr.control.model import Model
from torchlqr.linalg import Array

__all__ = ["Evidence", "judge"]

PRICED = 8  # so many plausible models are asked for the gap, which takes a Riccati equation
# The gap that chance gives on a third of the rows, over the typical one on all of them: three times
# as much on average, and seldom over eight times.
CHANCE_ON_A_THIRD = 8
RECORD_MORE = "Record a longer log, with larger and more frequent changes of the input."


def judge(controller: Controller, goal: Goal, evidence: Evidence) -> Verdict:
    loop = Loop(evidence.model, controller.linear()) if evidence.model else None
    if evidence.route == "online":  # inside the user's control loop, so without linear algebra
        measures = [*_against_incumbent(evidence.cost_ratios)]
    elif evidence.route == "simulator":  # the trial shows more than a local fit can
        case = _Case(controller, goal, evidence)
        measures = [*case.observer_peak(loop)] if loop and loop.stable else []
    elif loop is None:
        measures = [Measure("unstable", np.nan, "There is no model to check the controller on.")]
    else:
        measures = _Case(controller, goal, evidence).on_models(loop)
    level, reasons = _decide([*measures, *evidence.measures], evidence)
    return Verdict(level, reasons, partial(margins, loop) if loop else None)


def _decide(measures: list[Measure], evidence: Evidence) -> tuple[Level, list[str]]:
    """The worst level, with the diagnoses first. What went well is told only if all did."""
    findings = [*evidence.findings, *(Finding(each.level, each.reason) for each in measures)]
    failures = [each for each in findings if each.level != "trusted"]
    level = worst("doubtful" if evidence.doubts else "trusted", *(each.level for each in failures))
    if level == "trusted":
        told = [*evidence.causes, evidence.success, *(each.success for each in measures)]
        told += [each.reason for each in evidence.findings]
        told = told if any(told) else ["The loop is stable."]
    else:
        failures.sort(key=lambda each: -LEVELS.index(each.level))
        told = [*evidence.doubts, *evidence.causes, *evidence.suspects]
        told += [each.reason for each in failures]
    return level, [each for each in dict.fromkeys([*told, *evidence.remarks]) if each]


def _against_incumbent(cost_ratios: Sequence[float]) -> Iterator[Measure]:
    """Without any ratios, the controller is the incumbent itself, and the findings speak of it."""
    if not (count := len(cost_ratios)):
        return
    wins = sorted(ratio for ratio in cost_ratios if ratio < 1)
    found = f"It is stable and cheaper than K0 on {len(wins)} of {count} plausible models"
    success = f"{found}, typically at {wins[len(wins) // 2]:.2g} times K0's cost." if wins else ""
    yield Measure("not_better_share", (count - len(wins)) / count, f"{found}: too few.", success)


class _Case:
    """Takes the measures of one controller on the models of the evidence."""

    def __init__(self, controller: Controller, goal: Goal, evidence: Evidence) -> None:
        self.controller, self.goal, self.evidence = controller, goal, evidence
        self.linear = controller.linear()
        self.prices = goal.wants_optimum and goal.W is not None
        # A diagnosis brings its own advice.
        diagnosed = evidence.doubts or evidence.causes or evidence.suspects or evidence.findings
        self.advice = f" {RECORD_MORE}" if evidence.route == "log" and not diagnosed else ""

    def on_models(self, loop: Loop) -> list[Measure]:
        if not loop.stable:
            plant = "plant" if self.evidence.route == "known" else "fitted model"
            reason = f"The controller does not stabilise the {plant}.{self.advice}"
            return [Measure("unstable", 1, reason)]
        measures = [*self.observer_peak(loop)]
        for measure in self.in_doubt(loop):  # the first failure makes the rest beside the point
            measures.append(measure)
            if measure.level != "trusted":
                break
        return measures + on_limits(loop, self.controller, self.goal)

    def observer_peak(self, loop: Loop) -> Iterator[Measure]:
        if not len(self.controller.A):
            return
        peak, bound = sensitivity_peak(loop), self.goal.max_sensitivity
        advice = "Set plant.max_sensitivity=1.6 for a design that bounds it."
        if bound is not None:
            advice = (
                f"Ask for less than plant.max_sensitivity={bound:g}."
                if peak <= 1.05 * bound
                else f"That misses plant.max_sensitivity={bound:g}. If no design meets it, the "
                "plant needs another sensor, less delay or a shorter sample time."
            )
        reason = (
            f"The loop is fragile: its sensitivity peaks at {peak:.3g}, so an error of "
            f"{1 / peak:.0%} in the model can make it unstable. {advice}"
        )
        yield Measure("peak", peak, reason)

    def in_doubt(self, loop: Loop) -> Iterator[Measure]:
        """On the best model, then on the plausible ones, then on those of parts of the data."""
        own = self.gap(loop.model) if self.prices else np.nan
        if self.prices:
            yield self.best_gap(own)
        loops = [Loop(model, self.linear) for model in self.evidence.plausible]
        if loops:
            unstable = sum(not each.stable for each in loops)
            reason = (
                "The log has too little excitation to pin the plant down: the loop is unstable on "
                f"{unstable} of {len(loops)} models that fit it about as well.{self.advice}"
            )
            yield Measure("unstable_share", unstable / len(loops), reason)
        yield from self.gaps(own) if self.prices else self.peaks(loop, loops)

    def gap(self, model: Model) -> float:
        evidence = self.evidence
        if evidence.plant and not len(self.controller.A):
            return gap_on_plant(evidence.plant, self.controller)
        if evidence.disturbance is not None:
            model = model.disturbed(evidence.disturbance)
        return gap_on_model(model, self.goal, self.controller, evidence.sensor_cost)

    def best_gap(self, gap: float) -> Measure:
        known = self.evidence.route == "known"
        name = "known_gap" if known else "faulty_log_gap" if self.evidence.causes else "log_gap"
        if np.isnan(gap):
            reason = (
                "The controller's cost could not be compared with the optimum, as the Riccati "
                "equation has no solution. Check that Q weighs every mode that does not decay."
            )
            return Measure(name, gap, reason)
        costs = f"costs {percent(gap)} more than the optimal one"
        if not known:
            reason = f"On the fullest model that the log supports, the controller {costs}."
            return Measure(name, gap, reason + self.advice)
        if self.evidence.plant is None:
            found = f"On this plant the controller {costs}."
            return Measure(name, gap, f"{found} Design it for these weights.", found)
        reason = (
            f"The loop is stable, but learning has not converged: the gain {costs}. Raise samples, "
            "or try another algo."
        )
        return Measure(name, gap, reason, f"On the plant's own matrices the gain {costs}.")

    def gaps(self, own: float) -> Iterator[Measure]:
        models, typical = self.evidence.plausible, own
        if models:
            gaps = np.sort([self.gap(model) for model in models[:PRICED]])
            typical, high = np.median(gaps[: len(gaps) - 1 or 1]), _second_worst(gaps)
            reason = (
                "The log has too little excitation to pin the plant down: on models that fit it "
                f"about as well, the controller costs {percent(high)} more than their optimal ones."
            )
            success = (
                f"The loop is stable on all {len(models)} models that fit the log about as well, "
                f"and typically costs {percent(typical)} more than each one's optimum."
            )
            yield Measure("plausible_gap", high, reason + self.advice, success)
        for part in self.evidence.parts:
            gap = self.gap(part.model)
            what = f"costs {percent(gap)} more than the optimum" if gap < np.inf else "fails"
            reason = f"On a model of {part.rows} alone, the controller {what}. {part.meaning}"
            yield Measure("plausible_gap", gap, reason)
            if part.is_period and gap - own > CHANCE_ON_A_THIRD * (typical - own):
                yield Measure("gap_growth", gap - own, reason)

    def peaks(self, loop: Loop, loops: list[Loop]) -> Iterator[Measure]:
        own = sensitivity_peak(loop)
        promised = max(own, self.goal.max_sensitivity or USUAL_SENSITIVITY)
        success = f"The loop is stable, and its sensitivity peaks at {own:.3g}."
        peaks = np.sort([own, *map(sensitivity_peak, loops)])
        if loops:
            success += (
                f" On {len(loops)} models that fit the log about as well, it is stable too, with a "
                f"peak of at most {peaks[-1]:.3g}."
            )
        reason = (
            f"The log leaves the plant too uncertain for this controller: the sensitivity peaks at "
            f"{own:.3g} on the best model, but at up to {peaks[-1]:.3g} on others that fit about "
            f"as well.{self.advice} A lower plant.max_sensitivity leaves more room."
        )
        yield Measure("peak_growth", _second_worst(peaks) / promised, reason, success)
        for part in self.evidence.parts:
            peak = sensitivity_peak(Loop(part.model, self.linear))
            what = f"has a sensitivity peak of {peak:.3g}" if peak < np.inf else "is unstable"
            reason = f"On a model of {part.rows} alone, the loop {what}. {part.meaning}"
            yield Measure("part_peak_growth", peak / promised, reason)


def sensitivity_peak(loop: Loop) -> float:
    if not loop.stable:
        return np.inf
    grid, inputs = loop.frequencies(), range(len(loop.model.u0))
    return max(np.abs(1 + loop.response(grid, i)[loop.p + i]).max() for i in inputs)


def _second_worst(ordered: Array) -> float:
    """The worst of many random draws says little. Of a few, it counts."""
    return float(ordered[-2 if len(ordered) >= PRICED else -1])
