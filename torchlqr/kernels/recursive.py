"""The twin of `Recursive.step`. An `Agent` calls the same `update` on the samples that it gets."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchlqr.jit import Seeds, Sizes, compiled, piece, routine
from torchlqr.kernels import dense, recursive_fit
from torchlqr.kernels.lanes import Number, sqrt, where
from torchlqr.kernels.launch import Handed, Launcher
from torchlqr.kernels.local import load, matrix, number, store, vector
from torchlqr.kernels.recursive_fit import at_least, at_most, transposed_product
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.recursive import Recursive, Tuning
    from torchlqr.algorithms.shared.recursive_fit import FitTuning


class Matrices(NamedTuple):
    """The state of `Recursive` and its fit, in two parts that a kernel can loop over."""

    K: Any
    F: Any
    C: Any
    D: Any
    P: Any
    Omega: Any
    frozen_F: Any
    frozen_C: Any


class Vectors(NamedTuple):
    omega: Any
    variances: Any
    ceilings: Any
    exploration: Any
    prices: Any
    flatness: Any
    age: Any  # this and the rest have one entry
    sensitivity: Any
    surprises: Any


class Given(NamedTuple):
    W: Array
    limit: Array  # of the exploration
    memory: float
    tolerance: float
    warm_up: float


def fused_steps(learner: "Recursive", launch: Launcher, steps: int) -> None:
    launch(recursive, steps, learner.t, *_arguments(learner), learner.alive, general=True)
    launch.env.noise.position += steps * launch.size.d


def bind_update(learner: "Recursive", handed: Handed) -> Callable[[int], None]:
    """It works in place, as loading and storing would take as long as the step."""
    *constants, matrices, vectors = _arguments(learner)
    state = Matrices(*(each[0] for each in matrices)), Vectors(*(each[0] for each in vectors))
    arguments = *constants, *state, np.zeros((4, len(handed.z) + 1)), handed.z, handed.x_next
    return functools.partial(compiled(_update, *arguments, 0), *arguments)


def _arguments(learner: "Recursive") -> tuple[Given, "Tuning", "FitTuning", Matrices, Vectors]:
    fit, s = learner.fit, learner.settings
    numbers = map(float, (fit._memory, learner.tolerance, s.warm_up))
    limit = learner.env.limit_exploration(learner.exploration + np.inf)
    backup = learner.P, learner.Omega, learner.frozen_F, learner.frozen_C
    vectors = fit.variances, fit.ceilings, learner.exploration, learner.prices, learner.flatness
    scalars = (each[:, None] for each in (fit.age, learner.sensitivity, learner.surprises))
    return (
        Given(learner._W.numpy(), limit[0].numpy(), *numbers),
        learner.tuning,
        fit.tuning,
        Matrices(*(each.numpy() for each in (learner.actor.K, fit.F, fit.C, fit.D, *backup))),
        Vectors(*(each.numpy() for each in (learner.critic.weight, *vectors, *scalars))),
    )


def recursive(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays,
    first_step: int,
    given: Given,
    tuning: "Tuning",
    fit_tuning: "FitTuning",
    matrices: Matrices,
    vectors: Vectors,
    alives: Array,
) -> None:
    n, m, d = size.n, size.m, size.d
    fit = matrix(seeds, n, d + 1), matrix(seeds, d + 1, d + 1), matrix(seeds, n, n)
    backup = matrix(seeds, n, n), matrix(seeds, d, d), matrix(seeds, n, d), matrix(seeds, d, d + 1)
    M = Matrices(matrix(seeds, m, n), *fit, *backup)
    inputs = vector(seeds, m), vector(seeds, m), vector(seeds, m)
    scalars = vector(seeds, 1), vector(seeds, 1), vector(seeds, 1)
    v = Vectors(
        vector(seeds, size.p), vector(seeds, d + 1), vector(seeds, d + 1), *inputs, *scalars
    )
    for i in range(len(M)):
        load(seeds, matrices[i], M[i])
    for i in range(len(v)):
        load(seeds, vectors[i], v[i])
    z, scratch, alive = vector(seeds, d), matrix(seeds, 4, d + 1), number(seeds, alives)
    simulator = open_simulator(size, seeds, plant)

    for t in range(first_step, first_step + steps):
        sample(simulator, M.K, v.exploration, z)
        alive &= dense.dot(z, z) < np.inf
        update(given, tuning, fit_tuning, M, v, scratch, z, simulator.x, t)

    for i in range(len(M)):
        store(seeds, M[i], matrices[i])
    for i in range(len(v)):
        store(seeds, v[i], vectors[i])
    store(seeds, alive, alives)
    close_simulator(seeds, simulator, plant)


def _update(
    c: Given,
    tuning: "Tuning",
    fit_tuning: "FitTuning",
    M: Matrices,
    v: Vectors,
    scratch: Array,
    pair: Array,
    x_next: Array,
    t: int,
) -> None:
    """`Recursive.step` once the sample is drawn."""
    z, error = scratch[2], scratch[3, : len(x_next)]
    dense.copy_vector(pair, z)
    z[len(pair)] = 1.0
    _screen(tuning, M, v, z, x_next, error)
    youth = max(c.warm_up, tuning.least_age)
    information = recursive_fit.add(fit_tuning, youth, M, v, z, error, scratch)
    recursive_fit.forget(fit_tuning, c.memory, M.C, v)
    _follow_sensitivity(tuning, M, v, z, information, scratch)
    for count in range(tuning.pieces * t, tuning.pieces * (t + 1)):
        _back_up(c, tuning, M, v, count, scratch)
    _set_exploration(c, tuning, v, dense.inner(M.P, M.D), t)


update = routine(_update)


def schedule(count: int, n: int, d: int, columns: int) -> tuple[int, int]:
    """The first column and pivot of a piece. Pivots, from n on, begin with the last columns."""
    last = (d - 1) // columns
    phase = count % (last + 1 + (d - n - 1) // columns)
    return phase * columns, n + (phase - last) * columns


_schedule = piece(schedule)


@piece
def _screen(
    tuning: "Tuning", M: Matrices, v: Vectors, z: Array, x_next: Array, error: Array
) -> None:
    for i in range(len(error)):
        error[i] = x_next[i] - dense.row_dot(M.F, i, z)
    size = dense.quadratic(M.P, error)
    J = dense.inner(M.P, M.D)
    outlier = where(v.age[0] < tuning.settled_age, 0.0, size) > tuning.glitch * abs(J)
    v.surprises[0] = where(outlier, v.surprises[0] + 1, 0.0)
    keep = (abs(size) < np.inf) & (~outlier | (v.surprises[0] > 2))
    for signal in (z, error):
        for i in range(len(signal)):
            signal[i] = where(keep, signal[i], 0.0)


@piece
def _follow_sensitivity(
    tuning: "Tuning", M: Matrices, v: Vectors, z: Array, information: Number, scratch: Array
) -> None:
    n, mean, J = len(M.P), v.sensitivity[0], dense.inner(M.P, M.D)
    for i in range(len(M.K)):
        z[n + i] = -dense.row_dot(M.K, i, z)
    z[len(z) - 1] = 0.0
    dense.matvec(M.F, z, scratch[0])
    dense.matvec(M.P, scratch[0], scratch[1])
    now = where(J > 0, dense.quadratic(M.D, scratch[1, :n]) / J, 0.0)
    now = at_most(now, tuning.spike * (mean + J))
    v.sensitivity[0] += information * at_most(4 / (v.age[0] + 1), 1.0) * (now - mean)


@piece
def _back_up(
    c: Given, tuning: "Tuning", M: Matrices, v: Vectors, count: int, scratch: Array
) -> None:
    F, C, Omega, (n, d) = M.frozen_F, M.frozen_C, M.Omega, M.frozen_F.shape
    start, pivot = _schedule(count, n, d, tuning.columns)
    caution = d / at_least(v.age[0], 1.0)
    if start == 0:
        dense.load_matrix(M.F, F)
        scale = sqrt(at_least(caution * dense.inner(M.P, M.D), 0.0))
        for i in range(d):
            for j in range(d + 1):
                C[i, j] = scale * M.C[i, j]
    column, costate = scratch[0], scratch[1, :n]
    for j in range(start, min(start + tuning.columns, d)):
        for i in range(n):
            column[i] = F[i, j]
        dense.matvec(M.P, column, costate)
        transposed_product(F, costate, column)
        for i in range(j + 1):
            Omega[i, j] = Omega[j, i] = c.W[i, j] + column[i] + dense.row_dot(C, i, C[j])
    if pivot < n:
        return
    if pivot == n:
        dense.svec(Omega, v.omega)
        for i in range(n, d):
            bias = (1 + tuning.price_bias / caution) * dense.row_dot(C, i, C[i])
            v.prices[i - n] = at_least(Omega[i, i] - bias, c.W[i, i])
    for i in range(pivot, min(pivot + tuning.columns, d)):
        _sweep(Omega, i, column)
    if pivot + tuning.columns >= d:
        _improve(c, tuning, M, v)


@piece
def _sweep(M: Array, i: int, row: Array) -> None:
    dense.copy_vector(M[i], row)
    inverse = 1 / row[i]
    for j in range(len(M)):
        for k in range(len(M)):
            M[j, k] -= row[j] * row[k] * inverse  # in this order M stays exactly symmetric
    for j in range(len(M)):
        M[i, j] = M[j, i] = row[j] * inverse
    M[i, i] = -inverse


@piece
def _improve(c: Given, tuning: "Tuning", M: Matrices, v: Vectors) -> None:
    (m, n), swept = M.K.shape, M.Omega
    J, squares = dense.inner(M.D, swept), 0.0
    for i in range(m):
        squares += dense.dot(swept[n + i, :n], swept[n + i])
    taken = ~(J < 0) & (J + squares < tuning.overflow) & ~(v.age[0] < tuning.least_age)
    for i in range(n):
        for j in range(n):
            M.P[i, j] = where(taken, swept[min(i, j), max(i, j)], c.W[i, j])
    for i in range(m):
        v.flatness[i] = where(taken, -swept[n + i, n + i], 1 / c.W[n + i, n + i])
        for j in range(n):
            moves = taken & (v.variances[j] > 0) & (v.variances[n + i] > 0)
            M.K[i, j] = where(moves & ~(v.age[0] < c.warm_up), swept[n + i, j], M.K[i, j])


@piece
def _set_exploration(c: Given, tuning: "Tuning", v: Vectors, J: Number, t: int) -> None:
    m, d, age = len(v.exploration), len(c.W), v.age[0]
    variances, tolerance = (
        v.variances[d - m : d],
        c.tolerance / sqrt(1 + age / tuning.tightening_age),
    )
    gap = v.sensitivity[0] * dense.dot(variances, v.flatness)
    urgency = v.sensitivity[0] * where(gap > tolerance, tuning.share_at_tolerance / tolerance, 1.0)
    for i in range(m):
        share = urgency * variances[i] * v.flatness[i]
        share = share + tuning.early_share * d / m / ((age + 1) * (age + 1))
        share = at_most(share, 1 / m) * where(age < 1, tuning.first_share, 1.0)
        wanted = where(J > 0, share * J, 1.0) / v.prices[i]
        least = where(variances[i] > 0, 1 / (variances[i] * (t + float(d)) ** 2), 0.0)
        most = where((age < 1) & (J > 0), np.inf, tuning.ramp * v.exploration[i])
        v.exploration[i] = at_most(sqrt(at_least(wanted, least)), at_most(most, c.limit[i]))
