"""A controller's cost over the optimal one, less 1: the gap. It is NaN if it cannot be computed."""

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.control.oracle import Policy
from torchlqr.control.plant import Plant

NEGLIGIBLE = 1e-12  # a cost, as a share of the weights times the noise
# Sensor noise is taken off the optimal cost, but its estimate is an upper bound. This share stays.
LEAST_CONTROLLABLE_COST = 0.1


def gap_on_plant(plant: Plant, controller: Controller) -> float:
    """Of a plain gain. Where the noise costs nothing, the cost is that from random starts."""
    P, optimal = Policy(plant, controller.D).P, plant.optimum[1]
    noise = plant.D0
    if (optimal * noise).sum() <= NEGLIGIBLE * (plant.Q * noise).sum():
        noise = np.eye(len(P))
    cost, least = (P * noise).sum(), (optimal * noise).sum()
    return float((cost - least) / max(least, NEGLIGIBLE * plant.W.trace() * noise.trace()))


def gap_on_model(model: Model, goal: Goal, controller: Controller, sensor_cost: float) -> float:
    """`sensor_cost` is the part of the cost that no controller can touch."""
    assert goal.W is not None
    cost = Loop(model, controller.linear()).cost(goal.W)
    if not np.isfinite(cost):
        return cost
    optimal = lqg(model, goal)
    least = Loop(model, optimal.linear()).cost(goal.W) if optimal else np.nan
    if not np.isfinite(least):
        return np.nan
    if cost <= least:
        return 0.0
    # With Q = 0 on a stable plant, the optimum does nothing and costs nothing.
    floor = NEGLIGIBLE * goal.W.trace() * model.S.trace()
    return (cost - least) / max(least - sensor_cost, LEAST_CONTROLLABLE_COST * least, floor, 1e-300)
