"""A recorded log as an environment: it replays its transitions, whatever the learner's gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlqr.envs.base import Env, Transition
from torchlqr.identification.excitation import excites_quadratics
from torchlqr.linalg import Array
from torchlqr.readers.logs import Recording


class Dataset(NamedTuple):
    """A log's transitions. `W` is the cost matrix if the user gave one."""

    recording: Recording
    W: Array | None

    def costs(self) -> Array:
        z, recorded = self.recording.z, self.recording.cost
        return np.asarray(recorded) if self.W is None else (z @ self.W * z).sum(1)


class RecordedEnv(Env):
    """Each transition is given once, in order, to every seed."""

    kind = "this log"
    largest_block = 16384
    total_cost: Tensor

    def __init__(
        self, data: Dataset, seeds: Sequence[int], device: torch.device, dtype: torch.dtype
    ) -> None:
        recording, n = data.recording, data.recording.x_next.shape[1]
        super().__init__(n, recording.z.shape[1] - n, seeds, device, dtype)
        self._W = None if data.W is None else self.tensor(data.W)
        self.offers = frozenset(
            ["weights"] * (data.W is not None)
            + ["quadratic_excitation"] * excites_quadratics(recording.z, n)
        )
        numbers = map(self.tensor, (recording.z, data.costs(), recording.x_next))
        self._rows = (*numbers, torch.tensor(recording.first, device=device))
        self.row = 0
        self.total_cost = self.zeros()

    def rollout(self, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
        rows = [each[self.row : self.row + steps] for each in self._rows]
        self.row += steps
        self.total_cost += rows[1].sum()
        return Transition(*(each.expand(len(self.seeds), *each.shape) for each in rows))

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        return Transition(*(field[:, 0] for field in self.rollout(K, sigma, 1)))

    def restart(self, which: Tensor) -> None:
        """A log cannot be steered."""

    def rewind(self) -> None:
        """Go back to the first transition."""
        self.row, self.total_cost = 0, self.zeros()

    def weights(self) -> Tensor:
        assert self._W is not None
        return self._W
