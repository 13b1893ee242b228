"""The 95% interval that TensorBoard, the figures and the evidence share."""

import numpy as np
from scipy.special import stdtrit

from torchlqr.linalg import Array


def mean_and_margin(values: Array, axis: int) -> tuple[Array, Array]:
    """The mean of the values that are not NaN, and half the width of Student's 95% interval."""
    present = ~np.isnan(values)
    count = present.sum(axis)
    with np.errstate(all="ignore"):
        mean = np.where(present, values, 0).sum(axis) / count
        squares = np.where(present, values - np.expand_dims(mean, axis), 0) ** 2
        error = np.sqrt(squares.sum(axis) / (count - 1) / count)
    quantiles = stdtrit(np.arange(-1, values.shape[axis]), 0.975)
    return mean, quantiles[count] * error


def band_edges(mean: Array, margin: Array) -> tuple[Array, Array]:
    """A band to draw. It stops at a tenth of a positive mean, so that a log axis can show it."""
    with np.errstate(invalid="ignore"):
        return np.where(
            mean > 0, np.maximum(mean - margin, mean / 10), mean - margin
        ), mean + margin
