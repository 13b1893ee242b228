"""The twin of `DoubleLoop.step`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Sizes, matrix, piece, vector
from torchlqr.kernels import dense
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.double_loop import DoubleLoop


class Constants(NamedTuple):
    critic_step: float
    sigma: float
    primal_radius: float
    dual_radius: float


def fused_steps(learner: "DoubleLoop", launch: Launcher, steps: int) -> None:
    s = learner.settings
    constants = Constants(s.critic_step, s.sigma, s.primal_radius, s.dual_radius)
    t = learner.inner_steps - learner.steps_left
    state = learner.v, learner.w, learner.v_sum, learner.alpha_sum, learner.phi, learner.cost
    marks = learner.primal_ball.bound, learner.dual_ball.bound, learner.alive
    launch(double_loop, steps, constants, t, learner.actor.K, *state, *marks)
    launch.env.noise.position += steps * launch.size.d


def double_loop(
    size: Sizes,
    first_seed: int,
    end_seed: int,
    steps: int,
    plant: PlantArrays,
    constants: Constants,
    first_step: int,
    gains: Array,
    v: Array,
    w: Array,
    v_sum: Array,
    alpha_sum: Array,
    last_phi: Array,
    last_cost: Array,
    primal_bound: Array,
    dual_bound: Array,
    alive: Array,
) -> None:
    K, sigma, z = matrix(size.m, size.n), vector(size.m), vector(size.d)
    v2, w2, v2_sum = vector(size.p), vector(size.p), vector(size.p)
    phi, phi_next = vector(size.p), vector(size.p)
    sigma[:] = constants.sigma

    for seed in range(first_seed, end_seed):
        if not alive[seed]:
            continue
        simulator = open_simulator(size, plant, seed)
        dense.load_matrix(gains[seed], K)
        dense.load_vector(v[seed, 1:], v2)
        dense.load_vector(w[seed, 1:], w2)
        dense.load_vector(v_sum[seed, 1:], v2_sum)
        dense.load_vector(last_phi[seed], phi)
        v1, w1, cost = v[seed, 0], w[seed, 0], last_cost[seed]
        v1_sum, alpha_total = v_sum[seed, 0], alpha_sum[seed]

        for t in range(first_step, first_step + steps):
            cost_next = sample(simulator, K, sigma, z)
            dense.features(z, phi_next)
            if t > 0:
                alpha = constants.critic_step / np.sqrt(1.0 + t)
                surplus, dual = v1 - cost, dense.dot(phi, w2)
                delta = surplus
                for i in range(size.p):
                    delta += (phi[i] - phi_next[i]) * v2[i]
                v1 -= alpha * (w1 + dual)
                w1 += alpha * (surplus - w1)
                for i in range(size.p):
                    v2[i] -= alpha * dual * (phi[i] - phi_next[i])
                    w2[i] += alpha * (delta * phi[i] - w2[i])
                v1 = _project(v1, v2, constants.primal_radius, primal_bound[seed])
                w1 = _project(w1, w2, constants.dual_radius, dual_bound[seed])
                for i in range(size.p):
                    v2_sum[i] += alpha * v2[i]
                v1_sum += alpha * v1
                alpha_total += alpha
            dense.copy_vector(phi_next, phi)
            cost = cost_next

        dense.copy_vector(v2, v[seed, 1:])
        dense.copy_vector(w2, w[seed, 1:])
        dense.copy_vector(v2_sum, v_sum[seed, 1:])
        dense.copy_vector(phi, last_phi[seed])
        close_simulator(simulator, plant, seed)
        v[seed, 0], w[seed, 0], last_cost[seed] = v1, w1, cost
        v_sum[seed, 0], alpha_sum[seed] = v1_sum, alpha_total


@piece
def _project(head: float, rest: Array, radius: float, bound: Array) -> float:
    """Project [head, *rest] onto a ball, and return the new head."""
    squared = head * head + dense.dot(rest, rest)
    if squared > radius * radius:
        if not bound[0]:  # a write would take the cache line from the other threads
            bound[0] = True
        scale = radius / np.sqrt(squared)
        for i in range(len(rest)):
            rest[i] *= scale
        return head * scale
    return head
