"""Linear least squares, Y = X coefficients' + residuals, from a QR factorisation of [X Y].

The factor R has the same inner products of columns as the table itself. So it stands for the table
in any regression among these columns, at a cost that does not grow with the rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf

from torchlqr.linalg import Array

BLOCK = 64  # columns that LAPACK may work on at once
RANK_TOLERANCE = 1e-13  # of regressors scaled to unit norm: below it, only rounding is left


@dataclass(frozen=True, eq=False)
class Regression:
    """The fit of some targets on k regressors. What the rows leave open is set to zero."""

    R: Array  # square and upper triangular, with R'R = [X Y]'[X Y]
    k: int
    rows: float  # each counts with the square of its weight

    @classmethod
    def of(
        cls, X: Array, Y: Array, weights: Array | None = None, ridge: float = 0.0
    ) -> "Regression":
        """X is (rows, k) and Y (rows, targets). A weight multiplies its row.

        `ridge` is a share of each regressor's norm, so that it does not depend on units.
        """
        table, rows = np.hstack([X, Y]), float(len(X))
        if weights is not None:
            table, rows = table * weights[:, None], float(np.sum(np.square(weights)))
        fit = cls(triangle([table]), X.shape[1], rows)
        return fit.with_ridge(ridge * fit.norms) if ridge else fit

    @classmethod
    def empty(cls, k: int, targets: int) -> "Regression":
        return cls(np.zeros((k + targets, k + targets)), k, 0.0)

    def with_rows(
        self, X: Array, Y: Array, weights: Array | None = None, forgetting: float = 1.0
    ) -> "Regression":
        """With a further block of rows. `forgetting` multiplies the earlier rows' squares."""
        new = Regression.of(X, Y, weights)
        R = triangle([np.sqrt(forgetting) * self.R, new.R])
        return Regression(R, self.k, forgetting * self.rows + new.rows)

    def with_ridge(self, penalties: Array) -> "Regression":
        """With the square of penalty times coefficient added to the cost, for each regressor."""
        prior = np.eye(self.k, len(self.R)) * penalties[:, None]
        return replace(self, R=triangle([self.R, prior]))

    def on(self, regressors: int | Sequence[int] | Array) -> "Regression":
        """The fit of the same rows on the first so many regressors, or on those listed."""
        kept = np.arange(regressors) if isinstance(regressors, int | np.integer) else regressors
        table = np.hstack([self.R[:, kept], self.R[:, self.k :]])
        return Regression(triangle([table]), len(kept), self.rows)

    @cached_property
    def norms(self) -> Array:
        """Of the regressors."""
        return np.linalg.norm(self.R[:, : self.k], axis=0)

    @cached_property
    def root(self) -> Array:
        """root root' = inv(X'X), the covariance of a target's coefficients under unit noise."""
        norms = np.where(self.norms > 0, self.norms, 1.0)
        scaled = self.R[: self.k, : self.k] / norms
        return np.linalg.pinv(scaled, rtol=RANK_TOLERANCE) / norms[:, None]

    @cached_property
    def coefficients(self) -> Array:
        """(targets, k)."""
        norms = np.where(self.norms > 0, self.norms, 1.0)
        X, Y = self.R[: self.k, : self.k], self.R[: self.k, self.k :]
        return np.linalg.lstsq(X / norms, Y, rcond=RANK_TOLERANCE)[0].T / norms

    @cached_property
    def residual_root(self) -> Array:
        """Square and upper triangular, with root' root = residuals' residuals."""
        X, Y = np.hsplit(self.R, [self.k])
        return triangle([Y - X @ self.coefficients.T])

    @cached_property
    def covariance(self) -> Array:
        """Of the residuals, with a row counted as lost for each regressor."""
        return self.residual_root.T @ self.residual_root / max(self.rows - self.k, 1)

    def leverage(self, X: Array) -> Array:
        """The variance of the fitted value at each row of X, as a share of the residuals'."""
        return np.sum((X @ self.root) ** 2, axis=-1)

    def draws(self, random: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """(count, targets, k): coefficients that the rows allow, at `spread` times their error."""
        noise = random.standard_normal((count, *self.coefficients.shape))
        noise_root = self.residual_root.T / np.sqrt(max(self.rows - self.k, 1))
        return self.coefficients + spread * noise_root @ noise @ self.root.T

    def best_size(
        self, sizes: Sequence[int] | Array, penalty: float | None = None, floor: float = 0.0
    ) -> int:
        """Of the fits on the first so many regressors, the size with the best criterion.

        Each coefficient must gain `penalty` in twice the log likelihood: 2 is Akaike's, and the
        default, log(rows), is Schwarz's. Each target counts as having noise of its own, `floor`
        times its least residual, so that exact ties between the targets decide nothing.
        """
        Y = self.R[:, self.k :]
        targets = Y.shape[1]
        penalty = np.log(max(self.rows, 2)) if penalty is None else penalty
        least = np.linalg.norm(Y[self.k :], axis=0)
        own_noise = np.diag(np.maximum(floor * least, RANK_TOLERANCE * np.linalg.norm(Y, axis=0)))
        varies = own_noise.diagonal() > 0
        scores = []
        for size in sizes:
            # Dividing by the rows that are left takes 1 of the penalty, and more when they are few.
            lost = targets * np.log(max(1 - size / max(self.rows, 1), 1e-3))
            misfit = log_det(np.vstack([Y[size:], own_noise])[:, varies]) - lost
            scores.append(self.rows * misfit + (penalty - 1) * size * targets)
        return int(sizes[int(np.argmin(scores))])


def regress(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, (targets, regressors), and a root of the residuals' sum of squares."""
    fit = Regression.of(regressors, targets)
    return fit.coefficients, fit.residual_root


def triangle(blocks: Iterable[Array]) -> Array:
    """The square R of a QR factorisation of the blocks, one below the other."""
    R = None
    for block in blocks:
        stack = block if R is None else np.vstack([R, block])
        if len(stack) < stack.shape[1]:
            stack = np.vstack([stack, np.zeros((stack.shape[1] - len(stack), stack.shape[1]))])
        # LAPACK itself: SciPy's wrapper takes longer than a small table does.
        size = stack.shape[1]
        R = np.triu(dgeqrf(stack, lwork=BLOCK * max(size, 1))[0][:size])
    assert R is not None
    return R


def log_det(root: Array) -> float:
    """Of root' root."""
    return float(2 * np.log(np.linalg.svd(root, compute_uv=False).clip(min=1e-150)).sum())


def ages(first: Array) -> Array:
    """For each row, how many of its stretch come before it. `first` marks where one begins."""
    rows = np.arange(len(first))
    return rows - np.maximum.accumulate(rows * first)


def lagged(z: Array, rows: Array, lags: Iterable[int]) -> Array:
    """For each of the rows t: 1, then z at t - lag for each of the lags."""
    past = z[rows[:, None] - np.fromiter(lags, int)]
    return np.hstack([np.ones((len(rows), 1)), past.reshape(len(rows), np.prod(past.shape[1:]))])
