"""Algorithm 3 of the paper: the double-loop natural actor-critic of Yang et al. (2019)."""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.projection import Ball
from torchlqr.kernels import double_loop as twin
from torchlqr.modules import Critic
from torchlqr.settings import Count, NonNegative, Positive


class DoubleLoop(Learner):
    """A gradient-TD critic in the inner loop, then one natural gradient step of the actor.

    The primal variable v = [v1, v2] and the dual w = [w1, w2] each hold a scalar, for the average
    cost, and then a vector over the features.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/double_loop.yaml."""

        inner_steps: Count | None
        updates: Count
        actor_step: NonNegative
        critic_step: Positive
        sigma: Positive
        carry_critic: Literal["last", "average", "none"]
        primal_radius: Positive
        dual_radius: Positive

    divergence_advice = "Raise algo.inner_steps, or lower algo.actor_step or algo.critic_step."
    fused_steps = twin.fused_steps
    critic: Critic

    def depends_on_budget(self) -> bool:
        return not self.settings.inner_steps

    def setup(self) -> None:
        env, s = self.env, self.settings
        self.sigma = s.sigma
        self.inner_steps = self.steps_left = max(s.inner_steps or self.budget // s.updates, 2)
        self.require_budget(self.inner_steps, "algo.inner_steps")
        self.critic, self.eta = self.new_critic(), env.zeros()  # the last inner loop's estimates
        features = self.critic.num_features
        self.v, self.w, self.v_sum = (env.zeros(1 + features) for _ in range(3))
        self.alpha_sum = env.zeros()
        self.phi, self.cost = env.zeros(features), env.zeros()  # of the sample before
        self.primal_ball, self.dual_ball = Ball(env, s.primal_radius), Ball(env, s.dual_radius)

    def step(self) -> None:
        """One inner step. Every right-hand side reads the values of step t - 1."""
        s, t = self.settings, self.inner_steps - self.steps_left
        z, cost_next, _, first = self.env.sample(self.actor.K, self.sigma)
        phi, phi_next, cost = self.phi, self.critic.features(z), self.cost
        self.phi, self.cost = phi_next, cost_next
        if t == 0:
            return  # the sample before came from the last policy
        alpha = (s.critic_step / math.sqrt(1 + t) * (~first).to(z.dtype))[:, None]
        (v1, v2), (w1, w2) = self.v.tensor_split([1], 1), self.w.tensor_split([1], 1)

        surplus = v1 - cost[:, None]
        delta = surplus + ((phi - phi_next) * v2).sum(1, keepdim=True)
        dual = (phi * w2).sum(1, keepdim=True)
        self.v -= alpha * torch.cat([w1 + dual, (phi - phi_next) * dual], 1)
        self.w += alpha * (torch.cat([surplus, delta * phi], 1) - self.w)
        self.primal_ball.project(self.v)
        self.dual_ball.project(self.w)
        self.v_sum += alpha * self.v
        self.alpha_sum += alpha[:, 0]

    def end_period(self) -> int:
        """The policy update, from the weighted average of the inner loop's critics."""
        average = self.v_sum / self.alpha_sum[:, None]
        self.eta = average[:, 0].clone()
        self.critic.weight.copy_(average[:, 1:])
        K = self.actor.K
        self.set_gain(K - self.settings.actor_step * self.critic.natural_gradient(K))
        if self.settings.carry_critic != "last":
            self.v = (
                average if self.settings.carry_critic == "average" else torch.zeros_like(self.v)
            )
            self.w.zero_()
        self.v_sum.zero_()
        self.alpha_sum.zero_()
        return self.inner_steps

    def notes(self) -> list[str]:
        notes = self.primal_ball.notes("primal_radius", self.alive)
        if self.dual_ball.bound.any():
            radius = self.settings.dual_radius
            notes.append(f"The projection onto algo.dual_radius={radius:g} damped the dual steps.")
        return notes
