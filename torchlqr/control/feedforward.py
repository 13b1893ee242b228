"""Feeds a model's measured disturbances forward."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from torchlqr.control.controller import Controller
from torchlqr.control.delays import Delayed
from torchlqr.control.equilibrium import steady_target
from torchlqr.control.goal import Goal, numbered
from torchlqr.control.model import Model


def with_feedforward(c: Controller, model: Model, goal: Goal, acts: bool = True) -> Controller:
    """The controller that also measures the model's disturbances, after the outputs.

    Each has a state that holds its last value, which stands in for a lost sample. The controller
    steers to the equilibrium for that value, as if it would stay. Unless it `acts`, it only reads.
    """
    if model.E is None or not model.E.size:
        return c
    assert goal.W is not None
    assert model.d0 is not None
    plant, (n, k), (m, p) = Delayed.of(model), model.E.shape, c.D.shape
    x, u = steady_target(plant.core, goal.W, c.track, model.E[plant.places], np.zeros((p, k)))
    gain = c.K[:, :n] if len(c.A) else c.D  # a plain gain acts on the state itself
    feed = (u + gain @ plant.at_rest(x, u))[:, :k] if acts else np.zeros((m, k))
    pushes = np.pad(model.E, ((0, len(c.A) - n), (0, 0))) if len(c.A) else np.zeros((0, k))
    return replace(
        c,
        A=np.block([[c.A, pushes], [np.zeros((k, len(c.A))), np.eye(k)]]),
        B=np.pad(c.B, ((0, k), (0, 0))),
        C=scipy.linalg.block_diag(c.C, np.eye(k)),
        L=np.block([[c.L, pushes], [np.zeros((k, p)), np.eye(k)]]),
        K=np.hstack([c.K, -feed]),
        D=np.hstack([c.D, -feed]),
        y0=np.append(c.y0, model.d0),
        periods=np.append(c.periods, np.zeros(k)),
        y_names=[*c.y_names, *(model.d_names or numbered("d", k))],
    )


def count_outputs(c: Controller) -> int:
    """The entries of its y that are not disturbances, whose states only hold their last values."""
    p, n = c.C.shape
    while p > 1 and n:
        own = np.arange(len(c.A)) == n - 1
        if c.B[n - 1].any() or (c.A[n - 1] != own).any() or (c.C[p - 1] != own).any():
            break
        p, n = p - 1, n - 1
    return p
