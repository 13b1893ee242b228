"""The linearisation of a nonlinear plant at its goal, from the transitions near that goal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.identification.local.rows import Rows
from torchlqr.identification.weights import fit_weights, subsample, terms
from torchlqr.linalg import Array

SIGNIFICANT = 5.0  # standard errors
MOST_CURVED = 120  # terms of second order; a larger plant is fitted without them
MOST_REGRESSORS = 120  # with earlier samples
RIDGE = 1e-8


@dataclass(frozen=True)
class LocalFit:
    """y' = drift + coefficients [u - u0; x] + noise. x is y, then `lags` earlier pairs (u, y)."""

    u0: Array
    drift: Array
    coefficients: Array
    S: Array  # the covariance of the noise
    sizes: Array  # of y and u - u0, as they usually are
    errors: Array  # errors' errors is the covariance of [drift, coefficients] for noise of size 1
    idle: Array  # the entries of y that are constant or a curved function of the others
    redundant: Array  # those, and the ones that are a linear function of the others
    unexplained: Array  # the share of each entry's change in a step that counts as noise
    bent: Array  # and the share that is curvature

    @classmethod
    def of(cls, rows: Rows, u0: Array, most_lags: int = 0, keep: Array | bool = True) -> "LocalFit":
        """A sample weighs less the further it is from (0, u0), and the last of a fall nothing."""
        p, m = rows.y.shape[1], len(u0)
        z = np.hstack([rows.u - u0, rows.y])
        usable = np.isfinite(z).all(1) & np.isfinite(rows.y_next).all(1) & ~rows.fell
        z[~usable] = 0.0
        sizes, weights = nearness(z, usable)
        idle, redundant = _redundant(z[:, m:] / sizes[m:], weights)
        z[:, m:][:, redundant], weights = 0.0, weights * keep
        change = np.where(usable[:, None], rows.y_next - z[:, m:], 0.0) * ~idle

        lags = _best_lags(z, change, weights, rows.age, most_lags)
        X, weights = _with_past(z, lags), weights * (rows.age >= lags)
        fit, errors, residuals, curved = _regress(X, z / sizes, change, weights)
        spread = _rms(residuals, weights)
        misfit = np.abs(residuals / np.where(spread > 0, spread, 1.0)).max(1)
        if misfit[weights > 0].max(initial=0) > SIGNIFICANT:  # a hard stop, or a far-off sample
            weights = weights / (1 + (misfit / SIGNIFICANT).clip(max=1e30) ** 4)
            fit, errors, residuals, curved = _regress(X, z / sizes, change, weights)

        weighted = residuals * weights[:, None]
        S = weighted.T @ weighted / max(weights @ weights - X.shape[1], 1)
        moves = _rms(np.where(usable[:, None], rows.y_next - rows.y, 0.0), weights)
        shares = np.array([S.diagonal(), curved]) / np.where(moves > 0, moves, np.inf) ** 2
        fit[:, 1 + m : 1 + m + p] += np.diag(~redundant * 1.0)
        sizes = np.roll(sizes, -m)
        S += np.diag((1e-9 * sizes[:p]) ** 2)
        return cls(u0, fit[:, 0], fit[:, 1:], S, sizes, errors, idle, redundant, *shares)

    @cached_property
    def lags(self) -> int:
        return self.coefficients.shape[1] // len(self.sizes) - 1

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """A and B for the state x."""
        p, m = len(self.S), len(self.u0)
        shift = np.eye(self.coefficients.shape[1] - m - p, self.coefficients.shape[1])
        B, A = np.hsplit(np.vstack([self.coefficients, shift]), [m])
        return A, B

    def model(self) -> Model:
        """About the goal, where y is zero."""
        (A, B), p = self.matrices, len(self.S)
        return Model(A, B, np.eye(p, len(A)), A[:, :p], self.S, np.zeros(p), self.u0)

    def shown(self) -> Array:
        """Which inputs have a clear effect."""
        scale = np.sqrt(self.S.diagonal())[:, None] * np.linalg.norm(self.errors[:, 1:], axis=0)
        clear = (np.abs(self.coefficients) > SIGNIFICANT * scale).any(0)
        return clear.reshape(-1, len(self.sizes))[:, : len(self.u0)].any(0)

    @cached_property
    def steady_effect(self) -> Array:
        """Of a constant input on the drift."""
        return self.coefficients.reshape(len(self.S), 1 + self.lags, -1).sum(1)[:, : len(self.u0)]

    def drift_at(self, u: Array) -> Array:
        """The step away from the goal under the constant input u."""
        return self.drift + self.steady_effect @ (u - self.u0)

    def leverage(self, u: Array) -> float:
        """The standard error of `drift_at(u)`, as a share of the noise."""
        point = np.resize(np.pad(u - self.u0, (0, len(self.S))), self.coefficients.shape[1])
        return float(np.linalg.norm(self.errors @ np.append(1.0, point)))


