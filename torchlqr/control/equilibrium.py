"""The operating point of a controller: an equilibrium of its model."""

from dataclasses import replace

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.control.model import Model, constrained
from torchlqr.linalg import Array, psd_root

# How much more a given entry of the operating point counts than one left open. A fitted model must
# not go far from its data to meet the entry to the last digit. A known one has no data.
FIRMNESS, KNOWN_FIRMNESS = 100, 1e12
ROUNDING = 1e-9  # of the largest entry


def nearest_equilibrium(goal: Goal, model: Model) -> Model:
    """The model about the equilibrium nearest to the goal's y0 and u0, or else to its own."""
    p, target = len(model.y0), np.concatenate([model.y0, model.u0])
    sizes = np.ones(len(target)) if model.scale is None else model.scale.copy()
    firmness = KNOWN_FIRMNESS if model.scale is None else FIRMNESS
    for given, part in (goal.y0, slice(p)), (goal.u0, slice(p, None)):
        if given is not None:
            target[part], sizes[part] = given, sizes[part] / firmness
    return model.at_rest(target, sizes)


def with_operating_point(goal: Goal, model: Model) -> Goal:
    """The goal, with what it leaves open of y0 and u0 taken from the model."""
    nearest = nearest_equilibrium(goal, model)
    y0 = nearest.y0 if goal.y0 is None else goal.y0
    u0 = nearest.u0 if goal.u0 is None else goal.u0
    return replace(goal, y0=y0, u0=u0)


def steady_target(
    model: Model, W: Array, track: list[int], pushes: Array, offsets: Array
) -> tuple[Array, Array]:
    """The cheapest equilibrium (x, u) that has the tracked outputs on their references.

    Constants add `pushes` to the next state and `offsets` to the outputs. The result has a column
    for each constant, and then one for each reference.
    """
    (p, n), m, k = model.C.shape, model.B.shape[1], len(track)
    rest = np.block([[np.eye(n) - model.A, -model.B], [model.C[track], np.zeros((k, m))]])
    value = np.block([[pushes, np.zeros((n, k))], [-offsets[track], np.eye(k)]])
    root = psd_root(W)
    unwanted = root[:, :p] @ np.pad(offsets, ((0, 0), (0, k)))
    # The solver takes a state's unit from its weight, so one that is mere rounding must be zero.
    weighted = root @ model.seen()
    sizes = np.linalg.norm(weighted[:, :n], axis=0)
    weighted[:, :n] *= sizes > ROUNDING * sizes.max(initial=0)
    target = constrained(weighted, -unwanted, rest, value)
    return target[:n], target[n:]
