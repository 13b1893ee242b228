"""A single-sample, single-timescale actor-critic that takes all its scales from the data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.safety import Safety
from torchlqr.kernels import preconditioned as twin
from torchlqr.modules import Actor, Critic, matvec
from torchlqr.settings import Count, Positive

PERIOD = 2.0  # in units of 1 / beta, the time that the critic needs to react
DECAY_START = 200  # the steps begin to shrink after this many times d^2 samples
CURVATURE_FLOOR = 0.05  # times the largest eigenvalue of Omega_22, in units of the exploration


class Preconditioned(Learner):
    """Algorithm 1 in coordinates where [x; u] is white, along one trajectory.

    A step costs O(d^2) for d = n + m. The scales are refreshed after each period of at least d^2
    steps. `policy` is the gain in use; `actor`, the answer, is its average over time.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/preconditioned.yaml."""

        critic_step: Positive
        actor_ratio: Positive
        exploration: Positive
        warm_up: Count

    divergence_advice = "Lower algo.actor_ratio, or use algo=certainty_equivalence."
    fused_steps = twin.fused_steps
    critic: Critic
    eta: Tensor

    def setup(self) -> None:
        env, n, m = self.env, self.env.num_states, self.env.num_inputs
        self.policy, self.critic, self.eta = Actor(self.actor.K), self.new_critic(), env.zeros()
        self.safety = Safety(self.policy.K, self.critic.weight, self.eta)
        self.exploration = env.limit_exploration(env.zeros(m) + 1)
        self.covariance = env.zeros(n, n)  # of the state
        self.S = env.zeros(n + m, n + m)  # the inverse covariance of z = [x; u]
        self.S_x, self.H = env.zeros(n, n), env.zeros(m, m)  # that of x, and Omega_22^-1
        self.moment, self.cost_sum = env.zeros(n, n), env.zeros()  # over this period
        self.alpha, self.beta = env.zeros(), 0.0  # the first period only measures
        self.periods = 0
        self.period = self.steps_left = self.period_length()

    def start(self, K0: Tensor) -> None:
        super().start(K0)
        self.policy.K.copy_(K0)
        self.safety.start(K0)

    def step(self) -> None:
        critic, omega, K, n = self.critic, self.critic.weight, self.policy.K, self.env.num_states
        z, cost, x_next, _ = self.env.sample(K, self.exploration)
        learning = ~self.safety.watch(cost)
        self.moment.addcmul_(x_next[:, None], x_next[..., None])
        self.cost_sum.add_(cost)

        z_next = torch.cat([x_next, self.policy(x_next)], -1)  # without exploration
        slope = matvec(critic.smat(omega), z_next)
        delta = cost - self.eta + (z_next * slope).sum(1) - (critic.features(z) * omega).sum(1)
        p = matvec(self.S, z)
        move = self.beta * delta * learning / (1 + self.beta * (p * z).sum(1) ** 2)
        self.eta.add_(move)
        omega.addcmul_(move[:, None], critic.features(p) - critic.svec(self.S))

        # One sample of the Gauss-Newton direction. It counts as at most one exploration deviation.
        v, q = matvec(self.H, slope[:, n:]), matvec(self.S_x, x_next)
        size = ((v / self.exploration) ** 2).mean(1).clamp(min=1).sqrt()
        alpha = learning * self.alpha / (size * (1 + self.alpha * (q * x_next).sum(1)))
        K.addcmul_((alpha[:, None] * v)[..., None], q[:, None])

    def end_period(self) -> int:
        s, K = self.settings, self.policy.K
        self.periods += 1
        warming = self.periods <= s.warm_up
        good = self.safety.review(self.cost_sum / self.period, armed=not warming)
        share = good.to(K.dtype)[:, None, None]
        recent = torch.where(share > 0, self.moment / self.period, 0.0)
        self.covariance.lerp_(recent, share / min(self.periods, 2 if warming else 4))
        if warming and self.periods > 1:
            self.set_exploration()
        if not warming:  # weights that grow with t^2 forget the early gains
            weight = share * (1 - (1 - self.period / self.t) ** 3)
            self.set_gain(self.actor.K.lerp(K, weight))
        self.alive &= self.cost_sum.isfinite()
        self.refresh_scales()

        self.beta = self.critic_step()
        self.alpha = (self.periods >= s.warm_up) * s.actor_ratio * self.beta * self.safety.caution
        self.moment.zero_()
        self.cost_sum.zero_()
        self.period = self.period_length()
        return self.period

    def critic_step(self) -> float:
        d = self.env.num_states + self.env.num_inputs
        return self.settings.critic_step / d**2 / math.sqrt(1 + self.t / (DECAY_START * d**2))

    def period_length(self) -> int:
        d = self.env.num_states + self.env.num_inputs
        return max(int(PERIOD / self.critic_step()), d**2, 100)

    def curvature(self) -> Tensor:
        """Omega_22 in units of the exploration noise."""
        n, sigma = self.env.num_states, self.exploration
        return self.critic.smat(self.critic.weight)[:, n:, n:] * sigma[:, None] * sigma[..., None]

    def set_exploration(self) -> None:
        """Move each input's noise towards its share of `exploration` times the cost without it."""
        wanted = self.settings.exploration * self.eta[:, None] / self.env.num_inputs
        spent = self.curvature().diagonal(dim1=1, dim2=2)
        ratio = (wanted.clamp(min=0) / spent.clamp(min=0)).nan_to_num(1.0)
        self.exploration = self.env.limit_exploration(
            self.exploration * ratio.clamp(1 / 16, 16) ** 0.25
        )

    def refresh_scales(self) -> None:
        K, sigma = self.policy.K, self.exploration
        variances = self.covariance.diagonal(dim1=1, dim2=2)
        ridge = torch.where(variances > 0, 10 * torch.finfo(K.dtype).eps * variances, 1.0)
        self.S_x = torch.linalg.inv_ex(self.covariance + ridge.diag_embed()).inverse.contiguous()
        # The noise (u + Kx) / sigma is white and independent of x.
        whiten = torch.cat([K / sigma[..., None], (1 / sigma).diag_embed()], -1)
        self.S = whiten.mT @ whiten
        self.S[:, : K.shape[2], : K.shape[2]] += self.S_x

        values, vectors = torch.linalg.eigh(self.curvature().nan_to_num(0.0, 0.0, 0.0))
        floor = CURVATURE_FLOOR * values.abs().amax(1, keepdim=True)
        vectors = vectors * sigma[..., None]
        self.H = ((vectors / torch.maximum(values, floor)[:, None]) @ vectors.mT).nan_to_num(
            0, 0, 0
        )

    def notes(self) -> list[str]:
        notes = []
        if self.periods <= self.settings.warm_up:
            notes.append("The run ended during the warm-up, so K is still K0. Raise samples.")
        if count := int((self.safety.fallbacks > 0).sum()):
            notes.append(f"{count} seeds fell back to an earlier gain and went on more carefully.")
        return notes
