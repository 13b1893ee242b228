"""A model in closed loop with a linear controller."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from torchlqr.control.frequency import ALL, Shifts, balanced_gain, near_resonances, responder
from torchlqr.control.model import Model
from torchlqr.linalg import STABILITY_MARGIN, Array

Linear = tuple[Array, Array, Array, Array]  # as `Controller.linear` gives it
# A loop with this many states of delay, and few others, is studied without computing its poles.
LONG_DELAY = 60
MOST_ENTRIES = 2**22  # of the states' responses that are held at once: 64 MB
PHASE_STEP = 0.5  # radians between neighbouring frequencies, up to which a phase can be followed


class Loop:
    """v' = Fv + Ge and [y; u] = Hv + Je, for v = [x; s] and the model's noise e.

    Measured disturbances lie outside the loop, so the controller's columns for them are left out.
    """

    def __init__(self, model: Model, controller: Linear) -> None:
        (a, b, c, d), A, B, C = controller, model.A, model.B, model.C
        self.model, self.p = model, len(C)
        b, d = b[:, : self.p], d[:, : self.p]
        self.F = np.block([[A + B @ d @ C, B @ c], [b @ C, a]])
        self.G = np.vstack([model.L + B @ d, b])
        self.H = np.block([[C, np.zeros((len(C), len(a)))], [d @ C, c]])
        self.J = np.vstack([np.eye(len(C)), d])

    @cached_property
    def poles(self) -> Array:
        """The slowest first."""
        poles = np.linalg.eigvals(self.F) if np.isfinite(self.F).all() else np.array([np.inf])
        return poles[np.argsort(-np.abs(poles))]

    @property
    def stable(self) -> bool:
        if self._shifts is None:
            return bool(abs(self.poles[0]) < 1 - STABILITY_MARGIN)
        # By the argument principle, each pole outside the unit circle adds half a turn.
        values = self._characteristic[1]
        turns = np.angle(values[1:] * values[:-1].conj())
        return bool(values.all() and np.abs(turns).max() < 2 and abs(turns.sum()) < 1)

    @cached_property
    def peak(self) -> float:
        """The largest sensitivity at any frequency, which is infinite if the loop is unstable."""
        if not self.stable:
            return np.inf
        grid = self.frequencies()
        sizes = self.sensitivity(grid)
        top = int(sizes.argmax())
        closer = np.linspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 21)
        return float(max(sizes[top], self.sensitivity(closer).max()))

    def sensitivity(self, frequencies: Array) -> Array:
        """The size of 1 / (1 + L) at the plant's input. For several, see `balanced_gain`."""
        identity, entries = np.eye(len(self.H) - self.p), self._loads.size * len(frequencies)
        sizes = [
            balanced_gain(identity + self.responses(some, slice(self.p, None)))
            for some in np.array_split(frequencies, 1 + entries // MOST_ENTRIES)
        ]
        return np.concatenate(sizes)

    def cost(self, W: Array) -> float:
        """The average of [y; u]' W [y; u], which is infinite if the loop is unstable."""
        return float((self.covariance * W).sum()) if self.stable else np.inf

    @cached_property
    def covariance(self) -> Array:
        """Of [y; u] in a stable loop. A fitted model can be too far from normal for doubling."""
        S = self.model.S
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            X = scipy.linalg.solve_discrete_lyapunov(self.F, self.G @ S @ self.G.T, "bilinear")
        return self.H @ X @ self.H.T + self.J @ S @ self.J.T

    def frequencies(self) -> Array:
        """A grid in radians a sample that resolves every pole, however lightly it is damped."""
        if self._shifts is not None:
            return self._characteristic[0]
        slowest = np.abs(1 - np.abs(self.poles)).min().clip(1e-9, 1.0)
        broad = np.geomspace(slowest / 100, np.pi, 400)
        return np.unique([0, *near_resonances(self.poles, 49), *broad])

    def responses(self, frequencies: Array, rows: slice = ALL, columns: slice = ALL) -> Array:
        """From loads at the plant's inputs to [y; u], (frequencies, p + m, m), or a part of it."""
        if self._shifts is None:
            return self._responder(frequencies, rows, columns)
        return self._shifts.response(self.H, frequencies)[:, rows, columns]

    @property
    def _loads(self) -> Array:
        return np.pad(self.model.B, ((0, len(self.F) - len(self.model.B)), (0, 0)))

    @cached_property
    def _responder(self) -> Callable[..., Array]:
        return responder(self.F, self._loads, self.H)

    @cached_property
    def _shifts(self) -> Shifts | None:
        if len(self.F) < LONG_DELAY or not np.isfinite(self.F).all():
            return None
        shifts = Shifts(self.F, self._loads)
        delay = len(self.F) - len(shifts.kept)
        return shifts if delay >= max(LONG_DELAY, 3 * len(shifts.kept)) else None

    @cached_property
    def _characteristic(self) -> tuple[Array, Array]:
        """det(I - F / z) on a grid that is halved wherever it changes fast."""
        assert self._shifts is not None
        even = np.linspace(0, np.pi, 2 * self._shifts.lag.max() + 50)
        grid = np.union1d(even, np.geomspace(STABILITY_MARGIN, np.pi, 300))
        values = self._shifts.characteristic(grid)
        while values.all():
            fast = np.abs(np.log(values[1:] / values[:-1])) > PHASE_STEP
            left = np.flatnonzero(fast & (np.diff(grid) > STABILITY_MARGIN))
            if not 0 < len(left) < 4 * len(even):  # more would be rounding
                break
            middles = (grid[left] + grid[left + 1]) / 2
            values = np.insert(values, left + 1, self._shifts.characteristic(middles))
            grid = np.insert(grid, left + 1, middles)
        return grid, values
