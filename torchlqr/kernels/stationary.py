"""The twin of `StationaryCovariance`, and of the stationary sampler."""

from typing import NamedTuple

import numpy as np

from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.stationary import SLACK
from torchlqr.jit import Seeds, Sizes, allocating_piece, piece
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import Flag, Number, some, sqrt, where
from torchlqr.kernels.local import load, matrix, store, vector
from torchlqr.kernels.simulator import Plants, closed_loop
from torchlqr.kernels.streams import take
from torchlqr.linalg import DOUBLINGS, NEGLIGIBLE, Array


class Covariance(NamedTuple):
    """A `StationaryCovariance`: of all seeds, sharing its memory, or a kernel's local copy."""

    D_sigma: Array
    D_sigma_inverse: Array
    L: Array
    K: Array
    reach: Array


def covariance_arrays(env: LinearEnv, sigma: float) -> Covariance:
    covariance = env.covariance
    tensors = *covariance.noise_covariance(sigma), covariance.L, covariance.K, covariance.reach
    return Covariance(*(tensor.numpy() for tensor in tensors))


class Sampler(NamedTuple):
    """The stationary sampler of a group of seeds, in a kernel's local memory."""

    covariance: Covariance
    scratch: tuple[Array, Array, Array, Array]


@allocating_piece
def open_sampler(size: Sizes, seeds: Seeds, shared: Covariance) -> Sampler:
    n = size.n
    L, K, reach = matrix(seeds, n, n), matrix(seeds, size.m, n), vector(seeds, 1)
    load(seeds, shared.L, L)
    load(seeds, shared.K, K)
    load(seeds, shared.reach, reach)
    scratch = matrix(seeds, n, n), matrix(seeds, n, n), matrix(seeds, n, n), vector(seeds, n)
    return Sampler(Covariance(shared.D_sigma, shared.D_sigma_inverse, L, K, reach), scratch)


@piece
def close_sampler(seeds: Seeds, sampler: Sampler, shared: Covariance) -> None:
    store(seeds, sampler.covariance.L, shared.L)
    store(seeds, sampler.covariance.K, shared.K)
    store(seeds, sampler.covariance.reach, shared.reach)


@piece
def draw_stationary(sampler: Sampler, simulator: Plants, K: Array) -> None:
    """Put the simulator in a state drawn from the stationary distribution of K."""
    covariance, (F, D, L, noise) = sampler
    moved, reach = 0.0, covariance.reach[0]
    for i in range(K.shape[0]):
        row = 0.0
        for j in range(K.shape[1]):
            change = K[i, j] - covariance.K[i, j]
            row += change * change
        moved += row
    stale = moved > reach * abs(reach)
    if some(stale):
        closed_loop(simulator.AB, K, F)
        dense.load_matrix(covariance.D_sigma, D)
        _lyapunov(stale, F, D, L)
        dense.clear(L)
        dense.cholesky(D, L)
        spread = sqrt(_whitened_input_size(L, simulator.AB, noise) * dense.inner(L, L))
        new_reach = SLACK / (spread * dense.inner(D, covariance.D_sigma_inverse))
        dense.choose(stale, L, covariance.L)
        dense.choose(stale, K, covariance.K)
        covariance.reach[0] = where(stale, new_reach, reach)
    take(simulator.reader, noise)
    dense.matvec(covariance.L, noise, simulator.x)


@piece
def _lyapunov(wanted: Flag, F: Array, X: Array, product: Array) -> None:
    """The twin of `linalg.lyapunov`: X goes in as W. F and `product` are overwritten."""
    for _ in range(DOUBLINGS):
        dense.matmul(F, X, product)
        for i in range(len(F)):
            for j in range(len(F)):
                X[i, j] = where(wanted, X[i, j] + dense.row_dot(product, i, F[j]), X[i, j])
        dense.matmul(F, F, product)
        dense.copy_matrix(product, F)
        wanted &= ~(dense.inner(F, F) < NEGLIGIBLE)
        if not some(wanted):
            return
    X[0, 0] = where(wanted, np.nan, X[0, 0])


@piece
def _whitened_input_size(L: Array, AB: Array, column: Array) -> Number:
    """The squared norm of L^-1 B."""
    total = 0.0
    for k in range(len(L), AB.shape[1]):
        for i in range(len(L)):
            rest = AB[i, k]
            for j in range(i):
                rest -= L[i, j] * column[j]
            column[i] = rest / L[i, i]
        total += dense.dot(column, column)
    return total
