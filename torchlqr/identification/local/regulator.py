"""How to hold a plant by its local fit: the gain, the input at equilibrium, the test signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from torchlqr.control.riccati import riccati
from torchlqr.identification.local.fit import LocalFit
from torchlqr.identification.local.output_feedback import output_feedback
from torchlqr.linalg import Array, lyapunov

# A test signal may spread the state by so many times what the starts do, plus what the noise does.
# The plant then stays about where it has to work anyway.
START_SHARE, NOISE_SHARE = 0.5, 2.0
PLAUSIBLE = 3.0  # standard errors


@dataclass(frozen=True)
class Regulator:
    """The optimal loop of a fit. All fields are in units of the signals' usual sizes."""

    fit: LocalFit
    x_units: Array
    u_units: Array
    A: Array
    B: Array
    W: Array  # on [x; u]
    K: Array
    P: Array

    @classmethod
    def of(cls, fit: LocalFit, W: Array | None) -> "Regulator | None":
        """None if no gain stabilises the fit. Without W, all signals weigh the same."""
        (A, B), p = fit.matrices, len(fit.S)
        n, m = B.shape
        x_units, u_units = np.resize(fit.sizes, n), fit.sizes[p:]
        A = A * x_units / x_units[:, None]
        B = B * fit.effective * u_units / x_units[:, None]
        W = np.eye(p + m) if W is None else W * np.outer(fit.sizes, fit.sizes)
        measured = scipy.linalg.block_diag(np.eye(p, n), np.eye(m))
        W = measured.T @ W @ measured
        optimum = riccati(A, B, W) if np.isfinite(A).all() else None
        return optimum and cls(fit, x_units, u_units, A, B, W, *optimum)

    @cached_property
    def F(self) -> Array:
        """The closed loop."""
        return self.A - self.B @ self.K

    @property
    def gain(self) -> Array:
        """On x, in the user's units."""
        return self.K * self.u_units[:, None] / self.x_units

    def plain_gain(self, starts: Array, noise: Array) -> Array:
        """The best gain on y alone, for the same covariances as in `cost`."""
        p, m = len(self.fit.S), len(self.u_units)
        if not self.fit.lags:
            return self.gain
        # The search begins with what the full gain does to slow signals, whose past is their now.
        on_y, on_u = np.hsplit(np.pad(self.K, ((0, 0), (0, m))).reshape(m, -1, p + m).sum(1), [p])
        first = np.linalg.lstsq(np.eye(m) + on_u, on_y)[0]
        K = output_feedback(self.A, self.B, self.W, self._covariance(starts, noise), first)
        return K * self.u_units[:, None] / self.x_units[:p]

    def offset(self, u: Array) -> Array:
        """Where y settles if the gain works about the input u."""
        return self._settling @ self.fit.drift_at(u) * self.fit.sizes[: len(self._settling)]

    @cached_property
    def _settling(self) -> Array:
        """From a drift to the offset that it leaves: x = Fx + drift."""
        n, p = len(self.F), len(self.fit.S)
        return np.linalg.solve(np.eye(n) - self.F, np.eye(n, p))[:p] / self.x_units[:p]

    def equilibrium_input(self, guess: Array) -> Array:
        """The u0 that brings y nearest to the goal. What the data leave open stays at `guess`.

        Two sharper answers go first if the data allow them: the goal is an exact equilibrium,
        and it is one without any input.
        """
        p = len(self.fit.S)
        Q = self.W[:p, :p]
        root = np.linalg.cholesky(Q + (1e-3 * np.trace(Q) / p or 1.0) * np.eye(p)).T
        u0, error = self._cancelling(root @ self._settling, guess)
        exact, least_error = self._cancelling(np.diag(self.fit.S.diagonal() ** -0.5), guess)
        if (np.abs(exact - u0) < PLAUSIBLE * error).all():
            u0, error = exact, least_error
        return np.zeros_like(u0) if (np.abs(u0) < PLAUSIBLE * error).all() else u0

    def _cancelling(self, measure: Array, guess: Array) -> tuple[Array, Array]:
        """The input that makes `measure` times the drift least, and its standard error."""
        fit = self.fit
        moves = measure @ fit.steady_effect * fit.effective
        norms = np.linalg.norm(moves, axis=0)
        norms[norms == 0] = np.inf  # an input without effect stays where it is
        cancel = np.linalg.pinv(moves / norms, rcond=0.01) @ measure / norms[:, None]
        u = guess - cancel @ fit.drift_at(guess)
        return u, np.sqrt((cancel @ fit.S * cancel).sum(1).clip(min=0)) * fit.drift_error(u)

    def cost(self, K: Array, starts: Array, noise: Array) -> float:
        """The average cost of any gain on x or its first part.

        `starts` is the covariance of y at a reset, over the steps between resets.
        """
        n = len(self.F)
        K = np.pad(K, ((0, 0), (0, n - K.shape[1]))) * self.x_units / self.u_units[:, None]
        M = np.vstack([np.eye(n), -K])
        P = lyapunov((self.A - self.B @ K).T, M.T @ self.W @ M)
        cost = (P * self._covariance(starts, noise)).sum()
        return float(np.nan_to_num(cost, nan=np.inf, posinf=np.inf))

    def _covariance(self, starts: Array, noise: Array) -> Array:
        """Of x, from two of y. A noise moves y alone; a start moves its past with it."""
        covariance = self.fit.start @ starts @ self.fit.start.T
        covariance[: len(noise), : len(noise)] += noise
        return covariance / np.outer(self.x_units, self.x_units)

    def excitation(self, starts: Array, noise: Array) -> Array:
        """For each input, the test signal's deviation that keeps the plant near the goal.

        `starts` and `noise` are the covariances of y at a reset and of the noise on it.
        """
        spread = lyapunov(self.F.T, self.P)  # the mean of x'Px under a noise is trace(spread noise)
        room = START_SHARE**2 * (self.P * self._covariance(starts, 0 * noise)).sum()
        room += NOISE_SHARE**2 * (spread * self._covariance(0 * starts, noise)).sum()
        prices = (self.B.T @ spread @ self.B).diagonal()
        with np.errstate(all="ignore"):
            return self.u_units * np.sqrt(room / len(prices) / prices)
