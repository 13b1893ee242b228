"""The weights of a quadratic cost, from the costs that were observed."""

import numpy as np

from torchlqr.identification.regression import regress
from torchlqr.linalg import Array, smat, svec

LEAST_EIGENVALUE = 1e-9  # of the weights at a unit diagonal: the Riccati equation needs R > 0
WORK = 10**8  # a row takes terms^2 operations, and costs are nearly free of noise


def terms(size: int) -> int:
    """Of a full quadratic in so many signals."""
    return size * (size + 1) // 2 + size + 1


def subsample(rows: int, size: int) -> slice:
    """Rows from all over, and few enough for a quick fit."""
    return slice(None, None, max(rows // max(2 * size**2, WORK // terms(size) ** 2), 1))


def fit_weights(z: Array, cost: Array, sizes: Array) -> Array:
    """The positive definite W of cost = z'Wz + terms of lower order. `sizes` are usual for z."""
    z = z / sizes
    squares = svec(z[:, None] * z[..., None])
    fit = regress(np.hstack([squares, z, np.ones((len(z), 1))]), cost[:, None])[0]
    W = smat(fit[0, : squares.shape[1]])
    diagonal = np.abs(W.diagonal())
    units = np.sqrt(diagonal.clip(min=max(1e-12 * diagonal.max(), 1e-300)))
    values, vectors = np.linalg.eigh(W / np.outer(units, units))
    definite = (vectors * values.clip(min=LEAST_EIGENVALUE)) @ vectors.T
    return definite * np.outer(units / sizes, units / sizes)
