"""Turns a plant's config, a Python object or a checkpoint into a `Problem`."""

import functools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.control.matrices import as_gain, cost_matrix, has_weights
from torchlqr.control.plant import Plant, as_plant, note_default_weights, warn_if_continuous
from torchlqr.control.random import random_dynamics
from torchlqr.envs.gym import GymEnv, Simulator, make_registered
from torchlqr.envs.recorded import Dataset, RecordedEnv
from torchlqr.errors import InputError, suggestion
from torchlqr.readers.logs import Layout, read_log
from torchlqr.readers.plants import KEYS, load_plant
from torchlqr.settings import Count, Index, NonNegative, Positive, build
from torchlqr.training.problem import Problem, digest

log = logging.getLogger(__name__)

Values = Mapping[str, Any]


@dataclass(frozen=True)
class _Inline:
    source: Any = None


@dataclass(frozen=True)
class _File:
    path: str | None


@dataclass(frozen=True)
class _Random:
    states: Count
    inputs: Count
    spectral_radius: NonNegative
    seed: Index


@dataclass(frozen=True)
class _Gym:
    id: str | None = None
    kwargs: Any = None
    max_exploration: Positive | None = None


def from_config(values: Values) -> Problem:
    """The problem that the keys under `plant` describe."""
    if values["kind"] not in _KINDS:
        raise InputError(f"plant.kind={values['kind']} is unknown. {suggestion('', _KINDS)}")
    given = {key: values.get(key) for key in KEYS}
    own = {key: value for key, value in values.items() if key not in (*KEYS, "name", "kind")}
    return _KINDS[values["kind"]](str(values["name"]), given, own)


def _inline(name: str, given: Values, own: Values) -> Problem:
    build(_Inline, own, "plant.")
    for key in ("A", "B"):
        if given[key] is None:
            raise InputError(f"The plant has no {key}. Give it as plant.{key}=[[...],[...]].")
    warn_if_continuous(given)
    return _known(name, given)


def _known(name: str, given: Values) -> Problem:
    plant = Plant(**given)
    note_default_weights(given)
    return Problem.known(name, plant, plant.dt)


def _file(name: str, given: Values, own: Values) -> Problem:
    plant = load_plant(_path(build(_File, own, "plant.").path, name), given)
    return Problem.known(name, plant, plant.dt)


def _random(name: str, given: Values, own: Values) -> Problem:
    _refuse(given, ("A", "B"), "a random plant")
    c = build(_Random, own, "plant.")
    dynamics = random_dynamics(c.states, c.inputs, c.spectral_radius, c.seed)
    return _known(name, {**given, **dynamics})


def _gym(name: str, given: Values, own: Values) -> Problem:
    config = build(_Gym, own, "plant.")
    if config.id is None:
        raise InputError("plant=gym needs plant.id, as in plant.id=InvertedPendulum-v5.")
    if not isinstance(config.kwargs or {}, dict):
        raise InputError("Give the environment's arguments as +plant.kwargs.NAME=VALUE.")
    make = functools.partial(make_registered, config.id, config.kwargs or {})
    return _simulated(name, make, given, config.max_exploration)


def _simulated(name: str, source: Any, given: Values, max_exploration: float | None) -> Problem:
    _refuse(given, ("A", "B", "D0", "dt"), "a Gymnasium environment")
    simulator = Simulator.of(source, given, max_exploration)
    if simulator.W is not None:
        note_default_weights(given)
    K0 = _gain(given, simulator.num_states, simulator.num_inputs)
    return Problem(name, GymEnv, simulator, K0, digest(simulator.W, K0))


def _data(name: str, given: Values, own: Values) -> Problem:
    _refuse(given, ("A", "B", "D0", "dt"), "a log")
    layout = build(Layout, {key: value for key, value in own.items() if key != "path"}, "plant.")
    weighted = has_weights(given)
    if weighted and layout.cost:
        raise InputError("Give either plant.cost or the weights plant.Q and plant.R, not both.")
    recording = read_log(_path(own["path"], name), layout, use_cost=not weighted)
    n = recording.x_next.shape[1]
    m = recording.z.shape[1] - n
    W = cost_matrix(given, n, m) if recording.cost is None else None
    data, K0 = Dataset(recording, W), _gain(given, n, m)
    if W is not None:
        note_default_weights(given)
    if (np.abs(recording.z.mean(0)) > 3 * recording.z.std(0)).any():
        log.warning(
            "The log lies around an operating point (x0, u0) away from zero. The gain is for "
            "deviations from it: u = u0 - K(x - x0)."
        )
    arrays = [getattr(recording, field.name) for field in fields(recording)]
    return Problem(name, RecordedEnv, data, K0, digest(*arrays, W, K0))


_KINDS: dict[str, Callable[[str, Values, Values], Problem]] = {
    "matrices": _inline,
    "file": _file,
    "random": _random,
    "gym": _gym,
    "data": _data,
}


def from_object(candidate: Any, given: Values) -> Problem:
    """The problem of `learn`. `given` holds arguments of `Plant`, and max_exploration."""
    matrices = {key: value for key, value in given.items() if key != "max_exploration"}
    if plant := as_plant(candidate, **matrices):
        _refuse(given, ("max_exploration",), "a known plant")
        warn_if_continuous(vars(plant))
        return Problem.known("custom", plant, plant.dt)
    control = type(candidate).__module__.startswith("control.")
    if control or not (hasattr(candidate, "step") or callable(candidate)):
        raise InputError(
            f"Cannot learn from a {type(candidate).__name__}. Pass a torchlqr.Plant, a "
            "python-control StateSpace or a Gymnasium environment."
        )
    limit = build(_Gym, {"max_exploration": given.get("max_exploration")}).max_exploration
    return _simulated("gym", candidate, matrices, limit)


def from_checkpoint(stored: Values, folder: Path) -> Problem:
    values = stored["config"]["plant"]
    if stored["plant"]:
        plant = Plant(**stored["plant"]["matrices"])
        return Problem.known(values["name"], plant, stored["plant"]["dt"])
    if values["kind"] == "python":
        raise InputError(
            f"The run in {folder} learned on a Python object. Call learn as before, with "
            "output= that folder and resume=True."
        )
    return from_config(values)


def _path(path: Any, name: str) -> Path:
    if path is None:
        raise InputError(f"plant={name} needs the file's name. Add plant.path=FILE.")
    return Path(str(path)).expanduser()


def _gain(given: Values, n: int, m: int) -> Any:
    return None if given.get("K0") is None else as_gain(given["K0"], n, m)


def _refuse(given: Values, keys: tuple[str, ...], kind: str) -> None:
    for key in keys:
        if given.get(key) is not None:
            raise InputError(f"{key} does not apply to {kind}. Leave it out.")
