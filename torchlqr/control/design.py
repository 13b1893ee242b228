"""Controllers for a model: the LQG controller, and one that also follows a reference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model, constrained
from torchlqr.control.riccati import riccati
from torchlqr.errors import InputError
from torchlqr.linalg import Array, psd_root, spectral_radius

# Following a reference may multiply the cost under noise, and the sensitivity's peak, by these.
TRACKING_COST, TRACKING_PEAK = 1.25, 1.5
LEAST_STEADY_GAIN = 0.01  # of a tracked column, as a share of its gain at any frequency


class Design(NamedTuple):
    controller: Controller  # without feedback, after a failure
    remarks: Sequence[str] = ()  # what it gave up, and what its user should know
    failure: str | None = None


def design_for(model: Model, goal: Goal) -> Design:
    """The controller for a goal that has its weights and its operating point."""
    plain = lqg(model, goal)
    if plain is None:
        failure = (
            "No controller stabilises the fitted model: a mode that does not decay is out of the "
            "inputs' reach, or has no weight in Q. Check Q, or record with a larger test signal."
        )
        return Design(
            Controller.of_gain(np.zeros(model.B.shape[1:] + model.y0.shape), goal), (), failure
        )
    if model.is_state:
        plain = Controller.of_gain(plain.D, goal)
    return Design(tracking(plain, model, goal) if goal.track else plain)


def lqg(model: Model, goal: Goal) -> Controller | None:
    """The optimal controller that uses the current measurement, or None if none stabilises.

    The noise e is known once y is measured, so it is fed back like a state.
    """
    assert goal.W is not None
    A, B, C, L, p = model.A, model.B, model.C, model.L, len(model.C)
    N, R = goal.W[:p, p:], goal.W[p:, p:]
    units = 1 / np.sqrt(R.diagonal())
    seen = scipy.linalg.block_diag(C, np.diag(units))
    optimum = riccati(A, B * units, seen.T @ goal.W @ seen)
    if optimum is None:
        return None
    K, P = units[:, None] * optimum[0], optimum[1]
    D = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ L + N.T)
    return replace(Controller.of_gain(D, goal), A=A, B=B, C=C, L=L, K=K)


def tracking(base: Controller, model: Model, goal: Goal) -> Controller:
    """`base`, made to hold the goal's tracked columns on a reference against any constant load.

    Whatever the model lacks shows at rest as a constant e. The controller averages e, and steers
    to the point where the model, under that average, meets the reference. The average is as quick
    as TRACKING_COST and TRACKING_PEAK allow.
    """
    loop = Loop(model, base.linear())
    if not loop.stable:
        return base
    require_trackable(loop, goal)
    if not len(base.A):  # a plain gain, written as an observer: s + e is the state
        base = replace(base, A=model.A, B=model.B, C=model.C, L=model.L, K=base.D)
    W = _weights(goal, base)
    cost, peak = TRACKING_COST * loop.cost(W), TRACKING_PEAK * _peak(loop)
    for rate in np.geomspace(0.25, 1e-5, 30):
        controller = _with_average(_quickened(base, model.S, rate), W, goal.track, rate)
        loop = Loop(model, controller.linear())
        if loop.stable and loop.cost(W) <= cost and _peak(loop) <= peak:
            break
    return controller


def require_trackable(loop: Loop, goal: Goal) -> None:
    """Refuse tracked columns that constant inputs cannot set. Feedback does not change which."""
    grid, inputs = loop.frequencies(), range(len(goal.u_names))
    gains = np.stack([loop.response(grid, i)[goal.track] for i in inputs], 1)
    for axes in (0, 2), (1, 2):  # the units of the inputs, then those of the columns
        gains = gains / np.abs(gains).max(axes, keepdims=True).clip(min=1e-300)
    if np.linalg.svd(gains[..., 0], compute_uv=False)[-1] < LEAST_STEADY_GAIN:
        names = " and ".join(goal.y_names[i] for i in goal.track)
        what = "them apart" if len(goal.track) > 1 else "it at another value"
        raise InputError(
            f"plant.track cannot follow {names}: no constant input holds {what}, as with the speed "
            "of an axis whose position is held. Track other columns, or fewer."
        )


def _weights(goal: Goal, base: Controller) -> Array:
    """The goal's, or where it has none, those under which the gain's two sides weigh the same."""
    p = len(goal.y_names)
    if goal.W is not None:
        return goal.W
    return scipy.linalg.block_diag(base.D.T @ base.D + 1e-12 * np.eye(p), np.eye(len(base.D)))


def _peak(loop: Loop) -> float:
    """The largest sensitivity at any one input."""
    grid, inputs = loop.frequencies(), range(len(loop.model.u0))
    return max(np.abs(1 + loop.response(grid, i)[loop.p + i]).max() for i in inputs)


def _quickened(c: Controller, S: Array, rate: float) -> Controller:
    """No pole of the observer is slower than the average: a load must show in e before long."""
    F = (c.A - c.L @ c.C) / (1 - rate)
    if spectral_radius(F) < 1:
        return c
    units = np.sqrt(S.diagonal())
    mirror = riccati(F.T, c.C.T / units, scipy.linalg.block_diag(0 * F, S / np.outer(units, units)))
    return c if mirror is None else replace(c, L=c.L + (1 - rate) * mirror[0].T / units)


def _with_average(c: Controller, W: Array, track: list[int], rate: float) -> Controller:
    """The state becomes [s; a], where a is the average of e."""
    (p, n), m, k = c.C.shape, len(c.u0), len(track)
    chosen, root = np.eye(p)[track], psd_root(W)
    # The cheapest [s; u] at rest with the tracked columns on the reference, per [a; reference].
    rest = np.block([[np.eye(n) - c.A, -c.B], [chosen @ c.C, np.zeros((k, m))]])
    value = np.block([[c.L, np.zeros((n, k))], [-chosen, np.eye(k)]])
    offset = root[:, :p] @ np.eye(p, p + k)
    target = constrained(root @ scipy.linalg.block_diag(c.C, np.eye(m)), -offset, rest, value)
    feed = c.K @ target[:n] + target[n:]
    return replace(
        c,
        A=scipy.linalg.block_diag(c.A, (1 - rate) * np.eye(p)),
        B=np.vstack([c.B, np.zeros((p, m))]),
        C=np.hstack([c.C, np.zeros((p, p))]),
        L=np.vstack([c.L, rate * np.eye(p)]),
        K=np.hstack([c.K, -c.D - feed[:, :p]]),
        F=feed[:, p:],
        track=track,
    )
