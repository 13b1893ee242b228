"""Policy gradient with the model in hand (Fazel et al. 2018): a yardstick that draws no sample."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.linear import LinearEnv
from torchlqr.linalg import lyapunov
from torchlqr.settings import Count, Positive

HALVINGS = 12


class ExactGradient(Learner):
    """Plain, natural or Gauss-Newton steps. Its curves count iterations in place of samples."""

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/exact_gradient.yaml."""

        direction: Literal["plain", "natural", "gauss_newton"]
        actor_step: Positive | None
        iterations: Count

    draws_samples = False
    divergence_advice = "Lower algo.actor_step, or set it to null."
    env: LinearEnv

    @classmethod
    def needs(cls, settings: Settings) -> set[str]:
        return {"model", "noise_covariance"}

    def setup(self) -> None:
        self.budget = self.settings.iterations

    def step(self) -> None:
        (A, B, W), K, n = self.env.model(), self.actor.K, self.env.num_states
        P = self.value(K)
        curvature = W[n:, n:] + B.mT @ P @ B
        E = curvature @ K - B.mT @ P @ A - W[n:, :n]
        # `safe` is the step that the curvature allows.
        direction, safe = E, 1 / torch.linalg.matrix_norm(curvature, keepdim=True)
        if self.settings.direction == "gauss_newton":
            direction, safe = torch.linalg.solve_ex(curvature, E).result, torch.ones_like(safe)
        elif self.settings.direction == "plain":
            D = lyapunov(A - B @ K, self.env.noise_covariance(), stop_early=K.is_cpu)
            direction = 2 * E @ D
            safe = self.search(direction, safe / (2 * torch.linalg.matrix_norm(D, keepdim=True)))
        self.set_gain(K - (self.settings.actor_step or safe) * direction)

    def value(self, K: Tensor) -> Tensor:
        """P_K, which is NaN where K is unstable."""
        (A, B, W), n = self.env.model(), self.env.num_states
        cost = W[:n, :n] - W[:n, n:] @ K - K.mT @ W[n:, :n] + K.mT @ W[n:, n:] @ K
        return lyapunov((A - B @ K).mT, cost, stop_early=K.is_cpu)

    def search(self, direction: Tensor, guess: Tensor) -> Tensor:
        """The best power of two times `guess`. No fixed step is safe for the plain gradient."""
        steps = guess * 2 ** self.env.tensor(range(-HALVINGS, HALVINGS))[:, None, None, None]
        P = self.value(self.actor.K - steps * direction)
        cost = (P * self.env.noise_covariance()).sum((2, 3), keepdim=True)
        best = cost.nan_to_num(torch.inf).argmin(0, keepdim=True)
        return steps.gather(0, best)[0]
