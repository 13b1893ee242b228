"""Small dense linear algebra for kernels, on numbers or lanes. Results go into `out`."""

import math

import numpy as np

from torchlqr.jit import LARGEST_SPECIALISED, Sizes, piece
from torchlqr.kernels.lanes import Flag, Number, some, sqrt, where
from torchlqr.linalg import Array

ROOT_2 = math.sqrt(2)
ROOT_HALF = 1 / ROOT_2
MOST_UNROLLED = Sizes.of(LARGEST_SPECIALISED, 0).p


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
def load_matrix(M: Array, out: Array) -> None:
    """Like `copy_matrix`, but the shape of `out` counts, which the compiler may know."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = M[i, j]


@piece
def clear(M: Array) -> None:
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            M[i, j] = 0.0


@piece
def choose(which: Flag, M: Array, out: Array) -> None:
    """Copy M in the lanes marked in `which`."""
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[i, j] = where(which, M[i, j], out[i, j])


@piece
def dot(a: Array, b: Array) -> Number:
    first = second = third = fourth = 0.0
    if len(a) > MOST_UNROLLED:
        for i in range(len(a)):
            first += a[i] * b[i]
        return first
    for i in range(len(a)):  # four sums in turn, so that a term need not wait for the last
        first, second, third, fourth = second, third, fourth, first + a[i] * b[i]
    return (first + second) + (third + fourth)


@piece
def row_dot(M: Array, i: int, v: Array) -> Number:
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
def add_outer(scale: Number, a: Array, b: Array, out: Array) -> None:
    """out += scale * ab'."""
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] += scale * a[i] * b[j]


@piece
def inner(M: Array, N: Array) -> Number:
    """trace(M'N)."""
    total = 0.0
    for i in range(M.shape[0]):
        row = 0.0
        for j in range(M.shape[1]):
            row += M[i, j] * N[i, j]
        total += row
    return total


@piece
def quadratic(M: Array, v: Array) -> Number:
    """v'Mv for a symmetric M."""
    total = 0.0
    for i in range(len(v)):
        if len(v) > LARGEST_SPECIALISED:  # whole rows vectorise better than a triangle
            total += 0.5 * v[i] * row_dot(M, i, v)
            continue
        row = 0.5 * M[i, i] * v[i]
        for j in range(len(v)):
            if j > i:
                row += M[i, j] * v[j]
        total += v[i] * row
    return 2 * total


@piece
def cholesky(M: Array, out: Array) -> None:
    """The lower factor of M, with NaN in it unless M is positive definite."""
    for i in range(M.shape[0]):
        for j in range(i + 1):
            rest = M[i, j]
            for k in range(j):
                rest -= out[i, k] * out[j, k]
            out[i, j] = sqrt(rest) if i == j else rest / out[j, j]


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
def value(omega: Array, z: Array) -> Number:
    """phi(z) . omega."""
    d, total = len(z), 0.0
    for i in range(d):
        start = _place(i, 0, d)
        row = ROOT_HALF * omega[start + i] * z[i]
        for j in range(0 if d <= LARGEST_SPECIALISED else i + 1, d):
            if j > i:
                row += omega[np.uint64(start + j)] * z[np.uint64(j)]
        total += z[i] * row
    return ROOT_2 * total


@piece
def add_features(scale: Number, z: Array, omega: Array) -> None:
    """omega += scale * phi(z)."""
    d = len(z)
    for i in range(d):
        scaled, start = ROOT_2 * scale * z[i], _place(i, 0, d)
        for j in range(0 if d <= LARGEST_SPECIALISED else i + 1, d):
            if j > i:
                omega[np.uint64(start + j)] += scaled * z[np.uint64(j)]
        omega[start + i] += scale * z[i] * z[i]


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
def project(head: Number, rest: Array, radius: float) -> tuple[Number, Flag]:
    """Scale [head, *rest] into a ball. Return the new head, and whether it lay outside."""
    squared = head * head + dot(rest, rest)
    outside = squared > radius * radius
    if some(outside):
        scale = where(outside, radius / sqrt(squared), 1.0)
        for i in range(len(rest)):
            rest[i] *= scale
        return head * scale, outside
    return head, outside


@piece
def set_gain(alive: Flag, new: Array, K: Array) -> Flag:
    """The twin of `Learner.set_gain`. It returns which seeds are still alive."""
    alive &= inner(new, new) < np.inf
    choose(alive, new, K)
    return alive
