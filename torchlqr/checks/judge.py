"""The one function that decides a verdict: last, for the controller that is handed out."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from torchlqr.checks.evidence import Evidence, Measure
from torchlqr.checks.limits import on_limits
from torchlqr.checks.models import OnModels
from torchlqr.checks.verdict import LEVELS, Finding, Level, Verdict
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.margins import margins


def judge(controller: Controller, goal: Goal, evidence: Evidence) -> Verdict:
    loop = Loop(evidence.model, controller.linear()) if evidence.model else None
    if evidence.route == "online":  # inside the user's control loop, so without linear algebra
        measures = [*_against_incumbent(evidence.cost_ratios)]
    elif evidence.route == "simulator":  # the trial shows more than a local fit can
        measures = (
            [*OnModels(controller, goal, evidence).peak(loop)] if loop and loop.stable else []
        )
    elif loop is None:
        measures = [Measure("unstable", np.nan, "There is no model to check the controller on.")]
    else:
        measures = OnModels(controller, goal, evidence).measures(loop)
        measures += on_limits(loop, controller, goal)
    level, reasons = _decide([*measures, *evidence.measures], evidence)
    return Verdict(level, reasons, partial(margins, loop) if loop else None)


def _decide(measures: list[Measure], evidence: Evidence) -> tuple[Level, list[str]]:
    """The worst level, with the diagnoses first. What went well is told only if all did."""
    findings = [*evidence.findings, *(Finding(each.level, each.reason) for each in measures)]
    failures = [each for each in findings if each.level != "trusted"]
    failures.sort(key=lambda each: -LEVELS.index(each.level))
    level: Level = failures[0].level if failures else "doubtful" if evidence.doubts else "trusted"
    if level == "trusted":
        told = [*evidence.causes, evidence.success, *(each.success for each in measures)]
        told += [each.reason for each in evidence.findings]
        told = told if any(told) else ["The loop is stable."]
    else:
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
