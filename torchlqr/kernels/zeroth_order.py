"""The twin of `ZerothOrder.step`. Here the lanes hold the rollouts of one seed."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Seeds, Sizes, piece
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import WIDTH, Flag, Number, lane_sum, lanes_at, sqrt, where
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.local import matrix, vector
from torchlqr.kernels.simulator import PlantArrays, roll_out
from torchlqr.linalg import Array
from torchlqr.noise import TILE, fill_tiles

if TYPE_CHECKING:
    from torchlqr.algorithms.zeroth_order import ZerothOrder


class ZerothOrderSettings(NamedTuple):
    batch: int
    draws: int  # normal numbers for one direction
    length: int
    radius: float


def fused_steps(learner: "ZerothOrder", launch: Launcher, steps: int) -> None:
    s, env = learner.settings, launch.env
    constants = ZerothOrderSettings(learner.batch, learner._draws, s.length, s.radius)
    estimator = env.tensor(learner._shifts), env.tensor(learner._weights)
    stream = learner.noise.keys, learner.noise.position
    state = learner.actor.K, learner.gradient, learner.moment, learner.alive
    launch(zeroth_order, steps, constants, *estimator, *stream, *state)
    learner.noise.position += steps * learner.batch * learner._draws
    env.regret.fill_(np.nan)  # as `LinearEnv.simulate` does


def zeroth_order(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays,
    constants: ZerothOrderSettings,
    shifts: Array,
    weights: Array,
    keys: Array,
    position: int,
    gains: Array,
    gradients: Array,
    second_moments: Array,
    alives: Array,
) -> None:
    n, m, batch = size.n, size.m, constants.batch
    U, K, gradient = matrix(WIDTH, m, n), matrix(WIDTH, m, n), matrix(WIDTH, m, n)
    x, moment, first_moment = vector(WIDTH, n), matrix(WIDTH, n, n), matrix(WIDTH, n, n)
    scratch = matrix(WIDTH, n, n), vector(WIDTH, n), matrix(WIDTH, m, n)
    count = batch * constants.draws
    buffer, lane = np.empty((count // TILE + 3) * TILE), lanes_at(np.arange(float(WIDTH)), 0)

    for seed in range(seeds.first, seeds.first + seeds.size):
        for step in range(steps if alives[seed] else 0):
            tile, skip = divmod(position + step * count, TILE)
            fill_tiles(keys[seed], tile, buffer)
            dense.clear(gradient)
            dense.clear(first_moment)

            for start in range(skip, skip + batch, WIDTH):
                used = lane < skip + batch - start  # the other lanes run too, and are ignored
                for i in range(m):
                    for j in range(n):
                        U[i, j] = lanes_at(buffer, start + (n + i * n + j) * batch)
                scale = 1 / sqrt(dense.inner(U, U))
                noise = buffer[start + (n + m * n) * batch : skip + count]

                for side in range(len(shifts)):
                    shift = shifts[side] * constants.radius * scale
                    for j in range(n):
                        x[j] = lanes_at(buffer, start + j * batch)
                        for i in range(m):
                            K[i, j] = gains[seed, i, j] + shift * U[i, j]
                    cost = roll_out(plant, K, x, constants.length, noise, batch, moment, scratch)
                    _add(used, weights[side] * cost * scale, U, gradient)
                    if side == 0:
                        _add(used, 1.0, moment, first_moment)

            _add_lanes(gradient, gradients[seed])
            _add_lanes(first_moment, second_moments[seed])


@piece
def _add(used: Flag, scale: Number, M: Array, out: Array) -> None:
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[i, j] += where(used, scale * M[i, j], 0.0)


@piece
def _add_lanes(M: Array, out: Array) -> None:
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[i, j] += lane_sum(M[i, j])
