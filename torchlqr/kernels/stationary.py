"""The twin of `StationaryCovariance`, and of the stationary sampler."""

from typing import NamedTuple

import numpy as np

from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.stationary import SLACK
from torchlqr.jit import Sizes, allocating_piece, matrix, piece, vector
from torchlqr.kernels import dense
from torchlqr.kernels.simulator import Simulator, take
from torchlqr.linalg import DOUBLINGS, NEGLIGIBLE, Array


class Covariance(NamedTuple):
    """A `StationaryCovariance`: of all seeds, sharing its memory, or a local copy of one seed's."""

    D_sigma: Array
    D_sigma_inverse: Array
    L: Array
    K: Array
    reach: Array


def covariance_arrays(env: LinearEnv, sigma: float) -> Covariance:
    covariance = env.covariance
    tensors = *covariance.noise_covariance(sigma), covariance.L, covariance.K, covariance.reach
    return Covariance(*(tensor.numpy() for tensor in tensors))


@allocating_piece
def open_covariance(size: Sizes, shared: Covariance, seed: int) -> Covariance:
    L, K, reach = matrix(size.n, size.n), matrix(size.m, size.n), vector(1)
    dense.load_matrix(shared.L[seed], L)
    dense.load_matrix(shared.K[seed], K)
    reach[0] = shared.reach[seed]
    return Covariance(shared.D_sigma, shared.D_sigma_inverse, L, K, reach)


@piece
def close_covariance(own: Covariance, shared: Covariance, seed: int) -> None:
    dense.copy_matrix(own.L, shared.L[seed])
    dense.copy_matrix(own.K, shared.K[seed])
    shared.reach[seed] = own.reach[0]


@allocating_piece
def draw_stationary(size: Sizes, simulator: Simulator, covariance: Covariance, K: Array) -> None:
    """Put the simulator in a state drawn from the stationary distribution of K."""
    moved = 0.0
    for i in range(size.m):
        for j in range(size.n):
            moved += (K[i, j] - covariance.K[i, j]) ** 2
    if np.sqrt(moved) > covariance.reach[0]:
        n, L = size.n, covariance.L
        F, D, product = matrix(n, n), matrix(n, n), matrix(n, n)
        _closed_loop(simulator.AB, K, F)
        dense.load_matrix(covariance.D_sigma, D)
        _lyapunov(F, D, product)
        dense.cholesky(D, L)
        dense.copy_matrix(K, covariance.K)
        spread = np.sqrt(_whitened_input_size(L, simulator.AB, vector(n)) * dense.inner(L, L))
        covariance.reach[0] = SLACK / (spread * dense.inner(D, covariance.D_sigma_inverse))
    take(simulator.reader, simulator.noise[: size.n])
    dense.matvec(covariance.L, simulator.noise, simulator.x)


@piece
def _closed_loop(AB: Array, K: Array, F: Array) -> None:
    m, n = K.shape
    for i in range(n):
        for j in range(n):
            F[i, j] = AB[i, j]
        for k in range(m):
            for j in range(n):
                F[i, j] -= AB[i, n + k] * K[k, j]


@piece
def _lyapunov(F: Array, X: Array, product: Array) -> None:
    """The twin of `linalg.lyapunov`: X goes in as W. F and `product` are overwritten."""
    for _ in range(DOUBLINGS):
        dense.matmul(F, X, product)
        for i in range(len(F)):
            for j in range(len(F)):
                X[i, j] += dense.row_dot(product, i, F[j])
        dense.matmul(F, F, product)
        dense.copy_matrix(product, F)
        if dense.inner(F, F) <= NEGLIGIBLE:
            return
    X[0, 0] = np.nan


@piece
def _whitened_input_size(L: Array, AB: Array, column: Array) -> float:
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
