"""The twin of `DoubleLoop.step`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Seeds, Sizes
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import PLAIN, some
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.local import load, matrix, number, store, vector
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.double_loop import DoubleLoop


class DoubleLoopSettings(NamedTuple):
    critic_step: float
    sigma: float
    primal_radius: float
    dual_radius: float


def fused_steps(learner: "DoubleLoop", launch: Launcher, steps: int) -> None:
    s = learner.settings
    constants = DoubleLoopSettings(s.critic_step, s.sigma, s.primal_radius, s.dual_radius)
    t = learner.inner_steps - learner.steps_left
    state = learner.v, learner.w, learner.v_sum, learner.alpha_sum, learner.phi, learner.cost
    marks = learner.primal_ball.bound, learner.dual_ball.bound, learner.alive
    launch(double_loop, steps, constants, t, learner.actor.K, *state, *marks, lone=True)
    launch.env.noise.position += steps * launch.size.d


def double_loop(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays,
    constants: DoubleLoopSettings,
    first_step: int,
    gains: Array,
    v: Array,
    w: Array,
    v_sum: Array,
    alpha_sum: Array,
    last_phi: Array,
    last_cost: Array,
    primal_bounds: Array,
    dual_bounds: Array,
    alives: Array,
) -> None:
    if not some(number(seeds, alives)):
        return
    m, p = size.m, size.p
    K, sigma, z = matrix(seeds, m, size.n), vector(PLAIN, m), vector(seeds, size.d)
    v2, w2, v2_sum = vector(seeds, p), vector(seeds, p), vector(seeds, p)
    phi, phi_next, drop = vector(seeds, p), vector(seeds, p), vector(seeds, p)
    for i in range(m):
        sigma[i] = constants.sigma
    load(seeds, gains, K)
    load(seeds, v[:, 1:], v2)
    load(seeds, w[:, 1:], w2)
    load(seeds, v_sum[:, 1:], v2_sum)
    load(seeds, last_phi, phi)
    v1, w1, v1_sum = number(seeds, v[:, 0]), number(seeds, w[:, 0]), number(seeds, v_sum[:, 0])
    cost, alpha_total = number(seeds, last_cost), number(seeds, alpha_sum)
    primal_bound, dual_bound = number(seeds, primal_bounds), number(seeds, dual_bounds)
    simulator = open_simulator(size, seeds, plant)

    for t in range(first_step, first_step + steps):
        cost_next = sample(simulator, K, sigma, z)
        dense.features(z, phi_next)
        if t > 0:
            alpha = constants.critic_step / np.sqrt(1.0 + t)
            for i in range(p):
                drop[i] = phi[i] - phi_next[i]
            surplus, dual = v1 - cost, dense.dot(phi, w2)
            delta = surplus + dense.dot(drop, v2)
            v1 -= alpha * (w1 + dual)
            w1 += alpha * (surplus - w1)
            for i in range(p):
                v2[i] -= alpha * dual * drop[i]
                w2[i] = (1 - alpha) * w2[i] + alpha * delta * phi[i]
            v1, outside = dense.project(v1, v2, constants.primal_radius)
            primal_bound |= outside
            w1, outside = dense.project(w1, w2, constants.dual_radius)
            dual_bound |= outside
            for i in range(p):
                v2_sum[i] += alpha * v2[i]
            v1_sum += alpha * v1
            alpha_total += alpha
        dense.copy_vector(phi_next, phi)
        cost = cost_next

    store(seeds, v1, v[:, 0])
    store(seeds, v2, v[:, 1:])
    store(seeds, w1, w[:, 0])
    store(seeds, w2, w[:, 1:])
    store(seeds, v1_sum, v_sum[:, 0])
    store(seeds, v2_sum, v_sum[:, 1:])
    store(seeds, alpha_total, alpha_sum)
    store(seeds, phi, last_phi)
    store(seeds, cost, last_cost)
    store(seeds, primal_bound, primal_bounds)
    store(seeds, dual_bound, dual_bounds)
    close_simulator(seeds, simulator, plant)
