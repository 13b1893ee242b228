"""Turns a log and the keys beside it into a `Problem`."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.control.fitting.autoregression import Signals, log_det
from torchlqr.control.goal import Goal
from torchlqr.control.matrices import cost_matrix, has_weights
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.recorded import Dataset, RecordedEnv
from torchlqr.errors import InputError
from torchlqr.readers.logs import Log
from torchlqr.settings import Count, Index, build
from torchlqr.training.problem import Problem, digest, refuse, starting_gain, tracked

log = logging.getLogger(__name__)

STRUCTURE_KEYS = ("order", "delay")


@dataclass(frozen=True)
class _Structure:
    order: Count | None = None
    delay: Index | None = None


def from_log(name: str, data: Log, given: Mapping[str, Any], as_it_stands: bool = False) -> Problem:
    """`as_it_stands` leaves the operating point in the samples, as runs of format 1 had it."""
    refuse(given, ("A", "B", "D0", "discrete"), "a log")
    if data.is_state:
        refuse(given, STRUCTURE_KEYS, "plant.states, only to plant.outputs")
    else:
        refuse(given, ("K0",), "plant.outputs")
    y, u = data.y_names, data.u_names
    p, m = len(y), len(u)
    W = cost_matrix(given, p, m) if has_weights(given) or data.cost is None else None
    goal = Goal.of(
        given, y, u, W, tracked(given, y), periods=data.periods, dt=data.dt, is_state=data.is_state
    )
    data, K0 = _as_applied(data, goal), starting_gain(given, p, m)
    recording = data.transitions(use_cost=W is None)
    arrays = [*vars(recording).values(), W, K0]
    identity = digest(*arrays) if as_it_stands else digest(*arrays, np.array(data.is_state))
    dataset = Dataset(data, recording, W, *_structure(given, m), centred=not as_it_stands)
    if W is not None:
        note_default_weights(given)
    goal = replace(goal, W=dataset.weights)
    return Problem(name, RecordedEnv, dataset, K0, identity, goal, data.doubts, data.notes)


def _structure(given: Mapping[str, Any], m: int) -> tuple[int | None, tuple[int, ...] | None]:
    order = build(_Structure, {"order": given.get("order")}, "plant.").order
    delay = given.get("delay")
    if delay is None:
        return order, None
    delays = np.ravel(delay).tolist()
    if len(delays) not in (1, m):
        raise InputError(f"plant.delay must be one count of samples, or {m}: one for each input.")
    checked = [build(_Structure, {"delay": each}, "plant.").delay or 0 for each in delays]
    return order, tuple(checked * (m // len(checked)))


def _as_applied(data: Log, goal: Goal) -> Log:
    """The log with its inputs clipped to their limits, if that explains it better.

    If not, the limits are only meant for the controller.
    """
    beyond = ((data.u < goal.u_min) | (data.u > goal.u_max)).any(1)
    if not beyond.any():
        return data
    clipped = copy.copy(data)
    clipped.u = data.u.clip(goal.u_min, goal.u_max)
    if _misfit(clipped) >= _misfit(data):
        return data
    note = (
        f"The logged input lies beyond its limits in {beyond.sum():,} rows. The plant responds as "
        "if it was clipped there, so the fit takes it as clipped."
    )
    log.warning(note)
    clipped.notes = [*data.notes, note]
    return clipped


def _misfit(data: Log) -> float:
    signals = Signals.of(data.y, data.u, data.first).thinned(20_000)
    lags, width = signals.most_lags(), signals.z.shape[1]
    R = signals.factor(np.flatnonzero(signals.age >= lags), lags)
    return log_det(R[-width:, -width:][:, : signals.p])
