"""The twin of `algorithms/single_timescale.py`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchlqr.jit import Sizes, matrix, vector
from torchlqr.kernels import dense
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.simulator import (
    PlantArrays,
    act,
    close_simulator,
    open_simulator,
    open_stream,
    sample,
    take,
)
from torchlqr.kernels.stationary import (
    Covariance,
    close_covariance,
    covariance_arrays,
    draw_stationary,
    open_covariance,
)
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.single_timescale import SingleTimescale


class Constants(NamedTuple):
    """At step t a step size is its constant times (decay_offset + t)^-decay."""

    alpha: float
    beta: float
    gamma: float
    actor_decay: float
    critic_decay: float
    decay_offset: float
    sigma: float
    critic_radius: float
    cost_radius: float


def fused_steps(learner: "SingleTimescale", launch: Launcher, steps: int) -> None:
    env, s = launch.env, learner.settings
    stationary = env.sampler == "stationary"
    covariance = covariance_arrays(env, s.sigma) if stationary else None
    constants = Constants(*learner.schedule, s.sigma, s.critic_radius, s.cost_radius)
    inputs = covariance, env.samples_per_call, constants, learner.t, learner.noise.keys
    state = learner.actor.K, learner.critic.weight, learner.eta
    marks = learner.cost_ball.bound, learner.critic_ball.bound, learner.alive, learner.samples_alive
    launch(single_timescale, steps, *inputs, *state, *marks)
    env.noise.position += steps * (env.samples_per_call * launch.size.d)
    env.noise.position += steps * stationary * env.num_states
    learner.noise.position += steps * env.num_inputs


def single_timescale(
    size: Sizes,
    first_seed: int,
    end_seed: int,
    steps: int,
    plant: PlantArrays,
    covariances: Covariance | None,
    samples_per_step: int,
    constants: Constants,
    first_step: int,
    keys: Array,
    gains: Array,
    critics: Array,
    etas: Array,
    cost_bound: Array,
    critic_bound: Array,
    alive: Array,
    samples_alive: Array,
) -> None:
    K, E, sigma = matrix(size.m, size.n), matrix(size.m, size.n), vector(size.m)
    z, z_next, noise = vector(size.d), vector(size.d), vector(size.m)
    omega, phi, phi_next = vector(size.p), vector(size.p), vector(size.p)
    for i in range(size.m):
        sigma[i] = constants.sigma

    for seed in range(first_seed, end_seed):
        if not alive[seed]:
            continue
        simulator = open_simulator(size, plant, seed)
        reader = open_stream(keys[seed], first_step * size.m, size.m)
        dense.load_matrix(gains[seed], K)
        dense.load_vector(critics[seed], omega)
        eta = etas[seed]
        if covariances is not None:
            covariance = open_covariance(size, covariances, seed)

        for t in range(first_step, first_step + steps):
            alpha, beta, gamma = constants.alpha, constants.beta, constants.gamma
            if constants.actor_decay or constants.critic_decay:
                age = np.log(constants.decay_offset + t)
                alpha *= np.exp(-constants.actor_decay * age)
                shrink = np.exp(-constants.critic_decay * age)
                beta, gamma = beta * shrink, gamma * shrink

            if covariances is not None:
                draw_stationary(size, simulator, covariance, K)
            for _ in range(samples_per_step):
                cost = sample(simulator, K, sigma, z)
            take(reader, noise)
            act(K, sigma, simulator.x, noise, z_next)
            dense.features(z, phi)
            dense.features(z_next, phi_next)
            delta = cost - eta
            for i in range(size.p):
                delta += (phi_next[i] - phi[i]) * omega[i]

            dense.natural_gradient(omega, K, E)
            eta += gamma * (cost - eta)
            if abs(eta) > constants.cost_radius:
                eta, cost_bound[seed, 0] = np.sign(eta) * constants.cost_radius, True
            for i in range(size.p):
                omega[i] += beta * delta * phi[i]
            if dense.project(omega, constants.critic_radius):
                critic_bound[seed, 0] = True
            if not dense.descend(K, alpha, E):
                alive[seed] = False
                samples_alive[seed] += (t - first_step) * samples_per_step
                break

        dense.copy_matrix(K, gains[seed])
        dense.copy_vector(omega, critics[seed])
        close_simulator(simulator, plant, seed)
        etas[seed] = eta
        if covariances is not None:
            close_covariance(covariance, covariances, seed)
