"""A rough autoregression of a log's measurements that glitches do not mislead."""

from typing import NamedTuple

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.rows import Rows, thinned

MAX_LAGS = 12
_MAX_TERMS = 250  # lags times signals, unless one lag has more
_ROWS_PER_TERM = 8


def ages(first: Array) -> Array:
    """For each row, how many of its stretch come before it."""
    index = np.arange(len(first))
    return index - np.maximum.accumulate(index * first)


def most_lags(rows: Rows, age: Array) -> int:
    """As many as the log can bear, which may be none."""
    width = rows.signals.shape[1]
    for lags in range(np.clip(_MAX_TERMS // width, 1, MAX_LAGS), 0, -1):
        usable = np.count_nonzero(age >= lags)
        if usable >= max(_ROWS_PER_TERM * (lags * width + 1), 0.6 * np.count_nonzero(age), 40):
            return lags
    return 0


class _Fit(NamedTuple):
    gains: Array  # (lags, signals, p)
    offset: Array
    deviation: Array  # of the errors
    inverse: Array  # of the Gram matrix of the scaled terms


class Predictor:
    """Predicts y from the rows before it. There is a fit for each number of lags up to `lags`."""

    def __init__(self, rows: Rows, age: Array, lags: int) -> None:
        self.p, self.width = rows.p, rows.signals.shape[1]
        targets = thinned(np.flatnonzero(age >= lags), max(5000, _ROWS_PER_TERM * self.width))
        windows = rows.signals[targets[:, None] - np.arange(lags + 1)]  # newest row first
        low, self.centre, high = np.quantile(windows[:, 1], [0.05, 0.5, 0.95], axis=0)
        self.spread = high - low
        spreads = [self.spread, np.ptp(windows[:, 1], axis=0), np.ones(self.width)]
        self.scale = np.select([each > 0 for each in spreads], spreads)
        windows = (windows - self.centre) / self.scale

        sizes = np.abs(rows.signals[targets] - rows.signals[targets - 1]) / self.scale
        sizes = np.nan_to_num(sizes)
        self.step = np.quantile(sizes, 0.9, axis=0) * self.scale  # a large but ordinary one
        # A sensor's resolution is its least step, and no error below that means anything.
        least = np.where(sizes > 0, sizes, np.inf).min(0)[: self.p]
        self.floor = np.clip(np.where(np.isfinite(least), least / 2, 1.0), 1e-6, None)
        self._fit(windows, lags)

    def _fit(self, windows: Array, lags: int) -> None:
        """Least squares without leaps, wild inputs or large errors. Far rows weigh less."""
        y, terms = windows[:, 0, : self.p], self._terms(windows[:, 1:])
        leap = 5 * np.maximum(self.step[: self.p] / self.scale[: self.p], 2 * self.floor)
        calm = (np.abs(np.diff(windows[..., : self.p], axis=1)) <= leap).all((1, 2))
        calm &= np.abs(windows[:, 1:, self.p :]).max((1, 2)) < 3
        if calm.sum() < max(len(calm) / 5, 3 * terms.shape[1]):
            calm[:] = True
        weights, kept = 1 / np.maximum(np.abs(terms).max(1) / 2, 1), calm
        for _ in range(3):
            both = np.hstack([terms, y])[kept] * weights[kept, None]
            gram = both.T @ both
            errors = np.abs(y - terms @ self._solve(gram, lags)[0]) * weights[:, None]
            usual = np.maximum(np.quantile(errors[calm], 0.8, axis=0), self.floor)
            kept = calm & (errors <= 4 * usual).all(1)
            kept = kept if kept.sum() > 2 * terms.shape[1] else calm

        self.fits, scores, largest, count = {}, [], [], kept.sum()
        centre, scale = self.centre[: self.p], self.scale[: self.p]
        for order in range(1, lags + 1):
            gain, inverse = self._solve(gram, order)
            errors = (y - terms[:, : len(gain)] @ gain) * weights[:, None]
            variance = (errors[kept] ** 2).sum(0) / max(count - len(gain), 1)
            sigma = np.maximum(np.sqrt(variance), self.floor)
            gains = gain[1:].reshape(order, self.width, self.p) * scale / self.scale[:, None]
            offset = centre + gain[0] * scale - self.centre @ gains.sum(0)
            self.fits[order] = _Fit(gains, offset, sigma * scale, inverse)
            largest.append(np.abs(errors[calm] / sigma).max(1))
            scores.append(count * np.log(sigma).sum() + gain.size)  # Akaike's
        self.lags = int(np.argmin(scores)) + 1
        self.usual_errors = largest[self.lags - 1]  # each row's largest, in deviations

    def _solve(self, gram: Array, lags: int) -> tuple[Array, Array]:
        size = 1 + lags * self.width
        inverse = np.linalg.inv(gram[:size, :size] + 1e-11 * gram[0, 0] * np.eye(size))
        return inverse @ gram[:size, -self.p :], inverse

    def _terms(self, past: Array) -> Array:
        return np.hstack([np.ones((len(past), 1)), past.reshape(len(past), -1)])

    def errors(self, signals: Array, lags: int) -> Array:
        """The errors, in deviations, of all rows of `signals` but the first `lags`."""
        fit = self.fits[lags]
        errors = np.subtract(signals[lags:, : self.p].T, fit.offset[:, None], order="C")
        for lag, gain in enumerate(fit.gains, 1):
            errors -= gain.T @ signals[lags - lag : len(signals) - lag].T
        return errors.T / fit.deviation

    def errors_from(self, signals: Array, row: int) -> Array:
        """The errors from `row` on, where `signals` begins a stretch or has all the lags."""
        young = range(row, min(self.lags, len(signals)))
        errors = [self.errors(signals[: age + 1], age) for age in young]
        if len(signals) > self.lags:
            errors.append(self.errors(signals[max(row - self.lags, 0) :], self.lags))
        return np.concatenate(errors)

    def deviation(self, past: Array) -> tuple[Array, float]:
        """Of the prediction from these rows; and its growth where the fit saw nothing like them."""
        fit = self.fits[len(past)]
        terms = self._terms((past[None, ::-1] - self.centre) / self.scale)[0]
        return fit.deviation, float(np.sqrt(1 + abs(terms @ fit.inverse @ terms)))
