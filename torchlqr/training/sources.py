"""Turns a plant's config, a Python object or a checkpoint into a `Problem`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchlqr.errors import InputError
from torchlqr.plants.plant import Plant, as_plant, note_default_weights
from torchlqr.settings import build
from torchlqr.training.problem import Problem


@dataclass(frozen=True)
class _Matrices:
    name: str
    kind: str
    A: Any
    B: Any
    Q: Any
    R: Any
    N: Any
    D0: Any
    K0: Any
    dt: Any
    source: Any = None


def from_config(values: Mapping[str, Any]) -> Problem:
    config = build(_Matrices, values, "plant.")
    given = {key: values[key] for key in ("A", "B", "Q", "R", "N", "D0", "K0", "dt")}
    note_default_weights(given)
    plant = Plant(**given)
    return Problem.known(config.name, plant, plant.dt)


def from_object(candidate: Any, given: Mapping[str, Any]) -> Problem:
    plant = as_plant(candidate, **given)
    if plant is None:
        raise InputError(f"Cannot learn from a {type(candidate).__name__}.")
    return Problem.known("custom", plant, plant.dt)


def from_checkpoint(stored: Mapping[str, Any], folder: Path) -> Problem:
    plant = Plant(**stored["plant"]["matrices"])
    return Problem.known(stored["config"]["plant"]["name"], plant, stored["plant"]["dt"])
