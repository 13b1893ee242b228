"""What a model does under a controller, limits included, without noise."""

from typing import NamedTuple

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model, constrained
from torchlqr.linalg import Array

LEAST_STEPS, MOST_STEPS = 20, 20_000
SETTLED = 0.02  # the band about the goal, as a share of the step or of the largest error
AT_REST = 0.002  # the share of its range by which a signal may move in a run's second half
SHARES = (1, -1, 0.1, -0.1, 0.01, -0.01)  # of a usual step, until the limits allow one


class Response(NamedTuple):
    z: Array  # (steps, p + m): the outputs and u, in the user's units. Disturbances stay at d0
    goal: Array  # (p,): where y should go, or NaN


class StepFigures(NamedTuple):
    """Times are in seconds, or in samples without a dt. None stands for never."""

    name: str
    rise: float | None  # from 10% of the step to 90%
    overshoot: float  # as a share of the step
    settling: float | None


class LoadFigures(NamedTuple):
    name: str
    peak: float  # the largest error, in the output's unit
    recovery: float | None


def step_response(model: Model, c: Controller, like: Controller | None = None) -> Response:
    """The references step. Without any, the plant starts at rest beside the operating point.

    With `like`, the step is the one that that controller gets.
    """
    sizes, (p, n) = _usual_sizes(model, like or c), model.C.shape
    goal = c.y0[:p].copy()
    if c.track:
        z, step = _within_limits(model, c, like, "step", sizes[c.track])
        goal[:] = np.nan
        goal[c.track] = c.y0[c.track] + step
        return Response(z, goal)
    rest, seen = np.hstack([np.eye(n) - model.A, -model.B]), model.seen() / sizes[:, None]
    starts = constrained(seen, -np.eye(len(sizes), p), rest, np.zeros((n, p)))
    start = starts[:n, np.abs(np.diag(seen @ starts)).argmax()]
    return Response(_within_limits(model, c, like, "x", start)[0], goal)


def load_response(
    model: Model, c: Controller, like: Controller | None = None
) -> tuple[Response, Array]:
    """A constant load appears at every input. Returns its sizes too."""
    p = len(model.C)
    usual = np.minimum(_usual_sizes(model, like or c)[p:], (c.u_max - c.u_min) / 4)
    z, load = _within_limits(model, c, like, "load", usual)
    return Response(z, c.y0[:p]), load


def step_figures(response: Response, c: Controller) -> list[StepFigures]:
    """Of each tracked output, in a `step_response`."""
    figures = []
    for i in c.track:
        done = (response.z[:, i] - c.y0[i]) / (response.goal[i] - c.y0[i])
        samples = int((done >= 0.9).argmax() - (done >= 0.1).argmax())
        rise = samples * (c.dt or 1) if done.max() >= 0.9 else None
        settling = _time_to_stay(np.abs(done - 1) <= SETTLED, c)
        figures.append(StepFigures(c.y_names[i], rise, float(max(done.max() - 1, 0)), settling))
    return figures


def load_figures(response: Response, c: Controller) -> list[LoadFigures]:
    """Of each tracked output, or else of every output, in a `load_response`."""
    figures = []
    for i in c.track or range(len(response.goal)):
        errors = np.abs(response.z[:, i] - response.goal[i])
        recovery = _time_to_stay(errors <= SETTLED * errors.max(), c)
        figures.append(LoadFigures(c.y_names[i], float(errors.max()), recovery))
    return figures


def _time_to_stay(inside: Array, c: Controller) -> float | None:
    samples = int(np.flatnonzero(~inside).max(initial=-1)) + 1
    return samples * (c.dt or 1) if inside[-1] else None


def _usual_sizes(model: Model, c: Controller) -> Array:
    """Round numbers near the deviations of y and u: in the data, or else in the loop."""
    if model.scale is not None:
        sizes = model.scale[: len(model.y0) + len(model.u0)]
    else:
        loop = Loop(model, c.linear())
        covariance = loop.covariance if loop.stable else loop.J @ model.S @ loop.J.T
        sizes = 3 * np.sqrt(np.abs(covariance.diagonal()))
    return np.array([float(f"{size:.0e}") if size > 1e-9 else 1.0 for size in sizes])


def _within_limits(
    model: Model, c: Controller, like: Controller | None, cause: str, usual: Array
) -> tuple[Array, Array]:
    """The first run that does not end with an input at its limit, and the size of its cause."""
    like = like or c
    for share in SHARES:
        z = _simulate(model, like, **{cause: share * usual})
        u = z[-1, len(model.C) :]
        if ((like.u_min < u) & (u < like.u_max)).all():
            break
    if like is not c:
        z = _simulate(model, c, **{cause: share * usual})
    return z, share * usual


def _simulate(
    model: Model,
    c: Controller,
    x: Array | None = None,
    step: Array | None = None,
    load: Array | float = 0.0,
) -> Array:
    """Until it is at rest, or has grown some hundredfold."""
    p = len(model.C)
    rows: list[Array] = []
    x = np.zeros(len(model.A)) if x is None else x
    reference = None if step is None else c.y0[c.track] + step
    y, look, first_range = c.y0.copy(), 4 * len(model.A) + 2 * LEAST_STEPS, None
    stable = Loop(model, c.linear()).stable
    c.reset()
    while len(rows) < MOST_STEPS and np.abs(x).max() < 1e100:
        y[:p] = c.y0[:p] + model.C @ x
        u = c.step(y, reference)
        rows.append(np.append(y[:p], u))
        x = model.A @ x + model.B @ (u - c.u0 + load)
        if len(rows) == look:
            whole, late = np.ptp(rows, axis=0), np.ptp(rows[look // 2 :], axis=0)
            first_range = whole if first_range is None else first_range
            runs_away = not stable and (whole > 100 * first_range).any()
            if runs_away or (late <= AT_REST * whole).all():
                break
            look *= 2
    c.reset()
    z = np.array(rows)
    moving = (np.abs(z - z[-1]) > SETTLED / 4 * np.ptp(z, axis=0)).any(1)
    return z[: max(int(1.3 * np.flatnonzero(moving).max(initial=0)), LEAST_STEPS)]
