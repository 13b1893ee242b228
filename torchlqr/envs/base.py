"""What a learner may ask of its environment."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlqr.noise import ENV_STREAM, Noise
from torchlqr.state import Stateful

# What some environments offer beyond `sample`, and some learners need.
CAPABILITIES = {
    "interaction": "to choose the actions itself",
    "reset": "a simulator that can be put in any state",
    "noise_covariance": "the covariance of the process noise",
    "quadratic_excitation": "inputs that take more than two values",
    "weights": "the cost's weights",
    "model": "the plant's matrices",
}


class Transition(NamedTuple):
    """One sample for each seed. A rollout has a time dimension after the seeds."""

    z: Tensor  # (seeds, n + m): the state, then the action as it was really applied
    cost: Tensor  # (seeds,)
    x_next: Tensor  # (seeds, n)
    first: Tensor  # (seeds,), bool: the state does not follow from the sample before


class Env(Stateful, ABC):
    """A source of samples, with one independent copy for each seed."""

    kind: ClassVar[str]  # for messages
    offers: frozenset[str]  # keys of CAPABILITIES
    samplers: ClassVar[tuple[str, ...]] = ("trajectory",)
    largest_block: ClassVar[int] = 1024  # of a rollout: bounds memory and the wait for Ctrl-C
    total_cost: Tensor | None = None  # of all samples so far, (seeds,), where no oracle tells more

    def __init__(
        self,
        num_states: int,
        num_inputs: int,
        seeds: Sequence[int],
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.num_states, self.num_inputs = num_states, num_inputs
        self.seeds, self.device, self.dtype = list(seeds), device, dtype
        self.noise = Noise(seeds, ENV_STREAM, device, dtype)
        self.samples_per_call = 1  # transitions that one call of `sample` uses up

    @abstractmethod
    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        """Act once with u = -Kx + sigma * noise. K is (seeds, m, n); sigma may be (seeds, m)."""

    @abstractmethod
    def restart(self, which: Tensor) -> None:
        """Begin a new episode for the seeds marked in `which`, (seeds,) bool."""

    def rollout(self, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
        """`steps` samples under one policy, each field (seeds, steps, ...)."""
        samples = [self.sample(K, sigma) for _ in range(steps)]
        return Transition(*(torch.stack(field, 1) for field in zip(*samples, strict=True)))

    def limit_exploration(self, sigma: Tensor) -> Tensor:
        """`sigma`, (seeds, m), reduced to what the plant leaves room for."""
        return sigma

    def weights(self) -> Tensor:
        """The "weights" capability: W = [[Q, N], [N', R]]."""
        raise NotImplementedError

    def noise_covariance(self) -> Tensor:
        """The "noise_covariance" capability: D0."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what the environment holds."""

    def zeros(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Zeros of shape (seeds, *shape) on the environment's device."""
        return torch.zeros(len(self.seeds), *shape, device=self.device, dtype=dtype or self.dtype)

    def tensor(self, values: object) -> Tensor:
        """A copy of an array on the environment's device."""
        return torch.tensor(values, device=self.device, dtype=self.dtype)
