"""Algorithm 1 of Chen, Duan and Zhao (IJCAI 2024): the single-sample actor-critic."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.projection import Ball
from torchlqr.kernels import single_timescale as twin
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
    fused_steps, bind_update = twin.fused_steps, twin.bind_update
    critic: Critic
    eta: Tensor

    def depends_on_budget(self) -> bool:
        return self.settings.schedule == "horizon"

    def setup(self) -> None:
        self.sigma = self.settings.sigma
        self.critic = self.new_critic()
        self.eta = self.env.zeros()
        self.cost_ball = Ball(self.env, self.settings.cost_radius)
        self.critic_ball = Ball(self.env, self.settings.critic_radius)
        self.schedule = Schedule.of(self.settings, max(self.budget // self.step_samples(), 1))

    def step(self) -> None:
        """Lines 3 to 9. Each right-hand side reads the values of step t."""
        critic, K, omega, eta = self.critic, self.actor.K, self.critic.weight, self.eta
        alpha, beta, gamma = self.schedule.at(self.t)

        z, cost, x_next, _ = self.env.sample(K, self.sigma)  # lines 3 and 4
        z_next = explore(K, x_next, self.sigma, self.noise.take(self.env.num_inputs))  # line 5
        phi, phi_next = critic.features(z), critic.features(z_next)
        delta = cost - eta + torch.linalg.vecdot(phi_next - phi, omega)  # line 6
        E = critic.natural_gradient(K)  # from omega_t, before line 8 replaces it

        self.cost_ball.clip(eta.lerp_(cost, gamma))  # line 7
        self.critic_ball.project(omega.addcmul_(delta.unsqueeze(1), phi, value=beta))  # line 8
        self.set_gain(torch.sub(K, E, alpha=alpha))  # line 9

    def notes(self) -> list[str]:
        cost_notes = self.cost_ball.notes("cost_radius", self.alive)
        return cost_notes + self.critic_ball.notes("critic_radius", self.alive)


class Schedule(NamedTuple):
    """At step t a step size is its constant times (decay_offset + t)^-decay."""

    alpha: float
    beta: float
    gamma: float
    actor_decay: float
    critic_decay: float
    decay_offset: float

    @classmethod
    def of(cls, s: SingleTimescale.Settings, T: int) -> "Schedule":
        scale = 1 / math.sqrt(T) if s.schedule == "horizon" else 1.0
        decays = (s.actor_decay, s.critic_decay) if s.schedule == "decaying" else (0.0, 0.0)
        steps = scale * s.actor_step, scale * s.critic_step, scale * s.cost_step
        return cls(*steps, *decays, s.decay_offset)

    def at(self, t: int) -> tuple[float, float, float]:
        """alpha_t, beta_t and gamma_t."""
        age = self.decay_offset + t
        shrink = age**-self.critic_decay
        return self.alpha * age**-self.actor_decay, self.beta * shrink, self.gamma * shrink
