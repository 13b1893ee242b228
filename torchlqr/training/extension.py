"""Takes a stored run beyond the budget that it began with."""

import bisect
from pathlib import Path

import numpy as np

from torchlqr.errors import InputError, argument
from torchlqr.training.metrics import Curves, measure
from torchlqr.training.session import Session

_LONGEST_GAIN = 60  # entries that a message spells out


def extend(path: Path, session: Session, curves: Curves, found: int | None) -> None:
    """Raise the restored budget to the config's. The search for a first gain keeps its share."""
    wanted, learner = session.config.samples, session.learner
    budget = session.task.budget(wanted)
    if budget == (before := session.task.budget(found)):
        return
    clash = f"samples={wanted} conflicts with the run in {path}, which has samples={found}"
    if budget < before:
        raise InputError(f"{clash}. A run can only grow: give more samples, or leave them out.")
    if not session.active.alive.any():
        raise InputError(f"{clash}: every seed has diverged. {session.active.divergence_advice}")
    if not learner.can_extend():
        raise InputError(
            f"{clash}: with these settings, the steps of algo={session.algo} depend on the budget. "
            f"{_how_to_go_on(session)}"
        )
    learner.budget = budget - session.offset
    curves.grid = Curves(session).grid
    curves.points_passed = bisect.bisect_right(curves.grid, curves.samples.max(initial=-1))


def _how_to_go_on(session: Session) -> str:
    learner = session.learner
    if not (session.task.goal.is_state and learner.t):
        return "Start a new run in another folder."
    gains = learner.actor.K.double().cpu().numpy()[learner.alive.cpu().numpy()]
    gaps = measure(session.task.plant, gains).get("cost_gap", np.zeros(1))
    K = gains[gaps.argmin()].tolist()
    short = [[float(f"{x:.8g}") for x in row] for row in K]
    given = argument("plant.K0", short) if np.size(K) <= _LONGEST_GAIN else "its K as plant.K0"
    return f"To go on from the learned gain, start a new run with {given} (in Python, K0=result.K)."
