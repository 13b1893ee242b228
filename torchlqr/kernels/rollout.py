"""The twin of `Env.rollout`, for methods that learn from blocks of samples."""

from torchlqr.jit import Sizes, matrix, vector
from torchlqr.kernels import dense
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array


def rollout(
    size: Sizes,
    first_seed: int,
    end_seed: int,
    steps: int,
    plant: PlantArrays,
    gains: Array,
    sigmas: Array,
    pairs: Array,
    costs: Array,
    next_states: Array,
) -> None:
    K, sigma, z = matrix(size.m, size.n), vector(size.m), vector(size.d)
    for seed in range(first_seed, end_seed):
        simulator = open_simulator(size, plant, seed)
        dense.load_matrix(gains[seed], K)
        dense.load_vector(sigmas[seed], sigma)
        for t in range(steps):
            costs[seed, t] = sample(simulator, K, sigma, z)
            dense.copy_vector(z, pairs[seed, t])
            dense.copy_vector(simulator.x, next_states[seed, t])
        close_simulator(simulator, plant, seed)
