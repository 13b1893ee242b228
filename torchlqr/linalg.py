"""Matrix tools that know nothing of plants or learners. Leading dimensions are batches."""

import functools
import math
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
Matrices = TypeVar("Matrices", bound=Any)  # NumPy arrays or torch tensors

# 2^40 terms of the Lyapunov series resolve spectral radii up to about 1 - 1e-10.
DOUBLINGS = 40
NEGLIGIBLE = 1e-24  # a squared Frobenius norm
STABILITY_MARGIN = 1e-9


@functools.cache
def svec_layout(size: int) -> tuple[Array, Array, Array]:
    """Row, column and weight of each entry of `svec`: the upper triangle, row by row."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


@functools.cache
def smat_layout(size: int) -> tuple[Array, Array]:
    """For each entry of a symmetric matrix, its place in `svec` and the inverse of its weight."""
    rows, columns, weights = svec_layout(size)
    places = np.empty((size, size), dtype=np.int64)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places, 1 / weights[places]


def svec(M: Array) -> Array:
    """Symmetric (..., d, d) to (..., d(d+1)/2), so that svec(M) . svec(N) = trace(MN)."""
    rows, columns, weights = svec_layout(M.shape[-1])
    return M[..., rows, columns] * weights


def smat(v: Array) -> Array:
    """The inverse of `svec`."""
    places, scales = smat_layout(math.isqrt(2 * v.shape[-1]))
    return v[..., places] * scales


def skron(M: Array, N: Array) -> Array:
    """The symmetric Kronecker product: skron(M, N) svec(X) = svec(M X N' + N X M') / 2."""
    size = M.shape[-1]
    basis = smat(np.eye(size * (size + 1) // 2))
    images = M[..., None, :, :] @ basis @ N.mT[..., None, :, :]
    return svec((images + images.mT) / 2).mT


def spectral_radius(F: Array) -> Array:
    """The largest modulus of an eigenvalue; infinite where F is not finite."""
    finite = np.asarray(np.isfinite(F).all(axis=(-2, -1)))
    poles = np.linalg.eigvals(np.where(finite[..., None, None], F, 0.0))
    return np.where(finite, np.abs(poles).max(axis=-1), np.inf)


def lyapunov(F: Matrices, W: Matrices, *, stop_early: bool = True) -> Matrices:
    """Solve X = W + F X F' by doubling, for arrays or tensors. X is NaN where F is unstable.

    A matrix's answer does not depend on the rest of its batch. Without `stop_early`, no value
    is read, so a GPU is not waited for.
    """
    X = W
    with np.errstate(all="ignore"):
        for _ in range(DOUBLINGS):
            X = X + F @ X @ F.mT
            F = F @ F
            size = (F * F).sum((-2, -1))[..., None, None]
            F = F * (size > NEGLIGIBLE)
            if stop_early and not ((size > NEGLIGIBLE) & (size < math.inf)).any():
                break
        converged = size <= NEGLIGIBLE
        return (X + X.mT) / 2 * converged / converged  # 0 / 0 marks the rest as NaN


def psd_root(M: Array) -> Array:
    """The symmetric square root of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def least_scaled_eigenvalue(M: Array) -> float:
    """The least eigenvalue of symmetric M scaled to a unit diagonal: definiteness without units."""
    diagonal = np.abs(M.diagonal())
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    return float(np.linalg.eigvalsh(M / np.outer(scale, scale))[0])
