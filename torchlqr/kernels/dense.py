"""Small dense linear algebra for kernels. Results go into the argument `out`."""

import math

import numpy as np

from torchlqr.jit import LARGEST_SPECIALISED, piece
from torchlqr.linalg import Array

ROOT_2 = math.sqrt(2)
ROOT_HALF = 1 / ROOT_2


@piece
def copy_vector(v: Array, out: Array) -> None:
    for i in range(len(v)):
        out[i] = v[i]


@piece
def copy_matrix(M: Array, out: Array) -> None:
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[i, j] = M[i, j]


@piece
def load_vector(v: Array, out: Array) -> None:
    """Like `copy_vector`, but the length of `out` counts, which the compiler may know."""
    for i in range(len(out)):
        out[i] = v[i]


@piece
def load_matrix(M: Array, out: Array) -> None:
    """Like `copy_matrix`, but the shape of `out` counts, which the compiler may know."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = M[i, j]


@piece
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@piece
def row_dot(M: Array, i: int, v: Array) -> float:
    """Entry i of Mv. `v` may be longer than a row."""
    total = 0.0
    for j in range(M.shape[1]):
        total += M[i, j] * v[j]
    return total


@piece
def matvec(M: Array, v: Array, out: Array) -> None:
    for i in range(M.shape[0]):
        out[i] = row_dot(M, i, v)


@piece
def matmul(M: Array, N: Array, out: Array) -> None:
    for i in range(M.shape[0]):
        for j in range(N.shape[1]):
            out[i, j] = 0.0
        for k in range(M.shape[1]):
            for j in range(N.shape[1]):
                out[i, j] += M[i, k] * N[k, j]


@piece
def add_outer(scale: float, a: Array, b: Array, out: Array) -> None:
    """out += scale * ab'."""
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] += scale * a[i] * b[j]


@piece
def inner(M: Array, N: Array) -> float:
    """trace(M'N)."""
    total = 0.0
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            total += M[i, j] * N[i, j]
    return total


@piece
def cholesky(M: Array, out: Array) -> None:
    """The lower factor of M, with NaN in it unless M is positive definite."""
    for i in range(M.shape[0]):
        for j in range(i + 1):
            rest = M[i, j]
            for k in range(j):
                rest -= out[i, k] * out[j, k]
            out[i, j] = np.sqrt(rest) if i == j else rest / out[j, j]


@piece
def features(z: Array, out: Array) -> None:
    """phi = svec(zz')."""
    d = len(z)
    for i in range(d):
        scaled, start = ROOT_2 * z[i], _place(i, 0, d)
        # The compiler unrolls a small square loop, but not a triangular one.
        for j in range(0 if d <= LARGEST_SPECIALISED else i, d):
            if j > i:
                out[np.uint64(start + j)] = scaled * z[np.uint64(j)]
        out[start + i] = z[i] * z[i]


@piece
def natural_gradient(omega: Array, K: Array, out: Array) -> None:
    """smat(omega)^22 K - smat(omega)^21."""
    m, n = K.shape
    for i in range(m):
        for j in range(n):
            out[i, j] = -ROOT_HALF * omega[_place(j, n + i, n + m)]
        for k in range(m):
            entry = omega[_place(n + min(i, k), n + max(i, k), n + m)]
            entry *= 1.0 if i == k else ROOT_HALF
            for j in range(n):
                out[i, j] += entry * K[k, j]


@piece
def input_slope(omega: Array, z: Array, out: Array) -> None:
    """The last len(out) entries of smat(omega) z."""
    d = len(z)
    for i in range(len(out)):
        row, total = d - len(out) + i, 0.0
        for j in range(d):
            entry = omega[np.uint64(_place(min(row, j), max(row, j), d))]
            total += (1.0 if j == row else ROOT_HALF) * entry * z[j]
        out[i] = total


@piece
def svec(M: Array, out: Array) -> None:
    for i in range(len(M)):
        for j in range(i, len(M)):
            out[_place(i, j, len(M))] = (1.0 if i == j else ROOT_2) * M[i, j]


@piece
def _place(row: int, column: int, size: int) -> int:
    """Where svec keeps an entry of the upper triangle."""
    return row * size - row * (row + 1) // 2 + column


@piece
def project(v: Array, radius: float) -> bool:
    """Scale `v` into the ball of this radius, and tell whether that was needed."""
    squared = dot(v, v)
    if squared > radius * radius:
        scale = radius / np.sqrt(squared)
        for i in range(len(v)):
            v[i] *= scale
    return squared > radius * radius


@piece
def descend(K: Array, step: float, E: Array) -> bool:
    """The twin of `Learner.set_gain`: K -= step * E if that is finite. E is overwritten."""
    for i in range(K.shape[0]):
        for j in range(K.shape[1]):
            E[i, j] = K[i, j] - step * E[i, j]
    finite = inner(E, E) < np.inf
    if finite:
        copy_matrix(E, K)
    return finite
