"""What is to be learned: a known plant, an outside simulator or a log, with a starting gain."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from torchlqr.control.plant import Plant
from torchlqr.envs.base import Env
from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.recorded import Dataset
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.training.config import RunConfig

_MATRICES = ("A", "B", "Q", "R", "N", "D0", "K0")


@dataclass(frozen=True)
class Problem:
    name: str
    env_type: type[Env]
    source: Any  # the first argument of `env_type`
    K0: Array | None
    digest: str  # tells whether a resumed run still has the same problem
    dt: float | None = None

    @classmethod
    def known(cls, name: str, plant: Plant, dt: float | None) -> "Problem":
        arrays = [getattr(plant, key) for key in _MATRICES]
        return cls(name, LinearEnv, plant, plant.K0, digest(*arrays), dt)

    @property
    def plant(self) -> Plant | None:
        """The plant if it is known: for the simulator and the metrics, never for a learner."""
        return self.source if isinstance(self.source, Plant) else None

    def budget(self, samples: int | None) -> int:
        if isinstance(self.source, Dataset):
            rows = len(self.source.recording.z)
            return min(rows, samples or rows)
        if samples is None:
            raise InputError("samples=null stands for a whole log. Here, give a number of samples.")
        return samples

    def make_env(self, config: RunConfig, device: torch.device, sampler: str) -> Env:
        make: Callable[..., Env] = self.env_type
        options = {"sampler": sampler, "burn_in": config.burn_in} if self.plant else {}
        return make(self.source, config.seeds, device, getattr(torch, config.dtype), **options)

    def stored_plant(self) -> dict[str, Any] | None:
        """The discrete plant for a checkpoint, which then no longer needs the user's file."""
        if self.plant is None:
            return None
        arrays = {key: getattr(self.plant, key) for key in _MATRICES}
        tensors = {key: torch.tensor(each) for key, each in arrays.items() if each is not None}
        return {"matrices": tensors, "dt": self.dt}


def digest(*arrays: Array | None) -> str:
    content = hashlib.sha256()
    for array in arrays:
        content.update(b"none" if array is None else array.tobytes())
    return content.hexdigest()
