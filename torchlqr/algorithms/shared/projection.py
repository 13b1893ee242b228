"""Projection onto a ball, which must never bind in silence."""

import torch
from torch import Tensor

from torchlqr.envs.base import Env
from torchlqr.state import Stateful


class Ball(Stateful):
    """A ball around zero. `bound`, (seeds, 1), marks the seeds that were ever projected onto it."""

    def __init__(self, env: Env, radius: float) -> None:
        self.radius, self._radius = radius, env.tensor(radius)
        self.bound = env.zeros(1, dtype=torch.bool)
        self._bound_flat = self.bound.view(-1)

    def project(self, v: Tensor) -> None:
        """Scale each row of v, (seeds, size), into the ball."""
        norm = torch.linalg.vector_norm(v, dim=1, keepdim=True)
        self.bound.logical_or_(norm > self._radius)
        v.mul_(self._radius.div(norm.maximum(self._radius)))

    def clip(self, value: Tensor) -> None:
        """The same for one number for each seed."""
        self._bound_flat.logical_or_(value.abs() > self._radius)
        value.clamp_(-self.radius, self.radius)

    def notes(self, key: str, alive: Tensor) -> list[str]:
        """A note if the setting `key` was binding for a seed that is still running."""
        count = int((self._bound_flat & alive).sum())
        return [
            f"The projection onto algo.{key}={self.radius:g} was binding for {count} of "
            f"{len(alive)} seeds. That biases the result if the target lies outside: raise "
            f"algo.{key} unless it is intended."
        ] * (count > 0)
