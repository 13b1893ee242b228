"""The twin of `LinearEnv`. Only this file reads the plant's matrices; other kernels call it."""

from typing import Any, NamedTuple

import numpy as np

from torchlqr.envs.linear import LinearEnv
from torchlqr.jit import Sizes, allocating_piece, matrix, piece, vector
from torchlqr.kernels import dense
from torchlqr.linalg import Array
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
    G: Array
    x: Array
    regret: Array
    keys: Array
    position: int


def plant_arrays(env: LinearEnv) -> PlantArrays:
    matrices = env._AB.numpy(), env._W.numpy(), env._root.numpy(), env._G.numpy()
    return PlantArrays(
        *matrices, env.x.numpy(), env.regret.numpy(), env.noise.keys, env.noise.position
    )


class Simulator(NamedTuple):
    """One seed's plant, in a kernel's local memory."""

    AB: Array
    W: Array
    root: Array
    G: Array
    x: Array
    regret: Array
    reader: Reader
    noise: Array  # scratch


@allocating_piece
def open_simulator(size: Sizes, plant: PlantArrays, seed: int) -> Simulator:
    AB, W, root = matrix(size.n, size.d), matrix(size.d, size.d), matrix(size.n, size.n)
    G, x, regret = matrix(size.m, size.d), vector(size.n), vector(1)
    regret[0] = plant.regret[seed]
    dense.load_matrix(plant.G, G)
    dense.load_matrix(plant.AB, AB)
    dense.load_matrix(plant.W, W)
    dense.load_matrix(plant.root, root)
    dense.load_vector(plant.x[seed], x)
    reader = open_stream(plant.keys[seed], plant.position, size.d)
    return Simulator(AB, W, root, G, x, regret, reader, vector(size.d))


@piece
def close_simulator(simulator: Simulator, plant: PlantArrays, seed: int) -> None:
    dense.copy_vector(simulator.x, plant.x[seed])
    plant.regret[seed] = simulator.regret[0]


@piece
def act(K: Array, sigma: Array, x: Array, noise: Array, z: Array) -> None:
    """z = [x; -Kx + sigma * noise]."""
    dense.copy_vector(x, z)
    for i in range(len(K)):
        z[len(x) + i] = sigma[i] * noise[i] - dense.row_dot(K, i, x)


@piece
def sample(simulator: Simulator, K: Array, sigma: Array, z: Array) -> float:
    """One transition: fills z, moves `simulator.x` on and returns the cost."""
    AB, W, root, G, x, regret, reader, noise = simulator
    take(reader, noise)
    act(K, sigma, x, noise, z)
    for i in range(len(x)):
        x[i] = dense.row_dot(AB, i, z) + dense.row_dot(root, i, noise[len(K) :])
    for i in range(len(G)):
        regret[0] += dense.row_dot(G, i, z) ** 2
    cost = 0.0
    for i in range(len(z)):
        cost += z[i] * dense.row_dot(W, i, z)
    return cost
