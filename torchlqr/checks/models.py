"""Measures a linear loop on the best model, on the plausible ones, and on independent ones."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from torchlqr.checks.evidence import Evidence, Measure, Part
from torchlqr.checks.optimality import gap_on_model, gap_on_plant
from torchlqr.checks.thresholds import BEYOND_CHANCE
from torchlqr.checks.verdict import percent
from torchlqr.control.controller import Controller
from torchlqr.control.goal import USUAL_SENSITIVITY, Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model

MANY = 8  # models, of which the worst is taken as a tail of the draw
RECORD_MORE = "Record a longer log, with larger and more frequent changes of the input."
UNSETTLED = "The fit has missed something, or the log has too little excitation."
RECORD_NEAR = "No one linear model fits the whole log: record again, near one operating point."


class OnModels:
    """The cost is measured where the user asked for the optimum, and otherwise the peak."""

    def __init__(self, controller: Controller, goal: Goal, evidence: Evidence) -> None:
        self.controller, self.goal, self.evidence = controller, goal, evidence
        self.linear = controller.linear()
        self.prices = goal.wants_optimum and goal.W is not None
        # A diagnosis brings its own advice.
        self.advises = not (evidence.doubts or evidence.causes or evidence.suspects)

    def measures(self, loop: Loop) -> list[Measure]:
        if not loop.stable:
            plant = "plant" if self.evidence.route == "known" else "best model of the log"
            reason = f"The controller does not stabilise the {plant}."
            return [Measure("unstable", 1, reason)]
        found = []
        for measure in self._gaps(loop) if self.prices else self._peaks(loop):
            found.append(measure)
            if measure.level != "trusted":  # the rest would say the same
                break
        return [*self.peak(loop), *found]

    def peak(self, loop: Loop) -> Iterator[Measure]:
        bound = self.goal.max_sensitivity
        if not len(self.controller.A) and self.goal.wants_optimum and self._gain_is_priced():
            return
        if bound is None:
            advice = f"Design with plant.max_sensitivity={USUAL_SENSITIVITY} to bound it."
        elif loop.peak <= 1.05 * bound:
            advice = f"Ask for less than plant.max_sensitivity={bound:g}."
        else:
            advice = (
                f"That misses plant.max_sensitivity={bound:g}. If no design for this plant meets "
                "it, the plant needs another sensor, less delay or a shorter sample time."
            )
        reason = (
            f"The loop's sensitivity peaks at {loop.peak:.3g}, so an error of {1 / loop.peak:.0%} "
            f"in the plant's response can make it unstable. {advice}"
        )
        yield Measure("peak", loop.peak, reason)
        if bound is not None and self.evidence.bound_is_binding:
            yield Measure("missed_bound", loop.peak / bound, reason)

    def _gain_is_priced(self) -> bool:
        """A plain gain that is held to the optimum has the margins of an LQR."""
        return self.prices or self.evidence.route == "simulator"

    def _advice(self, text: str) -> str:
        return f" {text}" if self.advises else ""

    def _stability(self, loops: Sequence[Loop]) -> Measure:
        unstable = sum(not each.stable for each in loops)
        reason = (
            "The log has too little excitation to pin the plant down: the loop is unstable on "
            f"{unstable} of {len(loops)} models that fit it about as well."
        )
        return Measure("unstable_share", unstable / len(loops), reason + self._advice(RECORD_MORE))

    def _peaks(self, loop: Loop) -> Iterator[Measure]:
        promised = max(loop.peak, self.goal.max_sensitivity or USUAL_SENSITIVITY)
        loops = [Loop(model, self.linear) for model in self.evidence.plausible]
        peaks = [loop.peak, *(each.peak for each in loops)]
        success = f"The loop is stable, and its sensitivity peaks at {loop.peak:.3g}."
        if loops:
            yield self._stability(loops)
            success += (
                f" On {len(loops)} other models that fit the log about as well, the peak is at "
                f"most {max(peaks):.3g}."
            )
        reason = (
            f"The log leaves the plant too uncertain for this controller: the sensitivity peaks at "
            f"{loop.peak:.3g} on the best model, but at up to {max(peaks):.3g} on others that fit "
            f"about as well.{self._advice(RECORD_MORE)}"
        )
        yield Measure("peak_growth", _second_worst(peaks) / promised, reason, success)
        for part in self.evidence.parts:
            peak = self._peak(part.model)
            what = f"has a sensitivity peak of {peak:.3g}" if peak < np.inf else "is unstable"
            name = "peak_growth" if part.is_whole else "part_peak_growth"
            measure = Measure(name, peak / promised, self._on_part(part, f"the loop {what}"))
            if measure.level != "trusted" and not _is_chance(peak, loop.peak, part, self._peak):
                yield measure

    def _peak(self, model: Model) -> float:
        return Loop(model, self.linear).peak

    def _gaps(self, loop: Loop) -> Iterator[Measure]:
        evidence, own = self.evidence, self._gap(loop.model)
        whole = "faulty_log_gap" if evidence.causes else "log_gap"
        yield Measure("known_gap" if evidence.route == "known" else whole, own, *self._told(own))
        if evidence.plausible:
            yield self._stability([Loop(model, self.linear) for model in evidence.plausible])
            gaps = [self._gap(model) for model in evidence.plausible[:MANY]]
            reason = (
                "The log has too little excitation to pin the plant down: on models that fit it "
                f"about as well, the controller {_costs(np.max(gaps))}.{self._advice(RECORD_MORE)}"
            )
            success = (
                f"The loop is stable on all {len(evidence.plausible)} other models that fit the "
                f"log about as well. On those, the controller typically {_costs(np.median(gaps))}."
            )
            yield Measure("plausible_gap", _second_worst(gaps), reason, success)
        for part in evidence.parts:
            gap = self._gap(part.model)
            reason = self._on_part(part, f"the controller {_costs(gap)}")
            measure = Measure(whole if part.is_whole else "part_gap", gap, reason)
            if measure.level != "trusted" and not _is_chance(1 + gap, 1 + own, part, self._cost):
                yield measure

    def _gap(self, model: Model) -> float:
        evidence = self.evidence
        if evidence.plant and not len(self.controller.A):
            return gap_on_plant(evidence.plant, self.controller)
        if evidence.disturbance is not None and self._disturbance_matters:
            model = model.disturbed(evidence.disturbance)
        return gap_on_model(model, self.goal, self.controller, evidence.sensor_cost)

    @cached_property
    def _disturbance_matters(self) -> bool:
        """Whether it adds a percent to the noise. If not, a Riccati equation a model is saved."""
        model, disturbance = self.evidence.model, self.evidence.disturbance
        assert model is not None and disturbance is not None
        return bool((model.disturbed(disturbance).S.diagonal() > 1.01 * model.S.diagonal()).any())

    def _cost(self, model: Model) -> float:
        return 1 + self._gap(model)

    def _told(self, gap: float) -> tuple[str, str]:
        """Of the gap on the best model: if it is too large, and if not."""
        if np.isnan(gap):
            return (
                f"The controller {_costs(gap)}. Give every mode that does not decay a weight in Q.",
                "",
            )
        if self.evidence.plant:
            reason = (
                f"The loop is stable, but learning has not converged: the gain {_costs(gap)}. "
                "Raise samples, or try another algo."
            )
            return reason, f"On the plant's own matrices the gain {_costs(gap)}."
        known = self.evidence.route == "known"
        found = f"On {'this plant' if known else 'the best model of the log'} the controller"
        found += f" {_costs(gap)}."
        return found + self._advice("Design it anew, from all the data."), found * known

    def _on_part(self, part: Part, what: str) -> str:
        advice = f"{UNSETTLED} {RECORD_MORE}" if part.is_whole else RECORD_NEAR
        return f"On a model {part.words}, {what}.{self._advice(advice)}"


def _is_chance(value: float, own: float, part: Part, measure: Callable[[Model], float]) -> bool:
    """Whether the part's method might find as much if the best model, with `own`, were true.

    The values are peaks or costs. They are compared as losses, which reach 1 at instability.
    """
    loss = 1 - own / value
    return any(loss <= BEYOND_CHANCE * (1 - own / measure(each)) for each in part.by_chance())


def _second_worst(values: Sequence[float]) -> float:
    """Or the worst of a few. One that could not be computed is never passed over."""
    ordered = np.sort(values)
    return float(ordered[-2 if len(values) >= MANY and not np.isnan(ordered[-1]) else -1])


def _costs(gap: float) -> str:
    if np.isnan(gap):
        return "cannot be compared with the optimum, as the Riccati equation has no solution"
    return f"costs {percent(gap)} more than the optimal one" if gap < np.inf else "is unstable"
