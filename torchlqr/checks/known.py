"""The check of a controller on a plant whose matrices are known."""

import numpy as np

from torchlqr.checks.verdict import Check, Finding, percent
from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.control.oracle import Policy
from torchlqr.control.plant import Plant
from torchlqr.linalg import Array

CONVERGED = 0.01  # the cost gap up to which a gain is trusted


def check(plant: Plant, K: Array, controller: Controller, gap: float | None) -> Check:
    """`controller` is built on K, whose cost gap is None where the optimum costs nothing."""
    model = Model.of_state(plant.A, plant.B, plant.D0)
    if gap is None or not np.isfinite(gap):  # then judge by the cost from every start
        cost, best = (np.trace(P) for P in (Policy(plant, K).P, plant.optimum[1]))
        gap = (cost - best) / max(best, 1e-12 * np.trace(plant.W))
    if np.isnan(gap) or (controller.track and not Loop(model, controller.linear()).stable):
        finding = Finding("rejected", "The controller does not stabilise the plant.")
    elif gap > CONVERGED:
        finding = Finding(
            "doubtful",
            f"The loop is stable, but learning has not converged: the gain costs {percent(gap)} "
            "more than the optimal one. Raise samples, or try another algo.",
        )
    else:
        finding = Finding(
            "trusted",
            f"On the plant's own matrices the gain costs {percent(gap)} more than the optimal one.",
        )
    return Check(controller, [finding], plant=model)
