"""The regression of a log's measurements on their past and the inputs' past.

It is unbiased under feedback, and assumes no order or delay. So it starts the identification, and
is the yardstick of the checks.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.regression import Regression, ages, lagged, triangle
from torchlqr.linalg import Array

# Exact data leave a regression open, and rounding then decides it. So a trace of noise is added: to
# an input as a share of its change in a step, and to a measurement as a share of its innovation.
INPUT_DITHER, OUTPUT_DITHER = 3e-4, 3e-3
WIDEST_RANGE = 10  # of a signal, in its scale. Normal noise stays within it
MOST_REGRESSORS = 160
PIECE = 5000  # rows that are worked on at once


@dataclass(frozen=True)
class Signals:
    """The rows z = [y; u] of a log without their units: y and u are mean + scale * z."""

    z: Array
    age: Array  # how many rows of the same stretch come before
    p: int
    mean: Array
    scale: Array
    rounding: Array  # the variance that it has added to each column of z

    @classmethod
    def of(cls, y: Array, u: Array, first: Array) -> "Signals":
        """`first` marks the rows that begin a stretch. A missing input repeats the last."""
        z, rows = np.hstack([y, u]), np.arange(len(y))
        z = z[np.maximum.accumulate(rows[:, None] * np.isfinite(z)), np.arange(z.shape[1])]
        mean, scale = np.nanmean(z, axis=0), np.nanstd(z, axis=0)
        # One step in the second row has hardly any deviation.
        scale = np.maximum(scale, (np.nanmax(z, axis=0) - np.nanmin(z, axis=0)) / WIDEST_RANGE)
        scale = np.where(scale > 0, scale, 1.0)
        z = np.nan_to_num((z - mean) / scale, copy=False)
        rounding = np.array([*map(_rounding, z[:: len(z) // PIECE + 1].T)])
        signals = cls(z, ages(first), y.shape[1], mean, scale, rounding)
        (y, u), noise = np.hsplit(z, [signals.p]), np.random.default_rng(0).standard_normal
        u += INPUT_DITHER * np.diff(u, axis=0).std(0).clip(min=1e-2) * noise(u.shape)
        y += OUTPUT_DITHER * signals.thinned(PIECE).innovation().clip(min=1e-9) * noise(y.shape)
        return signals

    def innovation(self) -> Array:
        """The deviation of what the last few rows do not predict of each measurement."""
        lags = min(self.most_lags(), 3)
        rows = np.flatnonzero(self.age >= lags)
        past, now = np.hsplit(self.factor(rows, lags), [-self.z.shape[1]])
        y = now[:, : self.p]
        return np.linalg.norm(y - past @ np.linalg.lstsq(past, y)[0], axis=0) / len(rows) ** 0.5

    @property
    def m(self) -> int:
        return self.z.shape[1] - self.p

    def pieces(self, size: int = PIECE) -> list[slice]:
        """The stretches, with the long ones in parts."""
        starts = np.flatnonzero(self.age % size == 0).tolist()
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(self.z)], strict=True)]

    def thinned(self, most: int) -> "Signals":
        """About `most` rows, in pieces from all over the log."""
        if len(self.z) <= 1.5 * most:
            return self
        size = min(most // 2, PIECE)
        pieces = self.pieces(size)
        places = np.linspace(0, len(pieces) - 1, max(len(pieces) * most // len(self.z), 2))
        rows = np.concatenate([np.r_[pieces[i]] for i in np.unique(places.astype(int))])
        return replace(self, z=self.z[rows], age=self.age[rows] % size)

    def delayed(self, delays: tuple[int, ...]) -> "Signals":
        """Each input moved down by so many rows. A stretch's first rows repeat its first input."""
        z = self.z.copy()
        for column, delay in enumerate(delays, self.p):
            z[:, column] = z[np.arange(len(z)) - np.minimum(self.age, delay), column]
        return replace(self, z=z)

    def after(self, rows: int) -> "Signals":
        """Without the first rows of each stretch."""
        return replace(self, z=self.z[self.age >= rows], age=self.age[self.age >= rows] - rows)

    def most_lags(self) -> int:
        """As many as leave half the rows, and six of them for each regressor."""
        width, older = self.z.shape[1], np.bincount(self.age)[::-1].cumsum()[::-1]
        lags = np.arange(len(older))
        enough = (older >= older[min(1, lags[-1])] / 2) & (older >= 6 * width * lags)
        return max(min(int(lags[enough].max()), max(MOST_REGRESSORS // width, 3)), 1)

    def table(self, rows: Array, lags: int) -> Array:
        """For each of the rows t: 1, then z at t - 1, ..., t - lags, then z at t."""
        return lagged(self.z, rows, [*range(1, lags + 1), 0])

    def factor(self, rows: Array, lags: int) -> Array:
        """The R of a QR factorisation of the table. It stands for the table in any regression."""
        parts = np.array_split(rows, len(rows) // PIECE + 1)
        return triangle(self.table(part, lags) for part in parts)

    def in_units(self, model: Model, drift: Array) -> Model:
        """A model of these rows, with a constant `drift` of its state, at rest near their mean."""
        ends = [self.p, self.p + len(model.u0)]
        (y, u, d), (y_mean, u_mean, d_mean) = np.split(self.scale, ends), np.split(self.mean, ends)
        model = model.at_rest(np.zeros(ends[1]), np.ones(ends[1]), drift)
        return replace(
            model,
            B=model.B / u,
            C=model.C * y[:, None],
            L=model.L / y,
            S=model.S * np.outer(y, y),
            y0=y_mean + y * model.y0,
            u0=u_mean + u * model.u0,
            E=None if model.E is None else model.E / d,
            d0=None if model.E is None else d_mean,
            scale=self.scale[: ends[1]],
        )


def _rounding(signal: Array) -> float:
    """The variance that rounding has added at most. A signal with few levels is a test signal."""
    levels, places = np.unique(signal, return_inverse=True)
    if len(levels) < 6:
        return 0.0
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    steps = np.minimum(gaps[:-1], gaps[1:])[places]
    return float(np.mean(steps.clip(max=np.quantile(steps, 0.95)) ** 2) / 12)


def best_lags(R: Array, signals: Signals, rows: int, penalty: float) -> int:
    """From the factor of a table. Each coefficient must gain `penalty` in twice the likelihood."""
    width = signals.z.shape[1]
    k = len(R) - width
    fit = Regression(R[: k + signals.p, : k + signals.p], k, rows)
    # A floor well above the dither hides it.
    return fit.best_size(range(1 + width, k + 1, width), penalty, 10 * OUTPUT_DITHER) // width


def input_prior(R: Array, fit: Array, root: Array, signals: Signals) -> tuple[Array, Array]:
    """A ridge for each regressor, and for each input how many coefficients the log determines.

    At frequencies that a test signal leaves out, its input's effect is taken to be no larger than
    at the others. Each input's ridge makes the log most likely, by MacKay's iteration.
    R times the coefficients is `fit`, and root' root is the covariance of the errors.
    """
    p, width, inverse = signals.p, signals.z.shape[1], np.linalg.inv(R)
    lags = len(R) // width
    rows = inverse[1:].reshape(lags, width, -1)[:, p:].transpose(1, 0, 2)
    white, ridge = fit @ np.linalg.pinv(root), np.zeros((signals.m, 1, 1))
    for _ in range(12):
        prior = (ridge * rows).reshape(-1, len(R))
        spread = rows @ np.linalg.inv(np.eye(len(R)) + prior.T @ prior)
        shown = lags - (ridge**2 * spread * rows).sum((1, 2))
        sizes = ((spread @ white) ** 2).sum((1, 2))
        ridge = np.sqrt(p * shown.clip(min=1e-3) / sizes.clip(min=1e-12))[:, None, None]
    return np.append(0.0, np.tile(np.append(np.zeros(p), ridge), lags)), shown
