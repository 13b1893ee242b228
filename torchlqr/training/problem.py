"""What is to be learned: a known plant, an outside simulator or a log, with a starting gain."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchlqr.control.controller import Controller
from torchlqr.control.design import require_trackable
from torchlqr.control.goal import Goal, numbered
from torchlqr.control.loop import Loop
from torchlqr.control.matrices import as_gain
from torchlqr.control.model import Model
from torchlqr.control.plant import Plant
from torchlqr.envs.base import Env
from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.recorded import Dataset
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.columns import as_names, find_columns
from torchlqr.training.config import RunConfig

_MATRICES = ("A", "B", "Q", "R", "N", "D0", "K0")


@dataclass(frozen=True)
class Problem:
    name: str
    env_type: type[Env]
    source: Any  # the first argument of `env_type`
    K0: Array | None
    digest: str  # tells whether a resumed run still has the same problem
    goal: Goal
    doubts: Sequence[str] = ()  # on the source itself: they keep any controller from being trusted
    mended: Sequence[str] = ()
    earlier: tuple[int, Plant] | None = None  # for so many samples, the plant is still this one

    @classmethod
    def known(
        cls,
        name: str,
        plant: Plant,
        dt: float | None,
        given: Mapping[str, Any] | None = None,
        doubts: Sequence[str] = (),
    ) -> "Problem":
        """`given` holds the goal's keys. A and B describe deviations from its operating point."""
        given = dict(given or {})
        if given.get("track") is not None:  # the states go by x1 as well as by y1
            given["track"] = [re.sub(r"^y(?=\d*$)", "x", name) for name in as_names(given["track"])]
        x, u = numbered("x", plant.num_states), numbered("u", plant.num_inputs)
        goal = Goal.of(given, x, u, plant.W, tracked(given, x), dt=dt)
        if goal.u0 is None and goal.y0 is not None and not np.allclose(plant.A @ goal.y0, goal.y0):
            raise InputError(
                "A and B are taken as linearised about (y0, u0), so they cannot tell u0. Give "
                "plant.u0 too, or follow a set point with plant.track."
            )
        if goal.u0 is None and ((goal.u_min > 0) | (goal.u_max < 0)).any():
            raise InputError("The input's limits leave out 0. Give the input at rest as plant.u0.")
        if goal.track:
            optimal = Controller.of_gain(plant.optimum[0], goal).linear()
            require_trackable(Loop(Model.of_state(plant.A, plant.B, plant.D0), optimal), goal)
        arrays = [getattr(plant, key) for key in _MATRICES]
        return cls(name, LinearEnv, plant, plant.K0, digest(*arrays), goal, doubts)

    @property
    def plant(self) -> Plant | None:
        """The plant if it is known: for the simulator and the metrics, never for a learner."""
        return self.source if isinstance(self.source, Plant) else None

    def plant_after(self, samples: int) -> Plant | None:
        """The plant that draws the next sample."""
        return self.earlier[1] if self.earlier and samples < self.earlier[0] else self.plant

    def budget(self, samples: int | None) -> int:
        if isinstance(self.source, Dataset):
            rows = len(self.source.recording.z)
            return min(rows, samples or rows)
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
        arrays = {key: getattr(self.plant_after(0), key) for key in _MATRICES}
        tensors = {key: torch.tensor(each) for key, each in arrays.items() if each is not None}
        return {"matrices": tensors, "dt": self.goal.dt, "doubts": [*self.doubts]}


def digest(*arrays: Array | None) -> str:
    content = hashlib.sha256()
    for array in arrays:
        content.update(b"none" if array is None else array.tobytes())
    return content.hexdigest()


def tracked(given: Mapping[str, Any], names: list[str]) -> list[int]:
    return [] if given.get("track") in (None, []) else find_columns(names, given["track"], "track")


def starting_gain(given: Mapping[str, Any], n: int, m: int) -> Array | None:
    return None if given.get("K0") is None else as_gain(given["K0"], n, m)


def refuse(given: Mapping[str, Any], keys: Sequence[str], kind: str) -> None:
    for key in keys:
        if given.get(key) is not None:
            raise InputError(f"{key} does not apply to {kind}. Leave it out.")
