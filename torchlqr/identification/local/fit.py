"""The linearisation of a nonlinear plant at its goal, from the transitions near that goal."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.local.transitions import Transitions
from torchlqr.identification.regression import Regression, lagged, triangle
from torchlqr.identification.weights import fit_weights, subsample, terms
from torchlqr.linalg import Array

SIGNIFICANT = 5.0  # standard errors: chance does not get there in the many fits of a run
MOST_TERMS = 120  # of second order, and of earlier samples: it bounds the time of a fit
RIDGE = 1e-8  # sets to zero what the samples leave open
# Curvature is fitted only while the constant's variance stays below this share of the noise's.
# Beyond it, the goal lies outside the samples, where a parabola is worse than a line.
MOST_LEVERAGE = 0.1
TIES = 0.1  # each entry counts as having this share of noise of its own when lags are chosen


@dataclass(frozen=True)
class LocalFit:
    """y' = drift + coefficients [u - u0; x] + noise. x is y, then `lags` earlier pairs (u, y)."""

    u0: Array
    drift: Array
    coefficients: Array
    S: Array  # the covariance of the noise
    sizes: Array  # of y and u - u0, as they usually are
    root: Array  # root root' is the covariance of [drift, coefficients] under unit noise
    idle: Array  # the entries of y that are constant or a curved function of the others
    redundant: Array  # those, and the ones that are a linear function of the others
    noise_share: Array  # of the mean square of each entry's change in a step
    curvature_share: Array

    @classmethod
    def of(
        cls, rows: Transitions, u0: Array, most_lags: int = 0, keep: Array | bool = True
    ) -> "LocalFit":
        """A sample weighs less the further it is from (0, u0), and the last of a fall nothing."""
        p, m = rows.y.shape[1], len(u0)
        z = np.hstack([rows.u - u0, rows.y])
        usable = np.isfinite(z).all(1) & np.isfinite(rows.y_next).all(1) & ~rows.fell
        z[~usable] = 0.0
        sizes, weights = nearness(z, usable)
        idle, redundant = _redundant(z[:, m:] / sizes[m:], weights)
        z[:, m:][:, redundant] = 0.0
        change = np.where(usable[:, None], rows.y_next - z[:, m:], 0.0) * ~idle

        lags = _best_lags(z, change[:, ~idle], weights * keep, rows.age, most_lags)
        weights = weights * keep * (rows.age >= lags)
        X = _with_past(z, lags)
        found = _regress(X, z / sizes, change, weights)
        rounding = 1e-9 * sizes[m:]  # all that is left of an entry without noise
        misfit = np.abs(found.residuals / (_rms(found.residuals, weights) + rounding)).max(1)
        if misfit[weights > 0].max(initial=0) > SIGNIFICANT:  # a hard stop, or a far-off sample
            weights = weights / (1 + (misfit / SIGNIFICANT).clip(max=1e30) ** 4)
            found = _regress(X, z / sizes, change, weights)

        weighted = found.residuals * weights[:, None]
        S = weighted.T @ weighted / max(weights @ weights - X.shape[1], 1)
        moves = _rms(np.where(usable[:, None], rows.y_next - rows.y, 0.0), weights)
        shares = np.array([S.diagonal(), found.curvature]) / np.where(moves > 0, moves, np.inf) ** 2
        drift, coefficients = found.coefficients[:, 0], found.coefficients[:, 1:]
        coefficients[:, m : m + p] += np.diag(~redundant * 1.0)  # from the change in y to y itself
        S += np.diag(rounding**2)
        sizes = np.roll(sizes, -m)
        return cls(u0, drift, coefficients, S, sizes, found.root, idle, redundant, *shares)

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

    @cached_property
    def start(self) -> Array:
        """The matrix that turns an episode's first y into x: the past is that y, under u0."""
        p = len(self.S)
        return np.resize(np.eye(len(self.sizes), p), (len(self.matrices[0]), p))

    def model(self) -> Model:
        """About the goal, where y is zero."""
        (A, B), p = self.matrices, len(self.S)
        return Model(A, B, np.eye(p, len(A)), A[:, :p], self.S, np.zeros(p), self.u0)

    @cached_property
    def effective(self) -> Array:
        """Which inputs have a significant effect."""
        errors = np.outer(np.sqrt(self.S.diagonal()), np.linalg.norm(self.root[1:], axis=1))
        significant = (np.abs(self.coefficients) > SIGNIFICANT * errors).any(0)
        return significant.reshape(-1, len(self.sizes))[:, : len(self.u0)].any(0)

    @cached_property
    def steady_effect(self) -> Array:
        """Of a constant input on the drift."""
        return self.coefficients.reshape(len(self.S), 1 + self.lags, -1).sum(1)[:, : len(self.u0)]

    def drift_at(self, u: Array) -> Array:
        """The step away from the goal under the constant input u."""
        return self.drift + self.steady_effect @ (u - self.u0)

    def drift_error(self, u: Array) -> float:
        """The standard error of `drift_at(u)`, as a share of the noise."""
        point = np.resize(np.pad(u - self.u0, (0, len(self.S))), self.coefficients.shape[1])
        return float(np.linalg.norm(np.append(1.0, point) @ self.root))


