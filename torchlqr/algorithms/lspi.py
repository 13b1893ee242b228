"""Least-squares policy iteration, as analysed by Krauth, Tu and Recht (2019)."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchlqr.algorithms.shared.blocks import BlockLearner, where_finite
from torchlqr.algorithms.shared.least_squares import definite
from torchlqr.modules import Critic
from torchlqr.settings import Count, Positive


class LSPI(BlockLearner):
    """Evaluates each gain by LSTD-Q on samples taken under K0, and then acts greedily.

    Only sums over the samples are kept. They do not depend on the gain that is evaluated, since
    phi(M x') is a linear function of svec(x'x'), with M = [I; -K].
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/lspi.yaml."""

        version: Literal[1, 2]
        iterations: Count
        sigma: Positive
        known_noise: bool

    divergence_advice = "Raise samples or algo.sigma, or use algo=certainty_equivalence."
    critic: Critic

    @classmethod
    def needs(cls, settings: Any) -> set[str]:
        return {"quadratic_excitation", *["noise_covariance"] * settings.known_noise}

    def depends_on_budget(self) -> bool:
        return self.settings.version == 2

    def setup(self) -> None:
        env, s = self.env, self.settings
        self.critic = self.new_critic()
        self._states = Critic(env.num_states, 0, device=env.device)  # for svec(x'x')
        p, q = self.critic.num_features, self._states.num_features
        self.require_memory(12 * p**2 + 6 * p * env.largest_block)
        self.epoch = self.budget // (s.iterations if s.version == 2 else 1)
        self.require_budget(2 * p * (s.iterations if s.version == 2 else 1))
        # With f = [phi; 1], the sums of f f', f svec(x'x')' and f c, side by side.
        self.sums = env.zeros(p + 1, p + 1 + q + 1, dtype=torch.float64)
        self.exploration = env.limit_exploration(env.zeros(env.num_inputs) + s.sigma)
        self.K0 = torch.zeros_like(self.actor.K)

    def start(self, K0: Tensor) -> None:
        super().start(K0)
        self.K0.copy_(K0)

    def step_samples(self) -> int:
        in_epochs = self.settings.version == 2
        end = (self.samples // self.epoch + 1) * self.epoch if in_epochs else self.budget
        return self.growing_block(10 if self.samples else 10 * self.sums.shape[1], end)

    def step(self) -> None:
        s, steps = self.settings, self.step_samples()
        z, cost, x_next, _ = self.collect(self.K0, self.exploration, steps)
        f = torch.cat([self.critic.features(z), torch.ones_like(z[..., :1])], -1)
        self.sums += f.mT @ torch.cat([f, self._states.features(x_next), cost[..., None]], -1)

        if s.version == 1 and self.time_to_fit(steps):
            K = self.K0.double()
            for _ in range(s.iterations):
                K = self.improve(K)
            # Too few samples are no failure yet: the gain in use is still K0.
            last = self.samples + steps == self.budget
            self.set_gain(K.to(self.env.dtype) if last else where_finite(K, self.actor.K))
        elif s.version == 2 and (self.samples + steps) % self.epoch == 0:
            self.set_gain(self.improve(self.actor.K.double()).to(self.env.dtype))
            self.sums.zero_()

    def improve(self, K: Tensor) -> Tensor:
        """One step of policy iteration."""
        n, p = self.env.num_states, self.critic.num_features
        q = self.evaluate(K)
        self.critic.weight.copy_(q)
        totals = self.critic.smat(self.sums[:, -1, :p]).diagonal(dim1=1, dim2=2)
        Omega = definite(self.critic.smat(q), totals.sqrt())
        return torch.linalg.solve_ex(Omega[:, n:, n:], Omega[:, n:, :n]).result

    def evaluate(self, K: Tensor) -> Tensor:
        """LSTD-Q: the estimate of svec(Omega_K), (seeds, features)."""
        p, q = self.critic.num_features, self._states.num_features
        ff, fx, fc = self.sums.tensor_split([p + 1, p + 1 + q], -1)
        identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
        M = torch.cat([identity.expand(len(K), -1, -1), -K], 1)[:, None]
        f_psi = self.critic.svec(M @ self._states.smat(fx) @ M.mT)
        lhs = torch.cat([ff[..., :p] - f_psi, ff[..., p:]], -1)  # the last unknown is J(K)
        if self.settings.known_noise:
            noise = self.critic.svec(M @ self.env.noise_covariance().double() @ M.mT)
            lhs, fc = lhs[:, :p, :p] + ff[:, :p, p:] * noise, fc[:, :p]
        scale = ff.diagonal(dim1=1, dim2=2)[:, : lhs.shape[1], None].rsqrt()
        return (scale * torch.linalg.solve_ex(scale * lhs * scale.mT, scale * fc).result)[:, :p, 0]
