"""The twin of `RecursiveFit`."""

from typing import TYPE_CHECKING

from torchlqr.jit import piece
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import Number, sqrt, where
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.shared.recursive_fit import FitTuning
    from torchlqr.kernels.recursive import Matrices, Vectors


@piece
def at_most(a: Number, bound: Number) -> Number:
    return where(a < bound, a, bound)


@piece
def at_least(a: Number, bound: Number) -> Number:
    return where(a > bound, a, bound)


@piece
def add(
    tuning: "FitTuning",
    youth: float,
    M: "Matrices",
    v: "Vectors",
    z: Array,
    error: Array,
    scratch: Array,
) -> Number:
    C, D, d, white, gain = M.C, M.D, len(z), scratch[0], scratch[1]
    trace = 0.0
    for i in range(len(D)):
        trace += D[i, i]
    for i in range(d):
        z[i] = where(trace > 0, z[i], 0.0)
        appears = ~(v.variances[i] > 0) & (abs(z[i]) > tuning.tiny)
        prior = where(appears, tuning.prior / abs(z[i]), 0.0)
        C[i, i] += prior
        v.ceilings[i] += prior * prior
    transposed_product(C, z, white)
    leverage = dense.dot(white, white)
    shrink = 1 / (1 + leverage)
    for i in range(d):
        gain[i] = shrink * dense.row_dot(C, i, white)
    dense.add_outer(1.0, error, gain, M.F)
    dense.add_outer(-1 / (1 + sqrt(shrink)), gain, white, C)

    information = at_most(at_least(4 * (leverage * (v.age[0] + d) - 1) / d, 0.0), 1.0)
    information = where(v.age[0] < youth, 1.0, information)
    information = where((leverage > 0) & (leverage < tuning.new_direction), information, 0.0)
    v.age[0] += information
    weight = where(trace > 0, information / at_least(v.age[0], 1.0), 1.0)
    for i in range(len(D)):
        for j in range(len(D)):
            D[i, j] += weight * (shrink * error[i] * error[j] - D[i, j])
    return information


@piece
def forget(tuning: "FitTuning", memory: float, C: Array, v: "Vectors") -> None:
    age = v.age[0]
    excess = sqrt(at_least(age / memory, 1.0))
    for i in range(len(C)):
        factor = where(v.variances[i] < v.ceilings[i], excess, 1.0)
        for j in range(len(C)):
            C[i, j] *= factor
        v.variances[i] = dense.row_dot(C, i, C[i])
        lowest = at_most(tuning.wind_up * v.variances[i], v.ceilings[i])
        v.ceilings[i] = where(age < memory, lowest, v.ceilings[i])
    v.age[0] = at_most(age, memory)


@piece
def transposed_product(M: Array, v: Array, out: Array) -> None:
    """M'v, row by row."""
    for j in range(M.shape[1]):
        out[j] = 0.0
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[j] += M[i, j] * v[i]
