"""Projection onto a ball, which must never bind in silence."""

import torch
from torch import Tensor

from torchlqr.algorithms.base import Learner


def project(v: Tensor, radius: float, bound: Tensor) -> None:
    """Scale each row of v into the ball, and mark in `bound`, (seeds, 1), where that moved it."""
    excess = torch.linalg.vector_norm(v, dim=-1, keepdim=True).div_(radius)
    bound.logical_or_(excess > 1)
    v.div_(excess.clamp_(min=1))


def binding_notes(learner: Learner, bound: Tensor, keys: tuple[str, ...]) -> list[str]:
    """A note for each radius in `keys` whose column of `bound` is marked for a running seed."""
    counts = (bound & learner.alive[:, None]).sum(0).tolist()
    return [
        f"The projection onto algo.{key}={getattr(learner.settings, key):g} was binding for "
        f"{count} of {len(bound)} seeds. That biases the result if the target lies outside: "
        f"raise algo.{key} unless it is intended."
        for key, count in zip(keys, counts, strict=True)
        if count
    ]
