"""Tells what kind of plant `learn` was given."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchlqr.control.goal import GOAL_KEYS
from torchlqr.control.matrices import as_array
from torchlqr.control.plant import Plant, is_state_space
from torchlqr.envs.simulator import Simulator
from torchlqr.errors import InputError, suggestion
from torchlqr.formats import strict
from torchlqr.problems.change import CHANGE_KEYS
from torchlqr.problems.keys import refuse
from torchlqr.problems.problem import Problem
from torchlqr.problems.sources import OBJECT_KEYS, absolute, from_config, from_object
from torchlqr.problems.steps import STRUCTURE_KEYS
from torchlqr.readers.choice import LOG_KEYS
from torchlqr.readers.logs import Log
from torchlqr.readers.sources import is_log
from torchlqr.training.config import bundled, defaults

_NAMED_ONLY = ("path", "id", "kwargs", "spectral_radius")  # of "file", "data", "gym" and "random"
PLANT_KEYS = {*OBJECT_KEYS, *_NAMED_ONLY, "name"}
_TAKES = (
    "learn takes a bundled plant's name, the path of a plant file or a log, a torchlqr.Plant, a "
    "StateSpace of SciPy or python-control, a torchlqr.Log, a DataFrame or a dict of columns, a "
    "Gymnasium environment, or a function without arguments that makes one."
)


def problem_of(candidate: Any, given: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the keys under `plant` that its run stores."""
    if isinstance(candidate, str) and candidate in bundled("plant"):
        return _as_on_the_command_line(candidate, given)
    if isinstance(candidate, str | os.PathLike):
        path = Path(candidate).expanduser()
        if not (path.suffix or path.exists()):
            advice = suggestion(str(candidate), bundled("plant"))
            raise InputError(f"There is no plant or file '{candidate}'. {advice} {_TAKES}")
        return _as_on_the_command_line(_kind_of(path, given), given | {"path": path})

    parts = candidate if isinstance(candidate, list | tuple) and candidate else [candidate]
    if all(isinstance(each, str | os.PathLike) for each in parts):
        return _as_on_the_command_line("data", given | {"path": candidate})

    refuse(given, _NAMED_ONLY, f"a {type(candidate).__name__}")
    if isinstance(candidate, Mapping) and {"A", "B"} <= candidate.keys():
        raise InputError("A dict is read as a log's columns. For matrices, pass Plant(**matrices).")
    if all(map(_is_table, parts)) or (parts[0] is not candidate and isinstance(parts[0], Log)):
        candidate = Log(candidate, **{key: given.pop(key) for key in LOG_KEYS if key in given})
    elif not (isinstance(candidate, Plant | Log) or is_state_space(candidate)):
        _require_simulator(candidate)
    problem = from_object(candidate, given)
    problem = replace(problem, name=str(given.get("name") or problem.name))
    stored = {
        key: _plain(key, given[key])
        for key in (*GOAL_KEYS, *CHANGE_KEYS, *STRUCTURE_KEYS)
        if key in given
    }
    if isinstance(problem.source, Simulator):
        stored["nonlinear"] = problem.source.nonlinear
    return problem, {"name": problem.name, "kind": "python"} | stored


def _as_on_the_command_line(name: str, given: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    own = defaults("plant", name)
    values = defaults()["plant"] | own.get("plant", own)
    refuse(given, sorted(given.keys() - values.keys()), f"plant={name}")
    values |= {key: value for key, value in given.items() if key in values}
    if values.get("path"):  # a resumed run reads its log again
        values["path"] = absolute(values["path"])
    problem = from_config(values)
    return problem, {key: _plain(key, value) for key, value in values.items()}


def _kind_of(path: Path, given: Mapping[str, Any]) -> str:
    """An archive or JSON can be a "file" or "data". The keywords decide, or else its variables."""
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        return "file" if path.suffix.lower() in (".yaml", ".yml") else "data"
    named = {key for key, value in given.items() if value is not None} - {"dt"}
    if named & {*LOG_KEYS, *STRUCTURE_KEYS}:
        return "data"
    if named & {"A", "B"}:
        return "file"
    return "data" if is_log(path) else "file"


def _is_table(candidate: Any) -> bool:
    """Its type is asked first, since a polars LazyFrame warns when asked for its columns."""
    if isinstance(candidate, Mapping) or hasattr(type(candidate), "columns"):
        return True
    return hasattr(candidate, "columns")


def _require_simulator(candidate: Any) -> None:
    if hasattr(candidate, "step") and hasattr(candidate, "reset"):
        return
    try:
        inspect.signature(getattr(candidate, "forward", candidate)).bind()
    except (TypeError, ValueError):
        raise InputError(f"Cannot learn from a {type(candidate).__name__}. {_TAKES}") from None


def _plain(key: str, value: Any) -> Any:
    """A keyword's value in JSON's types."""
    known = isinstance(value, str | int | float | list | tuple | dict | None)
    return strict(value if known or hasattr(value, "tolist") else as_array(key, value))
