"""Algorithm 2 of the paper, and the estimators of Fazel et al. (2018) and Malik et al. (2019)."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.linear import LinearEnv
from torchlqr.kernels import zeroth_order as twin
from torchlqr.modules import matvec
from torchlqr.settings import Count, NonNegative, Positive

LARGEST_BATCH = 1024  # bounds the memory, and the wait for Ctrl-C

# An estimator is a weighted sum of costs F(K + shift * rU), times U / r. The second moment of the
# state comes from its first rollout. Each entry is (shifts, weights).
ESTIMATORS = {
    "forward": ((0.0, 1.0), (-1.0, 1.0)),
    "one_point": ((1.0,), (1.0,)),
    "two_point": ((1.0, -1.0), (0.5, -0.5)),
}


class ZerothOrder(Learner):
    """Policy gradient from the costs of perturbed gains. A step is a batch of directions U."""

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/zeroth_order.yaml."""

        rollouts: Count | None
        updates: Count
        length: Count
        radius: Positive
        actor_step: NonNegative
        estimator: Literal["forward", "one_point", "two_point"]
        natural: bool
        process_noise: bool

    divergence_advice = "Lower algo.actor_step or algo.radius, or raise algo.rollouts."
    fused_steps = twin.fused_steps
    env: LinearEnv

    @classmethod
    def needs(cls, settings: Settings) -> set[str]:
        return {"reset"}

    def depends_on_budget(self) -> bool:
        return not self.settings.rollouts

    def setup(self) -> None:
        s, n, m = self.settings, self.env.num_states, self.env.num_inputs
        self._shifts, weights = ESTIMATORS[s.estimator]
        # The paper's forward difference has no dimension factor.
        factor = (1 if s.estimator == "forward" else m * n) / s.radius
        self._weights = tuple(factor * weight for weight in weights)
        each = len(weights) * s.length
        self.rollouts = s.rollouts or max(self.budget // (s.updates * each), 1)
        self.require_budget(self.rollouts * each, "algo.rollouts")
        self._draws = n + m * n + s.process_noise * s.length * n  # for one direction
        largest = max(min(LARGEST_BATCH, 2**18 // self._draws), 1)
        self.batch = max(b for b in range(1, largest + 1) if self.rollouts % b == 0)
        self.steps_left = self.rollouts // self.batch
        self.gradient, self.moment = self.env.zeros(m, n), self.env.zeros(n, n)  # sums

    def step_samples(self) -> int:
        return self.batch * len(self._shifts) * self.settings.length

    def step(self) -> None:
        n, m = self.env.num_states, self.env.num_inputs
        draws = self.noise.take(self._draws * self.batch).unflatten(1, (-1, self.batch)).mT
        x0, U, noise = draws.tensor_split([n, n + m * n], -1)
        U = (U / torch.linalg.vector_norm(U, dim=-1, keepdim=True)).unflatten(-1, (m, n))
        for i, (shift, weight) in enumerate(zip(self._shifts, self._weights, strict=True)):
            K = self.actor.K[:, None] + shift * self.settings.radius * U
            cost, moment = self.roll_out(K, x0, noise)
            self.gradient += weight * (cost[..., None, None] * U).sum(1)
            if i == 0:
                self.moment += moment

    def roll_out(self, K: Tensor, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each rollout's cost, (seeds, batch), and the sum of all xx', (seeds, n, n)."""
        n = self.env.num_states
        total, moment = torch.zeros_like(x[..., 0]), torch.zeros_like(self.moment)
        for t in range(self.settings.length):
            moment += x.mT @ x
            w = noise[..., t * n : (t + 1) * n] if self.settings.process_noise else None
            cost, x = self.env.simulate(torch.cat([x, -matvec(K, x)], -1), w)
            total += cost
        return total, moment

    def end_period(self) -> int:
        """The policy update."""
        if self.settings.natural:
            direction = torch.linalg.solve_ex(self.moment, self.gradient, left=False).result
        else:
            direction = self.gradient / self.rollouts
        self.set_gain(self.actor.K - self.settings.actor_step * direction)
        self.gradient.zero_()
        self.moment.zero_()
        return self.rollouts // self.batch
