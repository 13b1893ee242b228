"""The twin of `LinearEnv`. Only it and its samplers read the plant's matrices."""

from typing import NamedTuple

from torch import Tensor

from torchlqr.envs.linear import LinearEnv
from torchlqr.jit import Seeds, Sizes, allocating_piece, piece
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import PLAIN, Number, lanes_at
from torchlqr.kernels.local import load, matrix, store, vector
from torchlqr.kernels.streams import Reader, open_stream, take
from torchlqr.linalg import Array


class PlantArrays(NamedTuple):
    """A `LinearEnv` as a kernel gets it. `x` and `regret` share the environment's memory."""

    AB: Array
    W: Array
    root: Array
    G: Array
    x: Array
    regret: Array
    keys: Array
    position: int


def plant_arrays(env: LinearEnv) -> PlantArrays:
    tensors = env._AB, env._W, env._root, env._G, env.x, env.regret
    return PlantArrays._make([*map(Tensor.numpy, tensors), env.noise.keys, env.noise.position])


class Plants(NamedTuple):
    """The plants of a group of seeds, in a kernel's local memory."""

    AB: Array
    W: Array
    root: Array
    G: Array
    x: Array
    regret: Array
    reader: Reader
    noise: Array  # scratch


@allocating_piece
def open_simulator(size: Sizes, seeds: Seeds, plant: PlantArrays) -> Plants:
    n, d = size.n, size.d
    AB, W = matrix(PLAIN, n, d), matrix(PLAIN, d, d)
    root, G = matrix(PLAIN, n, n), matrix(PLAIN, size.m, d)
    x, regret = vector(seeds, n), vector(seeds, 1)
    dense.load_matrix(plant.AB, AB)
    dense.load_matrix(plant.W, W)
    dense.load_matrix(plant.root, root)
    dense.load_matrix(plant.G, G)
    load(seeds, plant.x, x)
    load(seeds, plant.regret, regret)
    reader = open_stream(seeds, plant.keys, plant.position)
    return Plants(AB, W, root, G, x, regret, reader, vector(seeds, d))


@piece
def close_simulator(seeds: Seeds, simulator: Plants, plant: PlantArrays) -> None:
    store(seeds, simulator.x, plant.x)
    store(seeds, simulator.regret, plant.regret)


@piece
def act(K: Array, sigma: Array, x: Array, noise: Array, z: Array) -> None:
    """z = [x; -Kx + sigma * noise]."""
    dense.copy_vector(x, z)
    for i in range(len(K)):
        z[len(x) + i] = sigma[i] * noise[i] - dense.row_dot(K, i, x)


@piece
def sample(simulator: Plants, K: Array, sigma: Array, z: Array) -> Number:
    """One transition: fills z, moves `simulator.x` on and returns the cost. It takes d numbers."""
    AB, W, root, G, x, regret, reader, noise = simulator
    take(reader, noise)
    act(K, sigma, x, noise, z)
    for i in range(len(x)):
        x[i] = dense.row_dot(AB, i, z) + dense.row_dot(root, i, noise[len(K) :])
    for i in range(len(G)):
        excess = dense.row_dot(G, i, z)
        regret[0] += excess * excess
    return dense.quadratic(W, z)


@piece
def roll_out(
    plant: PlantArrays,
    K: Array,
    x: Array,
    length: int,
    noise: Array,
    stride: int,
    moment: Array,
    scratch: tuple[Array, Array, Array],
) -> Number:
    """The twin of `ZerothOrder.roll_out`, with a rollout in each lane. x is overwritten.

    A rollout's draws lie `stride` apart in `noise`, which is empty if there is no process noise.
    """
    n, (F, before, product) = len(x), scratch
    closed_loop(plant.AB, K, F)
    dense.clear(moment)
    for t in range(length):
        dense.copy_vector(x, before)
        for i in range(n):
            x[i] = dense.row_dot(F, i, before)
            for j in range(n):
                if j <= i:
                    moment[i, j] += before[i] * before[j]
        for j in range(n if len(noise) else 0):
            draw = lanes_at(noise, (t * n + j) * stride)
            for i in range(n):
                x[i] += plant.root[i, j] * draw
    for i in range(n):
        for j in range(n):
            if j > i:
                moment[i, j] = moment[j, i]
    return _total_cost(plant.W, K, moment, product)


@piece
def _total_cost(W: Array, K: Array, moment: Array, product: Array) -> Number:
    """trace((Q - NK - K'N' + K'RK) moment), which is the sum of the costs of all steps."""
    m, n = K.shape
    dense.matmul(K, moment, product)
    total = dense.inner(moment, W)
    for i in range(m):
        for j in range(n):
            total -= 2 * W[n + i, j] * product[i, j]
        for k in range(m):
            total += W[n + i, n + k] * dense.row_dot(product, i, K[k])
    return total


@piece
def closed_loop(AB: Array, K: Array, F: Array) -> None:
    """F = A - BK."""
    m, n = K.shape
    for i in range(n):
        for j in range(n):
            F[i, j] = AB[i, j]
        for k in range(m):
            for j in range(n):
                F[i, j] -= AB[i, n + k] * K[k, j]