def nearness(z: Array, usable: Array) -> tuple[Array, Array]:
    """The usual size of each column, and each row's weight, which falls fast beyond twice that."""
    sizes = np.quantile(np.abs(z[usable]), 0.75, axis=0) if usable.any() else np.zeros(z.shape[1])
    sizes = np.where(sizes > 0, sizes, np.abs(z).max(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    with np.errstate(over="ignore"):
        return sizes, usable / (1 + (((z / sizes) ** 2).mean(1) / 4) ** 2)


class _CurvedFit(NamedTuple):
    coefficients: Array  # of the linear terms
    root: Array
    residuals: Array
    curvature: Array  # the variance that the terms of second order explain


def _regress(X: Array, z: Array, Y: Array, weights: Array) -> _CurvedFit:
    """Curvature would bias the constant and the slopes. So a target is fitted with the terms of
    second order in z too, if Schwarz's criterion finds them."""
    k, rows = X.shape[1], max(float(weights @ weights), 1.0)
    first, second = np.triu_indices(z.shape[1])
    if len(first) <= min(MOST_TERMS, rows / 10):
        X = np.hstack([X, z[:, first] * z[:, second]])
    curved = Regression.of(X, Y, weights, RIDGE)
    linear = curved.on(k)
    # The ridge's share keeps an exact fit from comparing rounding errors.
    least = RIDGE**2 * (curved.R[:, curved.k :] ** 2).sum(0)
    linear_left, curved_left = (least + (fit.residual_root**2).sum(0) for fit in (linear, curved))
    is_curved = linear_left > curved_left * rows ** (len(first) / rows)
    is_used = is_curved & (curved.root[0] @ curved.root[0] < MOST_LEVERAGE)
    padded = np.pad(linear.coefficients, ((0, 0), (0, curved.k - k)))
    coefficients = np.where(is_used[:, None], curved.coefficients, padded)
    curvature = is_curved * (linear_left - curved_left) / rows
    return _CurvedFit(coefficients[:, :k], linear.root, Y - X @ coefficients.T, curvature)


def _with_past(z: Array, lags: int) -> Array:
    return lagged(z, np.arange(len(z)), range(lags + 1))


def _best_lags(z: Array, Y: Array, weights: Array, age: Array, most: int) -> int:
    """By Schwarz's criterion, among as many as leave half the rows, and four for each regressor."""
    width = z.shape[1]
    most = min(most, MOST_TERMS // width)
    while most and (age >= most).sum() < max(len(z) / 2, 4 * width * (most + 1)):
        most -= 1
    if not (most and Y.any()):
        return 0
    fit = Regression.of(_with_past(z, most), Y, weights * (age >= most), RIDGE)
    return (fit.best_size(1 + width * np.arange(1, most + 2), floor=TIES) - 1) // width - 1


def _redundant(y: Array, weights: Array) -> tuple[Array, Array]:
    """`idle` and `redundant` of a fit. Of two entries that tell the same, the first stays."""
    p = y.shape[1]
    some = slice(None, None, len(y) // max(1000, 10 * p) + 1)
    y, weights = y[some], weights[some]
    y = y - weights**2 @ y / max(weights @ weights, 1e-300)
    spread, ones = _rms(y, weights), np.ones((len(y), 1))
    idle = spread < 1e-12
    # The diagonal of R is what the columns before each one leave of it. Floats keep seven digits.
    left = np.abs(triangle([np.hstack([ones, y * ~idle]) * weights[:, None]]).diagonal()[1:])
    redundant = idle | (left < 1e-5 * spread * np.linalg.norm(weights))
    if 2 * p > min(len(y) / 2, MOST_TERMS):
        return idle, redundant
    for j in np.flatnonzero(~redundant):
        others = y[:, ~redundant & (np.arange(p) != j)]
        fit = Regression.of(np.hstack([ones, others, others**2]), y[:, [j]], weights, RIDGE)
        whole, after_line, after_squares = (
            np.linalg.norm(fit.R[k:, -1]) for k in (1, 1 + others.shape[1], fit.k)
        )
        # As the cosine of an angle near zero: the others' squares explain what they do not.
        idle[j] = redundant[j] = after_line > 0.2 * whole and after_squares < 0.1 * after_line
    return idle, redundant


def _rms(values: Array, weights: Array) -> Array:
    return np.linalg.norm(values * weights[:, None], axis=0) / max(np.linalg.norm(weights), 1e-300)


def fitted_weights(rows: Transitions, u0: Array) -> Array | None:
    """The W of a cost that is nearly quadratic in [y; u - u0]; None while the rows are too few."""
    size = rows.y.shape[1] + len(u0)
    rows = rows.take(subsample(len(rows.y), size))
    z = np.hstack([rows.y, rows.u - u0])
    usable = np.isfinite(z).all(1) & np.isfinite(rows.cost) & ~rows.fell
    if usable.sum() < 1.5 * terms(size):
        return None
    z, cost = z[usable], rows.cost[usable]
    sizes, weights = nearness(z, usable[usable])
    near = weights >= np.quantile(weights, 0.1)
    return fit_weights(z[near], cost[near], sizes)
