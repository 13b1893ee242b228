"""What a run's page shows beyond the controller and its model, as the summary stores it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchlqr.control.design import design_for
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.identification.free_run import free_run
from torchlqr.linalg import Array
from torchlqr.problems.problem import Outcome
from torchlqr.readers.logs import Log

MOST_POINTS, MOST_SIGNALS = 1200, 6  # of a curve, and of each kind
FREQUENCIES = 200
# A gentler and a bolder design scale the bound's excess over 1, so 1.6 gives 1.3 and 2.
EXCESS = {"gentler": 0.5, "bolder": 5 / 3}
# Where the bound is not what holds a design back, they scale the tolerable effort.
EFFORT = {
    "gentler": (0.5, "half of plant.max_effort (plant.R times 4)"),
    "bolder": (2.0, "twice plant.max_effort (plant.R over 4)"),
}
MOST_STATES = 100  # without the delays; beyond them, further designs take too long


def log_and_model(log: Log, model: Model, every: int) -> dict[str, Any]:
    """The whole log, thinned, beside the model's run through it."""
    run = free_run(model, log.y, log.u, log.first, log.d, every)
    rows = np.arange(0, len(log.y), -(-len(log.y) // MOST_POINTS))

    def thinned(signals: Array) -> list[list[float]]:
        return [[float(f"{x:.7g}") for x in each] for each in signals[rows].T[:MOST_SIGNALS]]

    return {
        "kind": run.describe(),
        "fit": run.fit,
        "step": (rows[1] - rows[0]) * (log.dt or 1),
        "measured": thinned(log.y),
        "model": thinned(run.y),
        "inputs": thinned(np.hstack([log.u, log.d])),
    }


def robustness(outcome: Outcome) -> dict[str, Any]:
    """The bound, the sensitivity on each plausible model, and two designs to compare with."""
    evidence, linear = outcome.evidence, outcome.design.controller.linear()
    found: dict[str, Any] = {"bound": outcome.goal.max_sensitivity, "designs": []}
    if evidence.model is None:
        return found
    loops = [Loop(model, linear) for model in evidence.plausible]
    stable = [loop for loop in loops if loop.stable]
    curves = [sensitivity_curve(loop) for loop in stable]
    found |= {"plausible": curves, "unstable": len(loops) - len(stable)}
    model = outcome.fitted
    # On a simulator the design is also chosen by trials, so a key would give another one.
    if model and evidence.route != "simulator" and not outcome.design.failure:
        is_small = len(model.A) - sum(model.delays) <= MOST_STATES
        found["designs"] = [*_other_designs(outcome, model)] if is_small else []
    return found


def sensitivity_curve(loop: Loop) -> Array:
    """Frequencies in radians a sample, and the sensitivity at each. It keeps the peak."""
    grid = loop.frequencies()[1:]
    sizes = loop.sensitivity(grid)
    evenly = np.searchsorted(grid, np.geomspace(grid[0], grid[-1], FREQUENCIES))
    kept = np.union1d(evenly.clip(max=len(grid) - 1), [sizes.argmax()])
    return np.array([[float(f"{x:.4g}") for x in each[kept]] for each in (grid, sizes)])


def _other_designs(outcome: Outcome, model: Model) -> Iterator[dict[str, Any]]:
    chosen = outcome.design.controller
    for label in EXCESS:
        for key, goal in _other_goals(outcome.goal, label):
            other = design_for(model, goal)
            same = other.controller.D.shape == chosen.D.shape and np.allclose(
                other.controller.D, chosen.D, rtol=0.02, atol=0
            )
            if not (same or other.failure):
                yield {"label": label, "key": key, "controller": other.controller.record()}
                break


def _other_goals(goal: Goal, label: str) -> Iterator[tuple[str, Goal]]:
    """Each with the key that gives it, in the order in which to try them."""
    if goal.max_sensitivity is not None:
        bound = round(1 + EXCESS[label] * (goal.max_sensitivity - 1), 2)
        yield f"plant.max_sensitivity={bound:g}", replace(goal, max_sensitivity=bound)
    if goal.W is not None:
        (factor, key), p = EFFORT[label], len(goal.y_names)
        W = goal.W.copy()
        W[p:, p:] /= factor**2
        yield key, replace(goal, W=W)
