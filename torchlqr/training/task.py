"""What the loop needs to know of a problem: where its samples come from, and where it starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchlqr.control.goal import Goal
from torchlqr.control.plant import Plant
from torchlqr.envs.base import Env
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.training.config import RunConfig

MATRICES = ("A", "B", "Q", "R", "N", "D0", "K0")


@dataclass(frozen=True)
class Task:
    name: str
    env_type: type[Env]
    source: Any  # the first argument of `env_type`
    K0: Array | None
    digest: str  # tells whether a resumed run still has the same problem
    goal: Goal
    doubts: Sequence[str] = ()  # on the source itself: they keep any controller from being trusted
    earlier: tuple[int, Plant] | None = None  # for so many samples, the plant is still this one

    @property
    def plant(self) -> Plant | None:
        """The plant if it is known: for the simulator and the metrics, never for a learner."""
        return self.source if isinstance(self.source, Plant) else None

    def plant_after(self, samples: int) -> Plant | None:
        """The plant that draws the next sample."""
        return self.earlier[1] if self.earlier and samples < self.earlier[0] else self.plant

    def budget(self, samples: int | None) -> int:
        if samples is None:
            raise InputError("samples=null stands for a whole log. Here, give a number of samples.")
        if self.earlier and self.earlier[0] >= samples:
            raise InputError("plant.change_at lies beyond the run's end. Raise samples.")
        return samples

    def make_env(self, config: RunConfig, device: torch.device, sampler: str) -> Env:
        make: Callable[..., Env] = self.env_type
        options = {"sampler": sampler, "burn_in": config.burn_in} if self.plant else {}
        return make(self.source, config.seeds, device, getattr(torch, config.dtype), **options)

    def stored_plant(self) -> dict[str, Any] | None:
        """The discrete plant for a checkpoint, which then no longer needs the user's file."""
        if self.plant is None:
            return None
        arrays = {key: getattr(self.plant_after(0), key) for key in MATRICES}
        tensors = {key: torch.tensor(each) for key, each in arrays.items() if each is not None}
        return {"matrices": tensors, "dt": self.goal.dt, "doubts": [*self.doubts]}
