"""Turns a plant's config, a Python object or a checkpoint into a `Problem`."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchlqr.control.goal import BRYSON, GOAL_KEYS, with_bryson
from torchlqr.control.matrices import has_weights
from torchlqr.control.plant import Plant, as_plant, note_default_weights
from torchlqr.control.random import random_dynamics
from torchlqr.errors import InputError, suggestion
from torchlqr.problems.change import CHANGE_KEYS, with_change
from torchlqr.problems.keys import refuse
from torchlqr.problems.known import KnownProblem
from torchlqr.problems.logs import from_log
from torchlqr.problems.problem import Problem
from torchlqr.problems.simulators import SimulatorKeys, from_registered, from_simulator
from torchlqr.problems.steps import STRUCTURE_KEYS
from torchlqr.readers.choice import LOG_KEYS, Keys
from torchlqr.readers.logs import Log, uncleaned
from torchlqr.readers.plants import KEYS, load_plant
from torchlqr.settings import Count, Index, NonNegative, build

log = logging.getLogger(__name__)

Values = Mapping[str, Any]

_PLANT_KEYS = (*KEYS, "discrete")  # the arguments of Plant
_COMMON_KEYS = (*_PLANT_KEYS, *GOAL_KEYS, *BRYSON, *CHANGE_KEYS)  # every kind of plant has these
_SIMULATOR_KEYS = tuple(each.name for each in fields(SimulatorKeys))[2:]
OBJECT_KEYS = {*_COMMON_KEYS, *_SIMULATOR_KEYS, *LOG_KEYS, *STRUCTURE_KEYS}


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


def from_config(values: Values) -> Problem:
    """The problem that the keys under `plant` describe."""
    if str(values["kind"]) not in _KINDS:
        raise InputError(f"plant.kind={values['kind']} is unknown. {suggestion('', _KINDS)}")
    own = {key: each for key, each in values.items() if key not in (*_COMMON_KEYS, "name", "kind")}
    given = with_bryson({key: values.get(key) for key in _COMMON_KEYS} | _bound(values))
    return with_change(_KINDS[values["kind"]](str(values["name"]), given, own), given)


def _inline(name: str, given: Values, own: Values) -> Problem:
    build(_Inline, own, "plant.")
    for key in ("A", "B"):
        if given[key] is None:
            raise InputError(f"The plant has no {key}. Give it as plant.{key}=[[...],[...]].")
    plant = Plant(**_only(given, _PLANT_KEYS))
    note_default_weights(given)
    return _known(name, plant, given)


def _known(name: str, plant: Plant, given: Values) -> Problem:
    return KnownProblem.of(name, plant, plant.dt, given, plant.doubts)


def _file(name: str, given: Values, own: Values) -> Problem:
    path = _path(build(_File, own, "plant.").path, name)
    return _known(name, load_plant(path, _only(given, KEYS), given["discrete"]), given)


def _random(name: str, given: Values, own: Values) -> Problem:
    refuse(given, ("A", "B"), "a random plant")
    c = build(_Random, own, "plant.")
    dynamics = random_dynamics(c.states, c.inputs, c.spectral_radius, c.seed)
    return _inline(
        name, {**given, **dynamics, "discrete": bool(given["discrete"] or not given["dt"])}, {}
    )


def _data(name: str, given: Values, own: Values) -> Problem:
    keys = {
        key: value for key, value in own.items() if key not in ("path", "mend", *STRUCTURE_KEYS)
    }
    keys = vars(build(Keys, keys | {"dt": given["dt"]}, "plant."))
    if has_weights(given) and keys["cost"]:
        raise InputError("Give either plant.cost or the weights plant.Q and plant.R, not both.")
    old = own.get("mend") is False
    data = (uncleaned if old else Log)(_paths(own["path"], name), **keys)
    return from_log(name, data, {**given, **_only(own, STRUCTURE_KEYS)}, as_it_stands=old)


_KINDS: dict[str, Callable[[str, Values, Values], Problem]] = {
    "matrices": _inline,
    "file": _file,
    "random": _random,
    "gym": from_registered,
    "data": _data,
}


def from_object(candidate: Any, options: Values) -> Problem:
    """The problem of a plant, a `Log` or a simulator. `options` holds any of OBJECT_KEYS."""
    given = with_bryson(options)

    def only_for(kind: str, keys: tuple[str, ...]) -> None:
        refuse(given, sorted(OBJECT_KEYS - {*_COMMON_KEYS, *keys}), kind)

    if isinstance(candidate, Log):
        refuse(given, LOG_KEYS, "learn, but to Log(...) itself")
        only_for("a log", STRUCTURE_KEYS)
        return with_change(from_log("data", candidate, given), given)
    if plant := as_plant(candidate, **_only(given, _PLANT_KEYS)):
        only_for("a known plant", ())
        return with_change(_known("custom", plant, given), given)
    only_for("a Gymnasium environment", _SIMULATOR_KEYS)
    refuse(given, CHANGE_KEYS, "a Gymnasium environment")
    own = {key: given[key] for key in _SIMULATOR_KEYS if given.get(key) is not None}
    own.setdefault("nonlinear", True)
    return from_simulator("gym", candidate, given, build(SimulatorKeys, own))


def from_checkpoint(stored: Values, folder: Path) -> Problem:
    values = stored["config"]["plant"]
    if known := stored["plant"]:
        plant = Plant(**known["matrices"], discrete=True)
        problem = KnownProblem.of(
            values["name"], plant, known["dt"], values, known.get("doubts", ())
        )
        return with_change(problem, values)
    if values["kind"] == "python":
        raise InputError(
            f"The run in {folder} learned on a Python object. Call learn as before, with "
            "output= that folder and resume=True."
        )
    return from_config(values)


def _bound(values: Values) -> dict[str, Any]:
    """Here null means no bound. A config from before the key existed gets the default."""
    return {"max_sensitivity": values.get("max_sensitivity", "auto")}


def _only(values: Values, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: values.get(key) for key in keys}


def absolute(path: Any) -> str | list[str]:
    """A file's name, or several, as a resumed run can find them from any folder."""
    if isinstance(path, list | tuple):
        return [str(absolute(each)) for each in path]
    return str(Path(str(path)).expanduser().absolute())


def _paths(path: Any, name: str) -> Any:
    several = isinstance(path, list | tuple) and path
    return [_path(each, name) for each in path] if several else _path(path or None, name)


def _path(path: Any, name: str) -> Path:
    if path is None:
        raise InputError(f"plant={name} needs the file's name. Add plant.path=FILE.")
    return Path(str(path)).expanduser()
