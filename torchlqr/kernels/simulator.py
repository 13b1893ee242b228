"""The twin of `LinearEnv`. Only this file reads the plant's matrices; other kernels call it."""

from typing import Any, NamedTuple

import numpy as np

from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.stationary import SLACK
from torchlqr.jit import Sizes, allocating_piece, matrix, piece, vector
from torchlqr.kernels import dense
from torchlqr.linalg import DOUBLINGS, NEGLIGIBLE, Array
from torchlqr.noise import TILE, fill_tiles


class Reader(NamedTuple):
    """Reads one seed's stream of normal numbers."""

    key: Any
    buffer: Array
    cursor: Array  # the stream's tile at the start of the buffer; the place of the next number


@allocating_piece
def open_stream(key: Any, position: int, largest_draw: int) -> Reader:
    buffer = np.empty((largest_draw // TILE + 16) * TILE)
    cursor = vector(2).view(np.int64)
    cursor[0], cursor[1] = position // TILE, position % TILE
    fill_tiles(key, cursor[0], buffer)
    return Reader(key, buffer, cursor)


@piece
def take(reader: Reader, out: Array) -> None:
    """Fill `out` with the next numbers."""
    key, buffer, cursor = reader
    if cursor[1] + len(out) > len(buffer):
        cursor[0] += cursor[1] // TILE
        cursor[1] %= TILE
        fill_tiles(key, cursor[0], buffer)
    for i in range(len(out)):
        out[i] = buffer[np.uint64(cursor[1] + i)]
    cursor[1] += len(out)


class PlantArrays(NamedTuple):
    """A `LinearEnv` as a kernel gets it. `x` shares memory with the environment's state."""

    AB: Array
    W: Array
    root: Array
    x: Array
    keys: Array
    position: int


def plant_arrays(env: LinearEnv) -> PlantArrays:
    matrices = env._AB.numpy(), env._W.numpy(), env._root.numpy()
    return PlantArrays(*matrices, env.x.numpy(), env.noise.keys, env.noise.position)


class Simulator(NamedTuple):
    """One seed's plant, in a kernel's local memory."""

    AB: Array
    W: Array
    root: Array
    x: Array
    reader: Reader
    noise: Array  # scratch


@allocating_piece
def open_simulator(size: Sizes, plant: PlantArrays, seed: int) -> Simulator:
    AB, W, root = matrix(size.n, size.d), matrix(size.d, size.d), matrix(size.n, size.n)
    x = vector(size.n)
    dense.load_matrix(plant.AB, AB)
    dense.load_matrix(plant.W, W)
    dense.load_matrix(plant.root, root)
    dense.load_vector(plant.x[seed], x)
    reader = open_stream(plant.keys[seed], plant.position, size.d)
    return Simulator(AB, W, root, x, reader, vector(size.d))


@piece
def act(K: Array, sigma: Array, x: Array, noise: Array, z: Array) -> None:
    """z = [x; -Kx + sigma * noise]."""
    dense.copy_vector(x, z)
    for i in range(len(K)):
        z[len(x) + i] = sigma[i] * noise[i] - dense.row_dot(K, i, x)


@piece
def sample(simulator: Simulator, K: Array, sigma: Array, z: Array) -> float:
    """One transition: fills z, moves `simulator.x` on and returns the cost."""
    AB, W, root, x, reader, noise = simulator
    take(reader, noise)
    act(K, sigma, x, noise, z)
    for i in range(len(x)):
        x[i] = dense.row_dot(AB, i, z) + dense.row_dot(root, i, noise[len(K) :])
    cost = 0.0
    for i in range(len(z)):
        cost += z[i] * dense.row_dot(W, i, z)
    return cost


class CovarianceArrays(NamedTuple):
    """A `StationaryCovariance` as a kernel gets it, sharing its memory."""

    D_sigma: Array
    D_sigma_inverse: Array
    L: Array
    K: Array
    reach: Array


def covariance_arrays(env: LinearEnv, sigma: float) -> CovarianceArrays:
    covariance = env.covariance
    covariance.set_sigma(sigma)
    tensors = *covariance.noise_covariance(), covariance.L, covariance.K, covariance.reach
    return CovarianceArrays(*(tensor.numpy() for tensor in tensors))


@allocating_piece
def draw_stationary(
    size: Sizes, simulator: Simulator, covariance: CovarianceArrays, seed: int, K: Array
) -> None:
    """Put the simulator in a state drawn from the stationary distribution of K."""
    moved = 0.0
    for i in range(size.m):
        for j in range(size.n):
            moved += (K[i, j] - covariance.K[seed, i, j]) ** 2
    if np.sqrt(moved) > covariance.reach[seed]:
        dense.copy_matrix(K, covariance.K[seed])
        _solve_covariance(size, simulator.AB, covariance, seed, K)
    noise = simulator.noise[: size.n]
    take(simulator.reader, noise)
    for i in range(size.n):
        total = 0.0
        for j in range(i + 1):
            total += covariance.L[seed, i, j] * noise[j]
        simulator.x[i] = total


@allocating_piece
def _solve_covariance(
    size: Sizes, AB: Array, covariance: CovarianceArrays, seed: int, K: Array
) -> None:
    n = size.n
    F, D, L, product = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    _closed_loop(AB, K, F)
    dense.load_matrix(covariance.D_sigma, D)
    _lyapunov(F, D, product)
    dense.cholesky(D, L)
    dense.copy_matrix(L, covariance.L[seed])
    spread = np.sqrt(_whitened_input_size(L, AB, vector(n)) * dense.inner(L, L))
    covariance.reach[seed] = SLACK / (spread * dense.inner(D, covariance.D_sigma_inverse))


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
