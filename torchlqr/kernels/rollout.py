"""The twin of `Env.rollout`, for methods that learn from blocks of samples."""

import torch
from torch import Tensor

from torchlqr.envs.base import Transition
from torchlqr.jit import Seeds, Sizes
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.local import load, matrix, store, vector
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array


def fused_rollout(launch: Launcher, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
    env, size = launch.env, launch.size
    out = env.zeros(steps, size.d), env.zeros(steps), env.zeros(steps, size.n)
    launch(rollout, steps, K.contiguous(), env.zeros(size.m) + sigma, *out)
    env.noise.position += steps * size.d
    first = env.zeros(steps, dtype=torch.bool)
    if steps:
        first[:, 0], env.first = env.first, torch.zeros_like(env.first)
    return Transition(*out, first)


def rollout(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays,
    gains: Array,
    sigmas: Array,
    pairs: Array,
    costs: Array,
    next_states: Array,
) -> None:
    simulator = open_simulator(size, seeds, plant)
    K, sigma, z = matrix(seeds, size.m, size.n), vector(seeds, size.m), vector(seeds, size.d)
    load(seeds, gains, K)
    load(seeds, sigmas, sigma)
    for t in range(steps):
        store(seeds, sample(simulator, K, sigma, z), costs[:, t])
        store(seeds, z, pairs[:, t])
        store(seeds, simulator.x, next_states[:, t])
    close_simulator(seeds, simulator, plant)
