"""A model's run through a log on the inputs alone, and how well it fits the measurements."""

from typing import NamedTuple

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.predictor import Predictor, recursion
from torchlqr.identification.regression import regress
from torchlqr.linalg import Array, spectral_radius

MOST_GROWTH = 10.0  # over a stretch. Beyond it, the run shows the first state and not the model
# A plant that never settles sums up its disturbances. Below this fit its free run shows only them.
DRIFTED = 80.0
HORIZON = 20  # samples between restarts, unless the model grows e-fold sooner


class FreeRun(NamedTuple):
    y: Array  # (rows, p): the model's output on the log's rows
    fit: Array  # 100 (1 - |y - model| / |y - mean|), for each output
    horizon: int | None  # the samples after which the run restarts from the measurements, if any

    def describe(self) -> str:
        if self.horizon is None:
            return "a free run"
        return f"predictions up to {self.horizon} sample{'s' * (self.horizon > 1)} ahead"


def free_run(
    model: Model, y: Array, u: Array, first: Array, d: Array | None = None, every: int = 1
) -> FreeRun:
    """Each stretch has its own first state and offset, by least squares.

    `every` rows make one step of the model. An unstable model cannot run free, nor one that
    integrates large disturbances. It restarts from its observer's estimate every few samples.
    """
    core, drive = model.undelayed(), u - model.u0
    if model.E is not None:
        drive = np.hstack([drive, d - model.d0])  # type: ignore[operator]
    stretches = np.split(np.arange(len(y)), np.flatnonzero(first[1:]) + 1)
    parts = [
        (y[rows[::every]] - model.y0, _as_received(drive[rows], model.delays, every))
        for rows in stretches
    ]

    def finished(runs: list[Array], horizon: int | None) -> FreeRun:
        measured = np.vstack([part[0] for part in parts])
        error = np.linalg.norm(measured - np.vstack(runs), axis=0)
        spread = np.linalg.norm(measured - measured.mean(0), axis=0).clip(min=1e-300)
        on_rows = [
            np.column_stack([np.interp(rows, rows[::every], output) for output in run.T])
            for rows, run in zip(stretches, runs, strict=True)
        ]
        return FreeRun(model.y0 + np.vstack(on_rows), 100 * (1 - error / spread), horizon)

    A, B, C = _driven_part(core)
    rate = float(np.log(max(float(spectral_radius(A)), 1e-300)))
    growth = rate * max(len(part[0]) for part in parts)
    if growth < np.log(MOST_GROWTH):
        settles = growth < -1
        run = finished([_simulated(A, B, C, *part, settles) for part in parts], None)
        if settles or run.fit.min() >= DRIFTED:
            return run
    horizon = max(int(1 / max(rate, 1 / HORIZON)), 1)
    return finished([_restarted(core, *part, horizon) for part in parts], horizon)


def _as_received(drive: Array, delays: tuple[int, ...], every: int) -> Array:
    """The inputs' mean over each step of the model, after their delays. A gap holds the last."""
    rows, columns = np.arange(len(drive))[:, None], np.arange(drive.shape[1])
    drive = np.nan_to_num(drive[np.maximum.accumulate(rows * np.isfinite(drive)), columns])
    late = every * np.pad(np.array(delays, int), (0, len(columns) - len(delays)))
    steps = rows[::every] + np.arange(every)
    return drive[(steps[..., None] - late).clip(0, len(drive) - 1), columns].mean(1)


def _driven_part(core: Model) -> tuple[Array, Array, Array]:
    """Without the states that only noise reaches, whose first values would flatter the fit."""
    driven = core.driven() | ~core.inputs().any()
    return core.A[np.ix_(driven, driven)], core.inputs()[driven], core.C[:, driven]


def _simulated(A: Array, B: Array, C: Array, y: Array, drive: Array, settles: bool) -> Array:
    """A model that does not settle also gets an offset at each input, which it would sum up."""
    (p, n), rows = C.shape, len(y)
    pushes = np.zeros((1, rows, n))
    pushes[0, 1:] = drive[:-1] @ B.T
    forced = recursion(A, pushes)[0] @ C.T
    # The transposed system gives C A^t, (rows, p, n), from one impulse for each output.
    memory = rows if not settles else min(rows, n + int(30 / (1 - float(spectral_radius(A)))))
    impulses = np.zeros((p, memory, n))
    impulses[:, 0] = C
    free = np.pad(recursion(A.T, impulses).transpose(1, 0, 2), ((0, rows - memory), (0, 0), (0, 0)))
    columns = [free, np.broadcast_to(np.eye(p), (rows, p, p))]
    if not settles:
        columns.append(free.cumsum(0) @ B)
    table = np.concatenate(columns, axis=2)
    units = y.std(0).clip(min=1e-300)
    targets = ((y - forced) / units).reshape(-1, 1)
    start = regress((table / units[:, None]).reshape(rows * p, -1), targets)[0][0]
    return forced + table @ start


def _restarted(core: Model, y: Array, drive: Array, horizon: int) -> Array:
    units, B = np.sqrt(core.S.diagonal()), core.inputs()
    gains = np.hstack([core.L * units, B])
    observer = Predictor(core.A - core.L @ core.C, gains, core.C / units[:, None], 0 * units)
    x = observer.errors(np.hstack([y / units, drive]))[1]
    for ahead in range(1, horizon):
        rows = np.arange(ahead, len(y), horizon)
        x[rows] = x[rows - 1] @ core.A.T + drive[rows - 1] @ B.T
    return x @ core.C.T
