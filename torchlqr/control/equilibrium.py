"""The operating point of a controller: an equilibrium of its model."""

from dataclasses import replace

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.control.model import Model

FIRMNESS = 100  # how much more a given entry of the operating point counts than one left open


def nearest_equilibrium(goal: Goal, model: Model) -> Model:
    """The model about the equilibrium nearest to the goal's y0 and u0, or else to its own."""
    p, target = len(model.y0), np.concatenate([model.y0, model.u0])
    sizes = np.ones(len(target)) if model.scale is None else model.scale.copy()
    for given, part in (goal.y0, slice(p)), (goal.u0, slice(p, None)):
        if given is not None:
            target[part], sizes[part] = given, sizes[part] / FIRMNESS
    return model.at_rest(target, sizes)


def with_operating_point(goal: Goal, model: Model) -> Goal:
    """The goal, with what it leaves open of y0 and u0 taken from the model."""
    nearest = nearest_equilibrium(goal, model)
    y0 = nearest.y0 if goal.y0 is None else goal.y0
    u0 = nearest.u0 if goal.u0 is None else goal.u0
    return replace(goal, y0=y0, u0=u0)
