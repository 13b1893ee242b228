"""The twin of `Preconditioned.step`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Sizes, matrix, vector
from torchlqr.kernels import dense
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.preconditioned import Preconditioned

ESCALATION = 1e4  # an alarm raises the limit by this much: room for the transient that follows


class SafetyArrays(NamedTuple):
    """What `Safety.watch` reads and changes."""

    K0: Array
    good_K: Array
    limit: Array
    resting: Array


def fused_steps(learner: "Preconditioned", launch: Launcher, steps: int) -> None:
    scales = learner.exploration, learner.S, learner.S_x, learner.H, learner.alpha, learner.beta
    state = learner.policy.K, learner.critic.weight, learner.eta, learner.moment, learner.cost_sum
    launch(preconditioned, steps, *scales, *state, learner.safety.arrays(), learner.alive)
    launch.env.noise.position += steps * launch.size.d


def preconditioned(
    size: Sizes,
    first_seed: int,
    end_seed: int,
    steps: int,
    plant: PlantArrays,
    sigmas: Array,
    all_S: Array,
    all_S_x: Array,
    all_H: Array,
    alphas: Array,
    beta: float,
    gains: Array,
    critics: Array,
    etas: Array,
    moments: Array,
    cost_sums: Array,
    safety: SafetyArrays,
    alive: Array,
) -> None:
    n, m = size.n, size.m
    K, moment = matrix(m, n), matrix(n, n)
    S, S_x, H = matrix(size.d, size.d), matrix(n, n), matrix(m, m)
    z, z_next, p, q = vector(size.d), vector(size.d), vector(size.d), vector(n)
    sigma, slope, v = vector(m), vector(m), vector(m)
    omega, svec_S, phi, phi_next = vector(size.p), vector(size.p), vector(size.p), vector(size.p)

    for seed in range(first_seed, end_seed):
        if not alive[seed]:
            continue
        simulator = open_simulator(size, plant, seed)
        x_next = simulator.x
        dense.load_vector(sigmas[seed], sigma)
        dense.load_matrix(all_S[seed], S)
        dense.load_matrix(all_S_x[seed], S_x)
        dense.load_matrix(all_H[seed], H)
        dense.load_matrix(gains[seed], K)
        dense.load_vector(critics[seed], omega)
        dense.load_matrix(moments[seed], moment)
        dense.svec(S, svec_S)
        eta, alpha, cost_sum = etas[seed], alphas[seed], cost_sums[seed]

        for _ in range(steps):
            cost = sample(simulator, K, sigma, z)
            if cost > safety.limit[seed]:
                dense.load_matrix(safety.good_K[seed], K)
                dense.copy_matrix(safety.K0[seed], safety.good_K[seed])
                safety.limit[seed] *= ESCALATION
                safety.resting[seed] = True
            dense.add_outer(1.0, x_next, x_next, moment)
            cost_sum += cost
            if safety.resting[seed]:
                continue

            dense.copy_vector(x_next, z_next)
            for i in range(m):
                z_next[n + i] = -dense.row_dot(K, i, x_next)
            dense.input_slope(omega, z_next, slope)
            dense.features(z, phi)
            dense.features(z_next, phi_next)
            delta = cost - eta
            for i in range(size.p):
                delta += (phi_next[i] - phi[i]) * omega[i]
            dense.matvec(S, z, p)
            move = beta * delta / (1 + beta * dense.dot(p, z) ** 2)
            eta += move
            dense.features(p, phi)
            for i in range(size.p):
                omega[i] += move * (phi[i] - svec_S[i])

            dense.matvec(H, slope, v)
            dense.matvec(S_x, x_next, q)
            squares = 0.0
            for i in range(m):
                squares += (v[i] / sigma[i]) ** 2
            shrink = np.sqrt(max(squares / m, 1.0)) * (1 + alpha * dense.dot(q, x_next))
            dense.add_outer(alpha / shrink, v, q, K)

        dense.copy_matrix(K, gains[seed])
        dense.copy_vector(omega, critics[seed])
        dense.copy_matrix(moment, moments[seed])
        close_simulator(simulator, plant, seed)
        etas[seed], cost_sums[seed] = eta, cost_sum
