"""The twin of `algorithms/single_timescale.py`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchlqr.jit import Seeds, Sizes, routine, seldom
from torchlqr.kernels import dense
from torchlqr.kernels.lanes import PLAIN, some, where
from torchlqr.kernels.launch import Handed, Launcher, bind
from torchlqr.kernels.local import load, matrix, number, store, vector
from torchlqr.kernels.simulator import (
    PlantArrays,
    act,
    close_simulator,
    open_simulator,
    sample,
)
from torchlqr.kernels.stationary import (
    Covariance,
    close_sampler,
    covariance_arrays,
    draw_stationary,
    open_sampler,
)
from torchlqr.kernels.streams import open_stream, take
from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.algorithms.single_timescale import Schedule, SingleTimescale


class SingleTimescaleSettings(NamedTuple):
    sigma: float
    critic_radius: float
    cost_radius: float


def fused_steps(learner: "SingleTimescale", launch: Launcher, steps: int) -> None:
    env = launch.env
    stationary = env.sampler == "stationary"
    covariance = covariance_arrays(env, learner.settings.sigma) if stationary else None
    arguments = covariance, *_arguments(learner), learner.t
    launch(single_timescale, steps, None, *arguments, lone=True)
    env.noise.position += steps * (env.samples_per_call * launch.size.d)
    env.noise.position += steps * stationary * env.num_states
    learner.noise.position += steps * env.num_inputs


def bind_update(learner: "SingleTimescale", handed: Handed) -> Callable[[int], None]:
    return bind(single_timescale, handed, None, *_arguments(learner))


def _arguments(learner: "SingleTimescale") -> tuple[Any, ...]:
    s = learner.settings
    settings = SingleTimescaleSettings(s.sigma, s.critic_radius, s.cost_radius)
    inputs = learner.env.samples_per_call, learner.schedule, settings, learner.noise.keys
    state = learner.actor.K, learner.critic.weight, learner.eta
    marks = learner.cost_ball.bound, learner.critic_ball.bound, learner.alive, learner.samples_alive
    return *inputs, *state, *marks


def single_timescale(
    size: Sizes,
    seeds: Seeds,
    steps: int,
    plant: PlantArrays | None,
    handed: Handed | None,
    covariances: Covariance | None,
    samples_per_step: int,
    schedule: "Schedule",
    settings: SingleTimescaleSettings,
    keys: Array,
    gains: Array,
    critics: Array,
    etas: Array,
    cost_bounds: Array,
    critic_bounds: Array,
    alives: Array,
    samples_alive: Array,
    first_step: int,
) -> None:
    alive = number(seeds, alives)
    if not some(alive):
        return
    n, m, d, p = size.n, size.m, size.d, size.p
    K, E = matrix(seeds, m, n), matrix(seeds, m, n)
    sigma, noise = vector(PLAIN, m), vector(seeds, m)
    z, z_next, omega = vector(seeds, d), vector(seeds, d), vector(seeds, p)
    load(seeds, gains, K)
    load(seeds, critics, omega)
    eta, lifetime = number(seeds, etas), number(seeds, samples_alive)
    cost_bound, critic_bound = number(seeds, cost_bounds), number(seeds, critic_bounds)
    reader = open_stream(seeds, keys, first_step * m)
    if plant is not None:
        simulator = open_simulator(size, seeds, plant)
        x_next = simulator.x
        for i in range(m):
            sigma[i] = settings.sigma
    if handed is not None:
        z, x_next, cost, sigma = handed.z, handed.x_next, handed.cost[0], handed.sigma
    if covariances is not None:
        sampler = open_sampler(size, seeds, covariances)

    for t in range(first_step, first_step + steps):
        alpha, beta, gamma = schedule.alpha, schedule.beta, schedule.gamma
        if schedule.actor_decay or schedule.critic_decay:
            alpha, beta, gamma = _decayed(schedule, t)
        if covariances is not None:
            draw_stationary(sampler, simulator, K)
        if plant is not None:
            for _ in range(samples_per_step):
                cost = sample(simulator, K, sigma, z)
        take(reader, noise)
        act(K, sigma, x_next, noise, z_next)
        delta = cost - eta + dense.value(omega, z_next) - dense.value(omega, z)
        dense.natural_gradient(omega, K, E)

        eta += gamma * (cost - eta)
        outside = abs(eta) > settings.cost_radius
        eta = where(outside, where(eta > 0, settings.cost_radius, -settings.cost_radius), eta)
        cost_bound |= outside
        dense.add_features(beta * delta, z, omega)
        critic_bound |= dense.project(0.0, omega, settings.critic_radius)[1]
        for i in range(m):
            for j in range(n):
                E[i, j] = K[i, j] - alpha * E[i, j]
        survives = dense.set_gain(alive, E, K)
        if some(alive & ~survives):  # `Learner.advance` counts the samples of the others
            lifetime += where(alive & ~survives, (t - first_step) * samples_per_step, 0)
            alive = survives

    store(seeds, K, gains)
    store(seeds, omega, critics)
    store(seeds, eta, etas)
    store(seeds, cost_bound, cost_bounds)
    store(seeds, critic_bound, critic_bounds)
    store(seeds, alive, alives)
    store(seeds, lifetime, samples_alive)
    if plant is not None:
        close_simulator(seeds, simulator, plant)
    if covariances is not None:
        close_sampler(seeds, sampler, covariances)


@routine
def _decayed(c: "Schedule", t: int) -> tuple[float, float, float]:
    """The twin of `Schedule.at`."""
    seldom()
    age = np.log(c.decay_offset + t)
    shrink = np.exp(-c.critic_decay * age)
    return c.alpha * np.exp(-c.actor_decay * age), c.beta * shrink, c.gamma * shrink
