"""The twin of `Preconditioned.step`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torchlqr.jit import Seeds, Sizes
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import some, sqrt, where
from torchlqr.kernels.launch import Handed, Launcher, bind
from torchlqr.kernels.local import load, matrix, number, store, vector
from torchlqr.kernels.simulator import PlantArrays, close_simulator, open_simulator, sample
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.preconditioned import Preconditioned


def fused_steps(learner: "Preconditioned", launch: Launcher, steps: int) -> None:
    launch(preconditioned, steps, None, *_arguments(learner), learner.t)
    launch.env.noise.position += steps * launch.size.d


def bind_update(learner: "Preconditioned", handed: Handed) -> Callable[[int], None]:
    return bind(preconditioned, handed, *_arguments(learner))


def _arguments(learner: "Preconditioned") -> tuple[Any, ...]:
    safety, slowness = learner.safety, learner.slowness
    scales = learner.exploration, learner.S, learner.S_x, learner.H
    step_sizes = learner.alpha, learner.beta, learner.gamma_ratio
    state = learner.policy.K, learner.critic.weight, learner.eta
    sums = learner.moment, learner.cost_sum, slowness.lag_0, slowness.lag_1
    guard = safety.K0, safety.good_K, safety.limit, safety.resting, learner.alive
    return *scales, *step_sizes, *state, *sums, *guard, safety.ESCALATION


def preconditioned(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays | None,
    handed: Handed | None,
    sigmas: Array,
    all_S: Array,
    all_S_x: Array,
    all_H: Array,
    alphas: Array,
    betas: Array,
    gamma_ratios: Array,
    gains: Array,
    critics: Array,
    etas: Array,
    moments: Array,
    cost_sums: Array,
    lags_0: Array,
    lags_1: Array,
    first_gains: Array,
    good_gains: Array,
    limits: Array,
    restings: Array,
    alives: Array,
    escalation: float,
    first_step: int,
) -> None:
    if not some(number(seeds, alives)):
        return
    n, m, d = size.n, size.m, size.d
    K, K0, good_K = matrix(seeds, m, n), matrix(seeds, m, n), matrix(seeds, m, n)
    S, S_x, H = matrix(seeds, d, d), matrix(seeds, n, n), matrix(seeds, m, m)
    z, z_next, p, q = vector(seeds, d), vector(seeds, d), vector(seeds, d), vector(seeds, n)
    sigma, slope, v = vector(seeds, m), vector(seeds, m), vector(seeds, m)
    omega, svec_S, moment = vector(seeds, size.p), vector(seeds, size.p), matrix(seeds, n, n)
    lag_0, lag_1 = matrix(seeds, n, n), matrix(seeds, n, n)
    load(seeds, sigmas, sigma)
    load(seeds, all_S, S)
    load(seeds, all_S_x, S_x)
    load(seeds, all_H, H)
    load(seeds, gains, K)
    load(seeds, critics, omega)
    load(seeds, moments, moment)
    load(seeds, lags_0, lag_0)
    load(seeds, lags_1, lag_1)
    load(seeds, first_gains, K0)
    load(seeds, good_gains, good_K)
    eta, alpha, cost_sum = number(seeds, etas), number(seeds, alphas), number(seeds, cost_sums)
    limit, resting = number(seeds, limits), number(seeds, restings)
    beta, gamma_ratio = number(seeds, betas), number(seeds, gamma_ratios)
    dense.svec(S, svec_S)
    if plant is not None:
        simulator = open_simulator(size, seeds, plant)
        x_next = simulator.x
    if handed is not None:
        z, x_next, cost = handed.z, handed.x_next, handed.cost[0]

    for _ in range(first_step, first_step + steps):
        if plant is not None:
            cost = sample(simulator, K, sigma, z)
        alarm = cost > limit
        if some(alarm):
            dense.choose(alarm, good_K, K)
            dense.choose(alarm, K0, good_K)
            limit = where(alarm, escalation * limit, limit)
            resting |= alarm
        dense.add_outer(1.0, x_next, x_next, moment)
        cost_sum += cost
        dense.add_outer(1.0, z[:n], z[:n], lag_0)
        dense.add_outer(1.0, x_next, z[:n], lag_1)

        dense.copy_vector(x_next, z_next)
        for i in range(m):
            z_next[n + i] = -dense.row_dot(K, i, x_next)
        dense.input_slope(omega, z_next, slope)
        delta = cost - eta + dense.value(omega, z_next) - dense.value(omega, z)
        dense.matvec(S, z, p)
        length = dense.dot(p, z)
        move = where(resting, 0.0, beta * delta / (1 + beta * length * length))
        surplus = 0.0
        for i in range(m):
            deviations = p[n + i] * sigma[i]
            surplus += deviations * deviations - 1
        eta += move * (gamma_ratio - (1 - gamma_ratio) * surplus)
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
    store(seeds, lag_0, lags_0)
    store(seeds, lag_1, lags_1)
    store(seeds, eta, etas)
    store(seeds, cost_sum, cost_sums)
    store(seeds, good_K, good_gains)
    store(seeds, limit, limits)
    store(seeds, resting, restings)
    if plant is not None:
        close_simulator(seeds, simulator, plant)
