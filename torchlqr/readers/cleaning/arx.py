"""A rough ARX model of a log's measurements that outliers do not mislead."""

from typing import NamedTuple

import numpy as np

from torchlqr.identification.regression import Regression
from torchlqr.linalg import Array
from torchlqr.readers.rows import Rows, thinned

MAX_LAGS = 12
MAX_REGRESSORS = 250  # lags times signals, unless one lag has more; it bounds the time
ROWS_PER_REGRESSOR = 8  # with fewer, the fit follows the outliers that it should show
LEAST_ROWS, MOST_ROWS = 40, 5000
RIDGE = 3e-6  # of a signal's range: a direction that the log never took gets a large variance


def most_lags(rows: Rows, age: Array) -> int:
    """As many as the log can bear, which may be none. Most rows must have that many before them."""
    width = rows.signals.shape[1]
    for lags in range(np.clip(MAX_REGRESSORS // width, 1, MAX_LAGS), 0, -1):
        needed = max(ROWS_PER_REGRESSOR * (lags * width + 1), LEAST_ROWS)
        if np.count_nonzero(age >= lags) >= max(needed, 0.6 * np.count_nonzero(age)):
            return lags
    return 0


class _Order(NamedTuple):
    """The fit with one number of lags, in the log's units."""

    regression: Regression  # of the scaled signals
    gains: Array  # (lags, signals, p)
    offset: Array
    deviation: Array  # of the innovations


class RobustArx:
    """Predicts y from the rows before it.

    Attributes:
        lags: the number that Akaike's criterion prefers. A stretch's first rows use fewer.
        centre, spread: each signal's median, and the range of its central 90%.
        step: each signal's ordinary change from row to row, which a tenth of its changes exceed.
        usual_errors: the largest innovation, in deviations, of each row that was fitted.
    """

    def __init__(self, rows: Rows, age: Array, lags: int) -> None:
        self.p, self.width = rows.p, rows.signals.shape[1]
        most = max(MOST_ROWS, ROWS_PER_REGRESSOR * self.width)
        targets = thinned(np.flatnonzero(age >= lags), most)
        windows = rows.signals[targets[:, None] - np.arange(lags + 1)]  # newest row first
        low, self.centre, high = np.quantile(windows[:, 1], [0.05, 0.5, 0.95], axis=0)
        self.spread = high - low
        spreads = [self.spread, np.ptp(windows[:, 1], axis=0), np.ones(self.width)]
        self.scale = np.select([each > 0 for each in spreads], spreads)
        steps = np.nan_to_num(np.abs(windows[:, 0] - windows[:, 1]))
        self.step = np.quantile(steps, 0.9, axis=0)
        # A sensor's resolution is its least step, and no error below half of that means anything.
        least = (np.where(steps > 0, steps, np.inf).min(0) / self.scale)[: self.p]
        self.floor = np.maximum(np.where(np.isfinite(least), least / 2, 1.0), 1e-6)
        self._fit((windows - self.centre) / self.scale)

    def _fit(self, windows: Array) -> None:
        """Trimmed least squares, in which rows far from the centre weigh less (Mallows)."""
        y, X = windows[:, 0, : self.p], _regressors(windows[:, 1:])
        # It starts from the rows without a jump, and then drops those with large errors.
        jump = 5 * np.maximum((self.step / self.scale)[: self.p], 2 * self.floor)
        calm = (np.abs(np.diff(windows[..., : self.p], axis=1)) <= jump).all((1, 2))
        if calm.sum() < max(len(calm) / 5, 3 * X.shape[1]):
            calm[:] = True
        weights, kept = 1 / np.maximum(np.abs(X).max(1) / 2, 1), calm
        for _ in range(3):
            fit = Regression.of(X[kept], y[kept], weights[kept])
            fit = fit.with_ridge(np.full(fit.k, RIDGE * np.sqrt(fit.rows)))
            errors = np.abs(y - X @ fit.coefficients.T) * weights[:, None]
            usual = np.maximum(np.quantile(errors[calm], 0.8, axis=0), self.floor)
            kept = calm & (errors <= 4 * usual).all(1)
            kept = kept if kept.sum() > 2 * X.shape[1] else calm

        sizes = range(1 + self.width, fit.k + 1, self.width)
        self.orders = {lags: self._order(fit.on(size)) for lags, size in enumerate(sizes, 1)}
        # Akaike's criterion, in which nothing is gained below the sensors' resolution.
        scores = [
            fit.rows * np.log(each.deviation).sum() + each.gains.size
            for each in self.orders.values()
        ]
        self.lags = int(np.argmin(scores)) + 1
        best = self.orders[self.lags]
        errors = (y - X[:, : best.regression.k] @ best.regression.coefficients.T) * weights[:, None]
        self.usual_errors = np.abs(errors[calm] * self.scale[: self.p] / best.deviation).max(1)

    def _order(self, fit: Regression) -> _Order:
        centre, scale = self.centre[: self.p], self.scale[: self.p]
        constant, slopes = fit.coefficients[:, 0], fit.coefficients[:, 1:].T
        gains = slopes.reshape(-1, self.width, self.p) * scale / self.scale[:, None]
        offset = centre + constant * scale - self.centre @ gains.sum(0)
        deviation = np.maximum(np.sqrt(fit.covariance.diagonal()), self.floor) * scale
        return _Order(fit, gains, offset, deviation)

    def errors(self, signals: Array, lags: int) -> Array:
        """The innovations, in deviations, of all rows of `signals` but the first `lags`."""
        fit = self.orders[lags]
        errors = np.subtract(signals[lags:, : self.p].T, fit.offset[:, None], order="C")
        for lag, gain in enumerate(fit.gains, 1):
            errors -= gain.T @ signals[lags - lag : len(signals) - lag].T
        return errors.T / fit.deviation

    def errors_from(self, signals: Array, row: int) -> Array:
        """The innovations from `row` on, where `signals` begins a stretch or has all the lags."""
        early = range(row, min(self.lags, len(signals)))
        errors = [self.errors(signals[: age + 1], age) for age in early]
        if len(signals) > self.lags:
            errors.append(self.errors(signals[max(row - self.lags, 0) :], self.lags))
        return np.concatenate(errors)

    def deviation(self, past: Array) -> tuple[Array, float]:
        """Of the innovation after these rows, and their leverage in the fit."""
        fit = self.orders[len(past)]
        X = _regressors((past[None, ::-1] - self.centre) / self.scale)
        return fit.deviation, float(fit.regression.leverage(X[0]))


def _regressors(past: Array) -> Array:
    return np.hstack([np.ones((len(past), 1)), past.reshape(len(past), -1)])