def nearness(z: Array, usable: Array) -> tuple[Array, Array]:
    """The usual size of each column, and each row's weight, which falls fast beyond twice that."""
    sizes = np.quantile(np.abs(z[usable]), 0.75, axis=0) if usable.any() else np.zeros(z.shape[1])
    sizes = np.where(sizes > 0, sizes, np.abs(z).max(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    with np.errstate(over="ignore"):
        return sizes, usable / (1 + (((z / sizes) ** 2).mean(1) / 4) ** 2)


def products(z: Array) -> Array:
    """The terms of second order in each row."""
    first, second = np.triu_indices(z.shape[1])
    return z[:, first] * z[:, second]


def _regress(X: Array, z: Array, Y: Array, weights: Array) -> tuple[Array, ...]:
    """The coefficients of X, their covariance's root, the residuals, the curvature's variance.

    Curvature would bias the constant and the slopes. So a target is fitted with the second-order
    terms of z too, if it clearly has them and the goal lies among the samples.
    """
    k, count = X.shape[1], weights @ weights
    squares = z.shape[1] * (z.shape[1] + 1) // 2
    if squares <= min(MOST_CURVED, count / 10):
        X = np.hstack([X, products(z)])
    R, q = _factor(X, Y, weights), X.shape[1]
    inverse = scipy.linalg.solve_triangular(R[:q, :q], np.eye(q))
    plain, curved = ((R[start:, q:] ** 2).sum(0) for start in (k, q))
    clear = plain > curved * count ** (squares / max(count, 1))
    wanted = clear & (inverse[0] @ inverse[0] < 0.1)
    fit = inverse @ np.where((np.arange(q) < k)[:, None] | wanted, R[:q, q:], 0.0)
    return fit[:k].T, inverse[:k, :k].T, Y - X @ fit, clear * (plain - curved) / max(count, 1)


def _factor(X: Array, Y: Array, weights: Array) -> Array:
    """The R of the weighted [X Y]. A faint ridge sets to zero what the data leave open."""
    table = np.hstack([X, Y]) * weights[:, None]
    norms = np.linalg.norm(table, axis=0)
    ridge = np.diag(np.where(norms > 0, RIDGE * norms, np.arange(len(norms)) < X.shape[1]))
    return np.asarray(np.linalg.qr(np.vstack([table, ridge]), mode="r"))


def _with_past(z: Array, lags: int) -> Array:
    return np.hstack([np.ones((len(z), 1)), *(np.roll(z, lag, 0) for lag in range(lags + 1))])


def _best_lags(z: Array, Y: Array, weights: Array, age: Array, most: int) -> int:
    """By the Bayesian information criterion, among as many as the episodes' lengths allow."""
    width = z.shape[1]
    while most and (
        (age >= most).sum() < max(len(z) / 2, 4 * width * (most + 1))
        or width * most > MOST_REGRESSORS
    ):
        most -= 1
    if not most:
        return 0
    weights = weights * (age >= most)
    R, count = _factor(_with_past(z, most), Y, weights), weights @ weights
    ends = 1 + width * np.arange(1, most + 2)
    squares = np.array([(R[end:, ends[-1] :] ** 2).sum(0) for end in ends]).clip(min=1e-300)
    return int(np.argmin(count * np.log(squares).mean(1) + np.log(count + 2) * ends))


def _redundant(y: Array, weights: Array) -> tuple[Array, Array]:
    """`idle` and `redundant` of a fit. Of two entries that tell the same, the first stays."""
    some = slice(None, None, len(y) // max(1000, 10 * y.shape[1]) + 1)
    y, weights, p = y[some], weights[some], y.shape[1]
    y = y - weights**2 @ y / max(weights @ weights, 1e-300)
    spread = _rms(y, weights)
    idle, ones = spread < 1e-12, np.ones((len(y), 1))
    linear = np.abs(_factor(ones, y * ~idle, weights).diagonal()[1:])
    redundant = idle | (linear < 1e-5 * spread * np.linalg.norm(weights))
    for j in np.flatnonzero(~redundant) if 2 * p <= min(len(y) / 2, MOST_CURVED) else []:
        others = y[:, ~redundant & (np.arange(p) != j)]
        R = _factor(np.hstack([ones, others, others**2]), y[:, [j]], weights)[:, -1]
        # As the cosine of an angle near zero: the others' squares explain what they do not.
        whole, curved = np.linalg.norm(R[1:]), np.linalg.norm(R[1 + others.shape[1] :])
        idle[j] = redundant[j] = curved > 0.2 * whole and abs(R[-1]) < 0.1 * curved
    return idle, redundant


def _rms(values: Array, weights: Array) -> Array:
    return np.linalg.norm(values * weights[:, None], axis=0) / max(np.linalg.norm(weights), 1e-300)


def fitted_weights(rows: Rows, u0: Array) -> Array | None:
    """The W of a cost that is nearly quadratic in [y; u - u0]; None while the rows are too few."""
    z, d = np.hstack([rows.y, rows.u - u0]), rows.y.shape[1] + len(u0)
    some = subsample(len(z), d)
    z, cost = z[some], rows.cost[some]
    usable = np.isfinite(z).all(1) & np.isfinite(cost) & ~rows.fell[some]
    if usable.sum() < 1.5 * terms(d):
        return None
    z, cost = z[usable], cost[usable]
    sizes, weights = nearness(z, usable[usable])
    near = weights >= np.quantile(weights, 0.1)
    return fit_weights(z[near], cost[near], sizes)
