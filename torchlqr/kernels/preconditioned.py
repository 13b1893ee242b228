"""The twin of `Preconditioned.step`."""

from typing import TYPE_CHECKING, NamedTuple

from torchlqr.jit import Seeds, Sizes
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import some, sqrt, where
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.local import load, matrix, number, store, vector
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
    seeds: Seeds,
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
    alives: Array,
) -> None:
    if not some(number(seeds, alives)):
        return
    n, m, d = size.n, size.m, size.d
    K, K0, good_K = matrix(seeds, m, n), matrix(seeds, m, n), matrix(seeds, m, n)
    S, S_x, H = matrix(seeds, d, d), matrix(seeds, n, n), matrix(seeds, m, m)
    z, z_next, p, q = vector(seeds, d), vector(seeds, d), vector(seeds, d), vector(seeds, n)
    sigma, slope, v = vector(seeds, m), vector(seeds, m), vector(seeds, m)
    omega, svec_S, moment = vector(seeds, size.p), vector(seeds, size.p), matrix(seeds, n, n)
    load(seeds, sigmas, sigma)
    load(seeds, all_S, S)
    load(seeds, all_S_x, S_x)
    load(seeds, all_H, H)
    load(seeds, gains, K)
    load(seeds, critics, omega)
    load(seeds, moments, moment)
    load(seeds, safety.K0, K0)
    load(seeds, safety.good_K, good_K)
    eta, alpha, cost_sum = number(seeds, etas), number(seeds, alphas), number(seeds, cost_sums)
    limit, resting = number(seeds, safety.limit), number(seeds, safety.resting)
    dense.svec(S, svec_S)
    simulator = open_simulator(size, seeds, plant)
    x_next = simulator.x

    for _ in range(steps):
        cost = sample(simulator, K, sigma, z)
        alarm = cost > limit
        if some(alarm):
            dense.choose(alarm, good_K, K)
            dense.choose(alarm, K0, good_K)
            limit = where(alarm, ESCALATION * limit, limit)
            resting |= alarm
        dense.add_outer(1.0, x_next, x_next, moment)
        cost_sum += cost

        dense.copy_vector(x_next, z_next)
        for i in range(m):
            z_next[n + i] = -dense.row_dot(K, i, x_next)
        dense.input_slope(omega, z_next, slope)
        delta = cost - eta + dense.value(omega, z_next) - dense.value(omega, z)
        dense.matvec(S, z, p)
        length = dense.dot(p, z)
        move = where(resting, 0.0, beta * delta / (1 + beta * length * length))
        eta += move
        dense.add_features(move, p, omega)
        for i in range(size.p):
            omega[i] -= move * svec_S[i]

        dense.matvec(H, slope, v)
        dense.matvec(S_x, x_next, q)
        squares = 0.0
        for i in range(m):
            deviations = v[i] / sigma[i]
            squares += deviations * deviations / m
        shrink = sqrt(where(squares > 1, squares, 1.0)) * (1 + alpha * dense.dot(q, x_next))
        dense.add_outer(where(resting, 0.0, alpha / shrink), v, q, K)

    store(seeds, K, gains)
    store(seeds, omega, critics)
    store(seeds, moment, moments)
    store(seeds, eta, etas)
    store(seeds, cost_sum, cost_sums)
    store(seeds, good_K, safety.good_K)
    store(seeds, limit, safety.limit)
    store(seeds, resting, safety.resting)
    close_simulator(seeds, simulator, plant)
