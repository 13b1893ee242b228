"""The twin of `ZerothOrder.step`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Sizes, matrix, vector
from torchlqr.kernels.lanes import LANES, roll_out
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.simulator import PlantArrays
from torchlqr.linalg import Array
from torchlqr.noise import TILE, fill_tiles

if TYPE_CHECKING:
    from torchlqr.algorithms.zeroth_order import ZerothOrder


class Constants(NamedTuple):
    batch: int
    draws: int  # normal numbers for one direction
    length: int
    radius: float


def fused_steps(learner: "ZerothOrder", launch: Launcher, steps: int) -> None:
    s, env = learner.settings, launch.env
    constants = Constants(learner.batch, learner._draws, s.length, s.radius)
    estimator = env.tensor(learner._shifts), env.tensor(learner._weights)
    stream = learner.noise.keys, learner.noise.position
    state = learner.actor.K, learner.gradient, learner.moment, learner.alive
    launch(zeroth_order, steps, constants, *estimator, *stream, *state)
    learner.noise.position += steps * learner.batch * learner._draws
    env.regret.fill_(np.nan)  # as `LinearEnv.simulate` does


def zeroth_order(
    size: Sizes,
    first_seed: int,
    end_seed: int,
    steps: int,
    plant: PlantArrays,
    constants: Constants,
    shifts: Array,
    weights: Array,
    keys: Array,
    position: int,
    gains: Array,
    gradients: Array,
    second_moments: Array,
    alive: Array,
) -> None:
    n, batch = size.n, constants.batch
    U, K, x = matrix(size.mn, LANES), matrix(size.mn, LANES), matrix(n, LANES)
    moments, costs, norms = matrix(size.nn, LANES), vector(LANES), vector(LANES)
    count = batch * constants.draws
    buffer = np.empty((count // TILE + 2) * TILE)

    for seed in range(first_seed, end_seed):
        for step in range(steps if alive[seed] else 0):
            tile, skip = divmod(position + step * count, TILE)
            fill_tiles(keys[seed], tile, buffer)
            draws = buffer[skip : skip + count].reshape(constants.draws, batch)

            for start in range(0, batch, LANES):
                used = min(LANES, batch - start)  # the other lanes run too, and are ignored
                norms[:] = 0.0
                for entry in range(size.mn):
                    row = draws[n + entry, start:]
                    for lane in range(used):
                        U[entry, lane] = row[lane]
                        norms[lane] += row[lane] ** 2
                for lane in range(used):
                    norms[lane] = 1 / np.sqrt(norms[lane])
                for entry in range(size.mn):
                    for lane in range(LANES):
                        U[entry, lane] *= norms[lane]
                noise = draws[n + size.mn :, start : start + used]

                for side in range(len(shifts)):
                    shift = shifts[side] * constants.radius
                    for entry in range(size.mn):
                        centre = gains[seed, entry // n, entry % n]
                        for lane in range(LANES):
                            K[entry, lane] = centre + shift * U[entry, lane]
                    x[:] = 0.0
                    for i in range(n):
                        row = draws[i, start:]
                        for lane in range(used):
                            x[i, lane] = row[lane]
                    roll_out(size, plant, K, x, constants.length, noise, costs, moments)

                    for entry in range(size.mn):
                        total = 0.0
                        for lane in range(used):
                            total += costs[lane] * U[entry, lane]
                        gradients[seed, entry // n, entry % n] += weights[side] * total
                    for i in range(n if side == 0 else 0):
                        for j in range(n):
                            total = 0.0
                            for lane in range(used):
                                total += moments[max(i, j) * n + min(i, j), lane]
                            second_moments[seed, i, j] += total
