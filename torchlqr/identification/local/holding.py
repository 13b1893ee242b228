"""How to hold a plant by its local fit: the gain, the input at rest, the test signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from torchlqr.control.riccati import riccati
from torchlqr.identification.local.fit import LocalFit
from torchlqr.linalg import Array, lyapunov

# A test signal may spread the state by so many times what the starts do, plus what the noise does.
AS_THE_STARTS, AS_THE_NOISE = 0.5, 2.0
PLAUSIBLE = 3.0  # standard errors


@dataclass(frozen=True)
class Holding:
    """The optimal loop of a fit. All fields are in units of the signals' usual sizes."""

    fit: LocalFit
    x_units: Array
    u_units: Array
    B: Array
    W: Array  # on [x; u]
    K: Array
    P: Array
    F: Array  # the closed loop

    @classmethod
    def of(cls, fit: LocalFit, W: Array | None) -> "Holding | None":
        """None if no gain stabilises the fit. Without W, all signals weigh the same."""
        (A, B), p = fit.matrices, len(fit.S)
        n, m = B.shape
        x, u = np.resize(fit.sizes, n), fit.sizes[p:]
        A, B = A * x / x[:, None], B * fit.shown() * u / x[:, None]
        seen = scipy.linalg.block_diag(np.eye(p, n), np.eye(m))
        W = seen.T @ (np.eye(p + m) if W is None else W * np.outer(fit.sizes, fit.sizes)) @ seen
        optimum = riccati(A, B, W) if np.isfinite(A).all() else None
        return optimum and cls(fit, x, u, B, W, *optimum, A - B @ optimum[0])

    @property
    def gain(self) -> Array:
        """In the user's units."""
        return self.K * self.u_units[:, None] / self.x_units

    def offset(self, u: Array) -> Array:
        """Where y comes to rest if the gain works about the input u."""
        return self._rest @ self.fit.drift_at(u) * self.fit.sizes[: len(self._rest)]

    @cached_property
    def _rest(self) -> Array:
        """From a drift to the offset that it leaves."""
        n, p = len(self.F), len(self.fit.S)
        return np.linalg.solve(np.eye(n) - self.F, np.eye(n, p))[:p] / self.x_units[:p]

    def resting_input(self, guess: Array) -> Array:
        """The u0 that brings y nearest to the goal. What the data leave open stays at `guess`.

        Two sharper answers go first if the data allow them: the goal is an exact point of rest,
        and the plant rests there without any input.
        """
        p = len(self.fit.S)
        Q = self.W[:p, :p]
        root = np.linalg.cholesky(Q + (1e-3 * np.trace(Q) / p or 1.0) * np.eye(p)).T
        u0, error = self._cancelling(root @ self._rest, guess)
        exact, least_error = self._cancelling(np.diag(self.fit.S.diagonal() ** -0.5), guess)
        if (np.abs(exact - u0) < PLAUSIBLE * error).all():
            u0, error = exact, least_error
        return np.zeros_like(u0) if (np.abs(u0) < PLAUSIBLE * error).all() else u0

    def _cancelling(self, measure: Array, guess: Array) -> tuple[Array, Array]:
        """The input whose drift is least by this measure, and its standard error."""
        fit = self.fit
        moves = measure @ fit.steady_effect * fit.shown()
        norms = np.linalg.norm(moves, axis=0)
        norms[norms == 0] = np.inf  # an input without effect stays where it is
        cancel = np.linalg.pinv(moves / norms, rcond=0.01) @ measure / norms[:, None]
        u = guess - cancel @ fit.drift_at(guess)
        return u, np.sqrt((cancel @ fit.S * cancel).sum(1).clip(min=0)) * fit.leverage(u)

    def cost(self, K: Array, starts: Array) -> float:
        """The average cost of any gain on x or its first part, where `starts` adds to the noise."""
        n = len(self.F)
        K = np.pad(K, ((0, 0), (0, n - K.shape[1]))) * self.x_units / self.u_units[:, None]
        M = np.vstack([np.eye(n), -K])
        P = lyapunov((self.F + self.B @ (self.K - K)).T, M.T @ self.W @ M)
        return float(np.nan_to_num(self._value(P, starts, self.fit.S), nan=np.inf, posinf=np.inf))

    def _value(self, P: Array, starts: Array, noise: Array) -> float:
        """The mean of x'Px. A noise moves y alone; a start moves its past with it."""
        (n, m), p = self.B.shape, len(noise)
        lifts = np.resize(np.eye(p + m, p), (n, p)), np.eye(n, p)
        P = P / np.outer(self.x_units, self.x_units)
        return sum((T.T @ P @ T * D).sum() for T, D in zip(lifts, (starts, noise), strict=True))

    def loudness(self, starts: Array, noise: Array) -> Array:
        """For each input, the test signal's deviation that keeps the plant near the goal.

        `starts` and `noise` are the covariances of y at a reset and of the noise on it.
        """
        spread = lyapunov(self.F.T, self.P)  # the mean of x'Px under a noise is trace(spread noise)
        room = AS_THE_STARTS**2 * self._value(self.P, starts, 0 * noise)
        room += AS_THE_NOISE**2 * self._value(spread, 0 * starts, noise)
        prices = (self.B.T @ spread @ self.B).diagonal()
        with np.errstate(all="ignore"):
            return self.u_units * np.sqrt(room / len(prices) / prices)
