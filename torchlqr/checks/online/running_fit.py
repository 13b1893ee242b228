"""A regression of the next state on the latest samples, kept up to date a block at a time.

Its regressors are [1, z_t, z_t-1, ..., z_t-lags] for z = [x; u]. Without the earlier samples, delay
and sensor noise would bias the fit, and its standard errors would not show it.
"""

import math
from typing import Any

import numpy as np

from torchlqr.identification.regression import Regression, ages, lagged
from torchlqr.linalg import Array

LAGS = 4  # enough for a delay of a few samples, and for a filter of the sensors' noise
MOST_REGRESSORS = 130  # a larger plant gets fewer lags, since the work grows with the cube
LEAST_BLOCK = 25  # rows; a block has one for each regressor, so the work for a row is quadratic
GLITCH = 30.0  # times the upper quartile of a state's steps in the block: 35 deviations of noise
AT_REST = 0.01  # times the noise. A block of smaller steps would only make the fit look exact


class RunningFit:
    """`memory` is the number of rows over which it forgets."""

    def __init__(self, n: int, m: int, history: int, memory: float) -> None:
        self.n, self.d, self.memory = n, n + m, memory
        self.lags = max(history, min(LAGS, MOST_REGRESSORS // self.d - 1), 1)
        self.regression = Regression.empty(1 + (self.lags + 1) * self.d, n)
        # The last rows of the block before, then the block that is being filled.
        length = self.lags + max(self.regression.k, LEAST_BLOCK)
        self.samples = np.zeros((length, self.d + n + 1))  # x, u, x_next and the cost
        self.first = np.zeros(length, bool)  # whether a row begins an episode
        self.usable = np.zeros(length, bool)
        self.filled = self.lags
        self.waiting = self.regression.R[:0]  # rows of regressors and targets
        self.noise = np.zeros(n)  # each state's deviation from its prediction, once that is known

    def add(self, sample: Array, first: bool) -> bool:
        """Whether the block is now full. If so, call `screen`, and `fold` before the next is."""
        self.samples[self.filled] = sample
        self.first[self.filled] = first
        self.filled += 1
        return self.filled == len(self.samples)

    def screen(self) -> Array:
        """Turn the block into rows that wait, and return its samples that are no glitches."""
        n, d, lags = self.n, self.d, self.lags
        z, x_next = self.samples[:, :d], self.samples[:, d:-1]
        steps = np.abs(x_next - z[:, :n])[lags:]
        usual = np.sort(steps, 0)[3 * len(steps) // 4]
        glitch = ((steps > GLITCH * usual) & (usual > 0)).any(1)
        self.usable[lags:] = ~glitch & (steps > AT_REST * self.noise).any()

        self.first[1:] |= ~self.usable[:-1]
        rows = np.flatnonzero(self.usable & (ages(self.first) >= lags))
        self.waiting = np.hstack([lagged(z, rows, range(lags + 1)), x_next[rows]])

        kept = self.samples[lags:][~glitch]
        for each in self.samples, self.first, self.usable:
            each[:lags] = each[-lags:]
        self.filled = lags
        return kept

    def fold(self) -> None:
        X, Y = self.waiting[:, : -self.n], self.waiting[:, -self.n :]
        forgetting = math.exp(-len(X) / self.memory)
        self.regression = self.regression.with_rows(X, Y, forgetting=forgetting)
        self.waiting = self.waiting[:0]

    def mean_input(self) -> Array:
        # The first regressor is the constant, so the first row of R is proportional to the means.
        sums = self.regression.R[0]
        return sums[1 + self.n : 1 + self.d] / (sums[0] or 1.0)

    def deviations(self, K: Array) -> Array:
        """Of each entry of Kx, over the rows so far."""
        centred = self.regression.R[1:, 1 : 1 + self.n]
        return np.linalg.norm(centred @ K.T, axis=0) / math.sqrt(max(self.regression.rows, 1))

    def state_dict(self) -> dict[str, Any]:
        names = "samples", "first", "usable", "filled", "waiting", "noise"
        state = {name: getattr(self, name) for name in names}
        return state | {"R": self.regression.R, "rows": self.regression.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in "samples", "first", "usable", "noise":
            getattr(self, name)[:] = state[name]
        self.filled = range(self.lags, len(self.samples)).index(state["filled"]) + self.lags
        self.waiting = state["waiting"].reshape(-1, len(self.regression.R))
        R = state["R"].reshape(self.regression.R.shape)
        self.regression = Regression(R, self.regression.k, float(state["rows"]))
