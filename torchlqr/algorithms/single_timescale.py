"""Algorithm 1 of Chen, Duan and Zhao (IJCAI 2024): the single-sample actor-critic."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.projection import Ball
from torchlqr.kernels.launch import Launcher
from torchlqr.kernels.single_timescale import Constants, single_timescale
from torchlqr.kernels.stationary import covariance_arrays
from torchlqr.modules import Critic, explore
from torchlqr.settings import NonNegative, Positive


class SingleTimescale(Learner):
    """With decaying steps of two different exponents, this is the two-timescale method."""

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/single_timescale.yaml."""

        actor_step: NonNegative
        critic_step: Positive
        cost_step: Positive
        schedule: Literal["horizon", "constant", "decaying"]
        actor_decay: NonNegative
        critic_decay: NonNegative
        decay_offset: Positive
        sigma: Positive
        critic_radius: Positive
        cost_radius: Positive

    samplers = ("stationary", "burn_in", "trajectory")
    divergence_advice = (
        "Lower algo.critic_step and algo.actor_step (try a tenth), or use algo=preconditioned, "
        "which sets its own step sizes."
    )
    critic: Critic
    eta: Tensor

    def setup(self) -> None:
        self.sigma = self.settings.sigma
        self.critic = self.new_critic()
        self.eta = self.env.zeros()
        self.cost_ball = Ball(self.env, self.settings.cost_radius)
        self.critic_ball = Ball(self.env, self.settings.critic_radius)
        self._constants = _constants(self.settings, max(self.budget // self.step_samples(), 1))

    def step(self) -> None:
        """Lines 3 to 9. Each right-hand side reads the values of step t."""
        critic, K, omega, eta = self.critic, self.actor.K, self.critic.weight, self.eta
        alpha, beta, gamma = self.step_sizes()

        z, cost, x_next, _ = self.env.sample(K, self.sigma)  # lines 3 and 4
        z_next = explore(K, x_next, self.sigma, self.noise.take(self.env.num_inputs))  # line 5
        phi, phi_next = critic.features(z), critic.features(z_next)
        delta = cost - eta + torch.linalg.vecdot(phi_next - phi, omega)  # line 6
        E = critic.natural_gradient(K)  # from omega_t, before line 8 replaces it

        self.cost_ball.clip(eta.lerp_(cost, gamma))  # line 7
        self.critic_ball.project(omega.addcmul_(delta.unsqueeze(1), phi, value=beta))  # line 8
        self.set_gain(torch.sub(K, E, alpha=alpha))  # line 9

    def step_sizes(self) -> tuple[float, float, float]:
        """alpha_t, beta_t and gamma_t."""
        c = self._constants
        age = c.decay_offset + self.t
        shrink = age**-c.critic_decay
        return c.alpha * age**-c.actor_decay, c.beta * shrink, c.gamma * shrink

    def fused_steps(self, launch: Launcher, steps: int) -> None:
        env = launch.env
        stationary = env.sampler == "stationary"
        covariance = covariance_arrays(env, self.sigma) if stationary else None
        inputs = covariance, env.samples_per_call, self._constants, self.t, self.noise.keys
        state = (
            self.actor.K,
            self.critic.weight,
            self.eta,
            self.cost_ball.bound,
            self.critic_ball.bound,
        )
        launch(single_timescale, steps, *inputs, *state, self.alive, self.samples_alive)
        env.noise.position += steps * (env.samples_per_call * launch.size.d)
        env.noise.position += steps * stationary * env.num_states
        self.noise.position += steps * env.num_inputs

    def notes(self) -> list[str]:
        cost_notes = self.cost_ball.notes("cost_radius", self.alive)
        return cost_notes + self.critic_ball.notes("critic_radius", self.alive)


def _constants(s: SingleTimescale.Settings, T: int) -> Constants:
    scale = 1 / math.sqrt(T) if s.schedule == "horizon" else 1.0
    decays = (s.actor_decay, s.critic_decay) if s.schedule == "decaying" else (0.0, 0.0)
    steps = scale * s.actor_step, scale * s.critic_step, scale * s.cost_step
    return Constants(*steps, *decays, s.decay_offset, s.sigma, s.critic_radius, s.cost_radius)
