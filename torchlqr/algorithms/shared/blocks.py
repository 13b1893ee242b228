"""The base of methods that learn from blocks of samples, each taken under one policy."""

import math

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.base import Transition
from torchlqr.kernels.rollout import fused_rollout

DEAD_INPUT = 1e4  # times the noise: an input that shows no effect by then is raised no further


class BlockLearner(Learner):
    """Both engines run the same `step`; the fused one compiles only the rollout inside it."""

    @classmethod
    def needs(cls, settings: object) -> set[str]:
        return set()  # recorded actions serve as well as chosen ones

    @classmethod
    def has_kernel(cls) -> bool:
        return True

    def prepare(self) -> None:
        if self._launch:
            self.collect(self.actor.K, 0.0, 0)
        elif "interaction" in self.env.offers:
            self.env.noise.prepare()

    def _take_steps(self, most: int) -> int:
        self.step()
        return 1

    def growing_block(self, smallest: int, end: int) -> int:
        """A block size that is a fifth of the samples so far, and stops at `end` samples."""
        size = max(smallest, min(self.samples // 5, self.env.largest_block))
        return max(min(size, end - self.samples), 1)

    def time_to_fit(self, steps: int) -> bool:
        """Whether a block of `steps` ends the run, or takes the count past a power of 1.2."""
        before, after = (math.log(max(self.samples + each, 1), 1.2) for each in (0, steps))
        return int(after) > int(before) or self.samples + steps == self.budget

    def collect(self, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
        """A rollout, in float64 whatever the run's type: least squares needs the digits."""
        env = self.env
        if self._launch is None:
            z, cost, x_next, first = env.rollout(K.to(env.dtype), sigma, steps)
            return Transition(z.double(), cost.double(), x_next.double(), first)
        return fused_rollout(self._launch, K, sigma, steps)


def above_the_noise(sigma: Tensor, B: Tensor, noise: Tensor) -> Tensor:
    """Exploration, raised where an input moves every state less than that state's noise does."""
    effect = (B.abs() / noise[..., None].clamp(min=1e-300)).amax(1) * sigma
    raised = sigma * (1 / effect).nan_to_num(1.0).clamp(1, 10)
    ceiling = DEAD_INPUT * noise.amax(1, keepdim=True).nan_to_num(1.0).clamp(min=1)
    return torch.minimum(raised, torch.maximum(ceiling, sigma)).to(sigma.dtype)


def where_finite(K: Tensor, otherwise: Tensor) -> Tensor:
    """For each seed K if it is finite, or else the other gain."""
    finite = torch.linalg.matrix_norm(K.to(otherwise.dtype), keepdim=True).isfinite()
    return torch.where(finite, K.to(otherwise.dtype), otherwise)
