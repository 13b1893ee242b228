"""The one function that decides a verdict: last, for the controller that is handed out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchlqr.checks.verdict import Finding, Verdict, percent
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.margins import margins
from torchlqr.control.model import Model
from torchlqr.control.oracle import Policy
from torchlqr.control.plant import Plant

Route = Literal["known", "log", "simulator", "online"]
CONVERGED = 0.01  # the cost gap up to which a gain is trusted


@dataclass(frozen=True)
class Evidence:
    """All that is known of the plant that a controller will meet."""

    route: Route
    model: Model | None  # the best one at hand
    plausible: Sequence[Model] = ()  # others that the data allow
    findings: Sequence[Finding] = ()  # of the data or the run, which no model shows
    doubts: Sequence[str] = ()  # on the source: the likely cause of whatever else is found
    remarks: Sequence[str] = ()  # are always told, and decide nothing
    plant: Plant | None = None  # the truth, with its optimum already solved


def judge(controller: Controller, goal: Goal, evidence: Evidence) -> Verdict:
    findings = [Finding("doubtful", reason) for reason in evidence.doubts] + [*evidence.findings]
    loop = Loop(evidence.model, controller.linear()) if evidence.model else None
    if loop and evidence.route == "known":
        findings += _on_known_plant(loop, controller, goal, evidence.plant)
    if any(each.level == "rejected" for each in findings):
        count = len(evidence.doubts)
        findings[:count] = [each._replace(level="rejected") for each in findings[:count]]
    verdict = Verdict.of(findings or [Finding("trusted", "The loop is stable.")])
    return replace(
        verdict,
        reasons=[*verdict.reasons, *evidence.remarks],
        margins=margins(loop) if loop else None,
    )


def _on_known_plant(
    loop: Loop, c: Controller, goal: Goal, plant: Plant | None
) -> Iterator[Finding]:
    if not loop.stable:
        yield Finding("rejected", "The controller does not stabilise the plant.")
    elif plant and goal.wants_optimum:
        P, best = Policy(plant, c.D).P, plant.optimum[1]
        noise = plant.D0 if (best * plant.D0).sum() > 1e-12 * (plant.Q * plant.D0).sum() else None
        cost, least = (np.trace(M) if noise is None else (M * noise).sum() for M in (P, best))
        gap = (cost - least) / (least if noise is not None else max(least, 1e-12 * plant.W.trace()))
        if gap <= CONVERGED:
            yield Finding(
                "trusted",
                f"On the plant's own matrices the gain costs {percent(gap)} more than the optimal "
                "one.",
            )
        else:
            yield Finding(
                "doubtful",
                f"The loop is stable, but learning has not converged: the gain costs "
                f"{percent(gap)} more than the optimal one. Raise samples, or try another algo.",
            )
