"""The single-timescale, multi-sample actor-critic of Zhou and Lu (JMLR 2023)."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.linear import LinearEnv
from torchlqr.modules import Critic
from torchlqr.settings import Count, NonNegative, Positive

Several = Annotated[int, lambda value: value >= 2, "a whole number, 2 or more"]


class LSTDActorCritic(Learner):
    """The critic descends the squared Bellman residual, from many next states of each sample."""

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/lstd_actor_critic.yaml."""

        chains: Count
        chain_length: Count
        next_samples: Several
        actor_step: NonNegative
        critic_step: Positive
        least_horizon: Count
        early_boost: Positive
        sigma: Positive

    divergence_advice = "Lower algo.critic_step and algo.actor_step, or use algo=preconditioned."
    env: LinearEnv
    critic: Critic

    @classmethod
    def needs(cls, settings: Settings) -> set[str]:
        return {"reset"}

    def setup(self) -> None:
        s, d = self.settings, self.env.num_states + self.env.num_inputs
        self.require_budget(self.step_samples(), "algo.chains")
        self.require_memory(8 * s.chains * s.next_samples * d)
        self.sigma, self.critic = s.sigma, self.new_critic()

    def step_samples(self) -> int:
        return self.settings.chains * (self.settings.chain_length + self.settings.next_samples)

    def step(self) -> None:
        s, K = self.settings, self.actor.K
        T = self.budget // self.step_samples()
        scale = (s.early_boost if self.t < T / 2 else 1) / max(T, s.least_horizon)
        gradient, E = self.critic_gradient(), self.critic.natural_gradient(K)
        self.critic.weight.sub_(gradient, alpha=scale * s.critic_step)
        self.set_gain(K - scale * s.actor_step * E)

    def critic_gradient(self) -> Tensor:
        """An unbiased estimate of the gradient of half the squared residual, (seeds, features)."""
        s, N1 = self.settings, self.settings.next_samples
        z = self.act(self.env.zeros(s.chains, self.env.num_states))
        for _ in range(s.chain_length):
            z = self.transition(z)[1]
        z = z.repeat_interleave(N1, 1)
        cost, z_next = self.transition(z)

        # With psi_j = z'_j z'_j' - zz' and a_j = <psi_j, W>, the estimate is sum_j weight_j psi_j.
        W = self.critic.smat(self.critic.weight)
        a = ((z_next @ W * z_next).sum(-1) - (z @ W * z).sum(-1)).unflatten(1, (-1, N1))
        spread = (a - a.mean(-1, keepdim=True)).flatten(1)
        weight = ((cost + a.flatten(1)) / N1 - spread / (N1 - 1))[..., None] / s.chains
        return self.critic.svec(z_next.mT @ (weight * z_next) - z.mT @ (weight * z))

    def transition(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The costs of the pairs z, (seeds, count, n + m), and the pairs that follow them."""
        cost, x_next = self.env.simulate(z, self.draw(z.shape[1], self.env.num_states))
        return cost, self.act(x_next)

    def act(self, x: Tensor) -> Tensor:
        u = self.sigma * self.draw(x.shape[1], self.env.num_inputs) - x @ self.actor.K.mT
        return torch.cat([x, u], -1)

    def draw(self, count: int, width: int) -> Tensor:
        return self.noise.take(count * width).unflatten(1, (count, width))
