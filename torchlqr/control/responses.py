"""What a model does under a controller, limits included, without noise."""

from typing import NamedTuple

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model, constrained
from torchlqr.linalg import Array

MOST_STEPS = 20_000


class Response(NamedTuple):
    z: Array  # (steps, p + m): y and u, in the user's units
    goal: Array  # (p,): where y should go, or NaN


def step_response(model: Model, c: Controller) -> Response:
    """The references step. Without any, the plant starts at rest beside the operating point."""
    sizes, p = _usual_sizes(model, c), len(c.y0)
    if c.track:
        goal = np.full(p, np.nan)
        goal[c.track] = c.y0[c.track] + 3 * sizes[c.track]
        return Response(_simulate(model, c, reference=goal[c.track]), goal)
    n = len(model.A)
    rest, seen = np.hstack([np.eye(n) - model.A, -model.B]), model.seen() / sizes[:, None]
    starts = constrained(seen, -3 * np.eye(len(sizes), p), rest, np.zeros((n, p)))
    start = starts[:n, np.abs(np.diag(seen @ starts)).argmax()]
    return Response(_simulate(model, c, start), c.y0)


def load_response(model: Model, c: Controller) -> tuple[Response, Array]:
    """A constant load appears at every input. Returns its sizes too."""
    load = _usual_sizes(model, c)[len(c.y0) :]
    load = np.minimum(load, np.minimum(c.u_max - c.u0, c.u0 - c.u_min) / 2)
    return Response(_simulate(model, c, load=load), c.y0), load


def _usual_sizes(model: Model, c: Controller) -> Array:
    """Round numbers near the deviations of y and u in the loop, or in one step of it."""
    loop = Loop(model, c.linear())
    covariance = loop.covariance if loop.stable else loop.J @ model.S @ loop.J.T
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    return np.array([float(f"{size:.0e}") if size > 1e-9 else 1.0 for size in sizes])


def _simulate(
    model: Model,
    c: Controller,
    x: Array | None = None,
    reference: Array | None = None,
    load: Array | float = 0.0,
) -> Array:
    """Until it has settled, or has grown some hundredfold."""
    rate = np.log(max(abs(Loop(model, c.linear()).poles[0]), 1e-3))
    x, rows = np.zeros(len(model.A)) if x is None else x, []
    c.reset()
    for _ in range(int(np.clip(6 / max(abs(rate), 1e-9), 20, MOST_STEPS))):
        y = c.y0 + model.C @ x
        rows.append(np.append(y, u := c.step(y, reference)))
        x = model.A @ x + model.B @ (u - c.u0 + load)
        if not np.abs(x).max() < 1e100:
            break
    c.reset()
    z = np.array(rows)
    moving = (np.abs(z - z[-1]) > 0.01 * np.ptp(z, axis=0)).any(1)
    return z[: max(int(1.3 * np.flatnonzero(moving).max(initial=0)), 20)]
