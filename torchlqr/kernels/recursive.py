"""The twin of `Recursive.step`. An `Agent` calls the same `update` on the samples that it gets."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchlqr.jit import Seeds, Sizes, compiled, piece, routine
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import Number, sqrt, where
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.local import load, matrix, number, store, vector
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.recursive import Recursive

TINY, HUGE = 1e-60, 1e150  # far enough inside the range of floats to be squared
# The fit.
PRIOR = 1e5  # a coefficient's prior deviation, over the noise's, times its signal's first value
NEW_DIRECTION = 1e5  # a sample of more leverage meets only the prior
WIND_UP = 30.0  # forgetting lets a variance grow to this many times what it was when that began
GLITCH = 100.0  # an error that would cost this many times J is no noise
SETTLED = 100  # a younger fit makes such errors itself
# The backup.
COLUMNS = 8  # and as many pivots, make a piece
PIECES = 3  # for each sample: a small plant's value then grows faster than its state can run away
LEAST_AGE = 10  # a younger fit is too rough to build a value on
# The exploration, whose cost is counted in shares of J.
FIRST_SHARE = 1e-4  # until the fit has seen every direction
EARLY = 20.0  # times d / age^2: a share for the time when the gap cannot be judged yet
LOUD = 0.1  # the share for a gap just above the tolerance
PATIENCE = 1e4  # from about this age on, the tolerance shrinks as 1 / sqrt(age)
DOUBT = 1.5  # times what the fit's own noise adds to an input's price is taken off again
RAMP = 3.0  # the most that a deviation grows in one step
SPIKE = 30.0  # one sample counts for at most this many times the mean sensitivity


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


class Constants(NamedTuple):
    W: Array
    limit: Array  # of the exploration
    memory: float
    tolerance: float
    warm_up: float


def fused_steps(learner: "Recursive", launch: Launcher, steps: int) -> None:
    launch(recursive, steps, learner.t, *_arguments(learner), learner.alive, general=True)
    launch.env.noise.position += steps * launch.size.d


def bind_update(learner: "Recursive", z: Array, x_next: Array) -> Callable[[int], None]:
    """Step t for the first seed, in place, on the sample that z and x_next then hold."""
    constants, matrices, vectors = _arguments(learner)
    state = Matrices(*(each[0] for each in matrices)), Vectors(*(each[0] for each in vectors))
    arguments = constants, *state, np.zeros((4, len(z))), z, x_next
    return functools.partial(compiled(_update, *arguments, 0), *arguments)


def _arguments(learner: "Recursive") -> tuple[Constants, Matrices, Vectors]:
    fit, s = learner.fit, learner.settings
    numbers = map(float, (fit._memory, learner.tolerance, s.warm_up))
    limit = learner.env.limit_exploration(learner.exploration + np.inf)
    backup = learner.P, learner.Omega, learner.frozen_F, learner.frozen_C
    vectors = fit.variances, fit.ceilings, learner.exploration, learner.prices, learner.flatness
    scalars = (each[:, None] for each in (fit.age, learner.sensitivity, learner.surprises))
    return (
        Constants(learner._W.numpy(), limit[0].numpy(), *numbers),
        Matrices(*(each.numpy() for each in (learner.actor.K, fit.F, fit.C, fit.D, *backup))),
        Vectors(*(each.numpy() for each in (learner.critic.weight, *vectors, *scalars))),
    )


def recursive(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays,
    first_step: int,
    constants: Constants,
    matrices: Matrices,
    vectors: Vectors,
    alives: Array,
) -> None:
    n, m, d = size.n, size.m, size.d
    fit = matrix(seeds, n, d), matrix(seeds, d, d), matrix(seeds, n, n)
    backup = matrix(seeds, n, n), matrix(seeds, d, d), matrix(seeds, n, d), matrix(seeds, d, d)
    M = Matrices(matrix(seeds, m, n), *fit, *backup)
    inputs = vector(seeds, m), vector(seeds, m), vector(seeds, m)
    scalars = vector(seeds, 1), vector(seeds, 1), vector(seeds, 1)
    v = Vectors(vector(seeds, size.p), vector(seeds, d), vector(seeds, d), *inputs, *scalars)
    for i in range(len(M)):
        load(seeds, matrices[i], M[i])
    for i in range(len(v)):
        load(seeds, vectors[i], v[i])
    z, scratch, alive = vector(seeds, d), matrix(seeds, 4, d), number(seeds, alives)
    simulator = open_simulator(size, seeds, plant)

    for t in range(first_step, first_step + steps):
        sample(simulator, M.K, v.exploration, z)
        alive &= dense.dot(z, z) < np.inf
        update(constants, M, v, scratch, z, simulator.x, t)

    for i in range(len(M)):
        store(seeds, M[i], matrices[i])
    for i in range(len(v)):
        store(seeds, v[i], vectors[i])
    store(seeds, alive, alives)
    close_simulator(seeds, simulator, plant)


def _update(
    c: Constants, M: Matrices, v: Vectors, scratch: Array, z: Array, x_next: Array, t: int
) -> None:
    """`Recursive.step` once the sample is drawn. z is overwritten."""
    error = scratch[3, : len(x_next)]
    _screen(M, v, z, x_next, error)
    news = _fit(M, v, z, error, scratch)
    _forget(c.memory, M.C, v)
    _follow_sensitivity(M, v, z, news, scratch)
    for count in range(PIECES * t, PIECES * (t + 1)):
        _back_up(c, M, v, count, scratch)
    _set_exploration(c, v, dense.inner(M.P, M.D))


update = routine(_update)


def schedule(count: int, n: int, d: int) -> tuple[int, int]:
    """The first column and pivot of a piece. Pivots, from n on, begin with the last columns."""
    last = (d - 1) // COLUMNS
    phase = count % (last + 1 + (d - n - 1) // COLUMNS)
    return phase * COLUMNS, n + (phase - last) * COLUMNS


_schedule = piece(schedule)


@piece
def _min(a: Number, bound: Number) -> Number:
    return where(a < bound, a, bound)


@piece
def _max(a: Number, bound: Number) -> Number:
    return where(a > bound, a, bound)


@piece
def _screen(M: Matrices, v: Vectors, z: Array, x_next: Array, error: Array) -> None:
    for i in range(len(error)):
        error[i] = x_next[i] - dense.row_dot(M.F, i, z)
    size = dense.quadratic(M.P, error)
    surprise = where(v.age[0] < SETTLED, 0.0, size) > GLITCH * abs(dense.inner(M.P, M.D))
    v.surprises[0] = where(surprise, v.surprises[0] + 1, 0.0)
    keep = (abs(size) < np.inf) & (~surprise | (v.surprises[0] > 2))
    for signal in (z, error):
        for i in range(len(signal)):
            signal[i] = where(keep, signal[i], 0.0)


@piece
def _fit(M: Matrices, v: Vectors, z: Array, error: Array, scratch: Array) -> Number:
    C, D, d, white, gain = M.C, M.D, len(z), scratch[0], scratch[1]
    trace = 0.0
    for i in range(len(D)):
        trace += D[i, i]
    for i in range(d):
        z[i] = where(trace > 0, z[i], 0.0)
        prior = where(~(v.variances[i] > 0) & (abs(z[i]) > TINY), PRIOR / abs(z[i]), 0.0)
        C[i, i] += prior
        v.ceilings[i] += prior * prior
    _transposed_product(C, z, white)
    leverage = dense.dot(white, white)
    shrink = 1 / (1 + leverage)
    for i in range(d):
        gain[i] = shrink * dense.row_dot(C, i, white)
    dense.add_outer(1.0, error, gain, M.F)
    dense.add_outer(-1 / (1 + sqrt(shrink)), gain, white, C)

    news = where(leverage < NEW_DIRECTION, _min(4 * leverage * (v.age[0] + d) / d, 1.0), 0.0)
    v.age[0] += news
    weight = where(trace > 0, news / _max(v.age[0], 1.0), 1.0)
    for i in range(len(D)):
        for j in range(len(D)):
            D[i, j] += weight * (shrink * error[i] * error[j] - D[i, j])
    return news


@piece
def _forget(memory: float, C: Array, v: Vectors) -> None:
    age = v.age[0]
    excess = sqrt(_max(age / memory, 1.0))
    for i in range(len(C)):
        factor = where(v.variances[i] < v.ceilings[i], excess, 1.0)
        for j in range(len(C)):
            C[i, j] *= factor
        v.variances[i] = dense.row_dot(C, i, C[i])
        lowest = _min(WIND_UP * v.variances[i], v.ceilings[i])
        v.ceilings[i] = where(age < memory, lowest, v.ceilings[i])
    v.age[0] = _min(age, memory)


@piece
def _follow_sensitivity(M: Matrices, v: Vectors, z: Array, news: Number, scratch: Array) -> None:
    n, mean, J = len(M.P), v.sensitivity[0], dense.inner(M.P, M.D)
    for i in range(len(M.K)):
        z[n + i] = -dense.row_dot(M.K, i, z)
    dense.matvec(M.F, z, scratch[0])
    dense.matvec(M.P, scratch[0], scratch[1])
    now = _min(where(J > 0, dense.quadratic(M.D, scratch[1, :n]) / J, 0.0), SPIKE * (mean + J))
    v.sensitivity[0] += news * _min(4 / (v.age[0] + 1), 1.0) * (now - mean)


@piece
def _back_up(c: Constants, M: Matrices, v: Vectors, count: int, scratch: Array) -> None:
    F, C, Omega, (n, d) = M.frozen_F, M.frozen_C, M.Omega, M.F.shape
    start, pivot = _schedule(count, n, d)
    caution = d / _max(v.age[0], 1.0)
    if start == 0:
        dense.copy_matrix(M.F, F)
        scale = sqrt(_max(caution * dense.inner(M.P, M.D), 0.0))
        for i in range(d):
            for j in range(d):
                C[i, j] = scale * M.C[i, j]
    column, costate = scratch[0], scratch[1, :n]
    for j in range(start, min(start + COLUMNS, d)):
        for i in range(n):
            column[i] = F[i, j]
        dense.matvec(M.P, column, costate)
        _transposed_product(F, costate, column)
        for i in range(j + 1):
            Omega[i, j] = Omega[j, i] = c.W[i, j] + column[i] + dense.row_dot(C, i, C[j])
    if pivot < n:
        return
    if pivot == n:
        dense.svec(Omega, v.omega)
        for i in range(n, d):
            doubt = (1 + DOUBT / caution) * dense.row_dot(C, i, C[i])
            v.prices[i - n] = _max(Omega[i, i] - doubt, c.W[i, i])
    for i in range(pivot, min(pivot + COLUMNS, d)):
        _sweep(Omega, i, column)
    if pivot + COLUMNS >= d:
        _improve(c, M, v)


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
def _improve(c: Constants, M: Matrices, v: Vectors) -> None:
    (m, n), swept = M.K.shape, M.Omega
    J, squares = dense.inner(M.D, swept), 0.0
    for i in range(m):
        squares += dense.dot(swept[n + i, :n], swept[n + i])
    taken = ~(J < 0) & (J + squares < HUGE) & ~(v.age[0] < LEAST_AGE)
    for i in range(n):
        for j in range(n):
            M.P[i, j] = where(taken, swept[min(i, j), max(i, j)], c.W[i, j])
    for i in range(m):
        v.flatness[i] = where(taken, -swept[n + i, n + i], 1 / c.W[n + i, n + i])
        for j in range(n):
            moves = taken & (v.variances[j] > 0) & ~(v.age[0] < c.warm_up)
            M.K[i, j] = where(moves, swept[n + i, j], M.K[i, j])


@piece
def _set_exploration(c: Constants, v: Vectors, J: Number) -> None:
    m, d, age = len(v.exploration), len(v.variances), v.age[0]
    variances, tolerance = v.variances[d - m :], c.tolerance / sqrt(1 + age / PATIENCE)
    gap = v.sensitivity[0] * dense.dot(variances, v.flatness)
    loudness = v.sensitivity[0] * where(gap > tolerance, LOUD / tolerance, 1.0)
    for i in range(m):
        share = loudness * variances[i] * v.flatness[i] + EARLY * d / m / ((age + 1) * (age + 1))
        share = _min(share, 1 / m) * where(age < 1, FIRST_SHARE, 1.0)
        wanted = where(J > 0, share * J, 1.0) / v.prices[i]
        least = where(variances[i] > 0, 1 / (variances[i] * (age + d) * (age + d)), 0.0)
        most = _min(where((age < 1) & (J > 0), np.inf, RAMP * v.exploration[i]), c.limit[i])
        v.exploration[i] = _min(sqrt(_max(wanted, least)), most)


@piece
def _transposed_product(M: Array, v: Array, out: Array) -> None:
    """M'v, row by row."""
    for j in range(M.shape[1]):
        out[j] = 0.0
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[j] += M[i, j] * v[i]
