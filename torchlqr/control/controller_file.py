"""Reads the record of a controller from controller.json, or from a run's summary."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.control.goal import numbered
from torchlqr.errors import InputError, argument
from torchlqr.formats import CONTROLLER, SUMMARY, chosen, read_json, read_summary
from torchlqr.linalg import Array

Record = dict[str, Any]

LEVELS = ("trusted", "doubtful", "rejected")
UNCHECKED = {
    "level": "doubtful",
    "reasons": [
        "This controller was never checked. Call torchlqr.check(controller, log_or_model) before "
        "you save or export it."
    ],
}


def in_words(verdict: Mapping[str, Any]) -> str:
    return " ".join([f"Verdict: {verdict['level']}.", *verdict["reasons"]])


def read(path: Path) -> Record:
    """A whole record with its "verdict", from a file, its folder or a run's folder."""
    if (path / CONTROLLER).is_file() and not (path / SUMMARY).exists():
        path /= CONTROLLER
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a run's folder, or a saved {CONTROLLER}.")
    if path.is_dir():
        return of_run(path, read_summary(path))
    return read_json(path, CONTROLLER, _whole)


def of_run(run: Path, summary: Mapping[str, Any], seed: int | None = None) -> Record:
    """A whole record with its "verdict", for a seed of a finished run or for the best."""
    found = chosen(summary, seed)
    if any(each["status"] == "interrupted" for each in summary["seeds"]):
        again = argument("resume", run)
        raise InputError(f"The run was interrupted. Finish it: python -m torchlqr.train {again}")
    try:
        if summary["format"] == 1:
            return _whole(_of_format_1(found, summary["dt"]))
        return _whole(found["controller"] | {"verdict": found["verdict"]})
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{run / SUMMARY} is damaged. resume= on its folder writes it again."
        ) from None


def arguments(record: Mapping[str, Any]) -> Record:
    """For `Controller`. Raises KeyError, TypeError or ValueError if the record is not whole."""
    values: Record = {key: _texts(record, key) for key in ("y_names", "u_names")}
    n, p, m, k = (len(record[key]) for key in ("A", "y_names", "u_names", "track"))
    shapes: dict[str, tuple[int, ...]] = {
        "A": (n, n),
        "B": (n, m),
        "C": (p, n),
        "L": (n, p),
        "K": (m, n),
        "D": (m, p),
        "F": (m, k),
        "y0": (p,),
        "u0": (m,),
        "periods": (p,),
    }
    values |= {key: _array(record, key, shape) for key, shape in shapes.items()}
    values["u_min"] = _limits(record["u_min"], m, -np.inf)
    values["u_max"] = _limits(record["u_max"], m, np.inf)
    values["u_step"] = _limits(record.get("u_step", [None] * m), m, np.inf)  # since format 2
    values["starts_at_y"] = record.get("starts_at_y", False)  # since format 2
    _require(isinstance(values["starts_at_y"], bool), "starts_at_y must be true or false")
    _require(all(i in range(p) for i in record["track"]), "track must count y_names from 0")
    values["track"] = [int(i) for i in record["track"]]
    dt = values["dt"] = None if record["dt"] is None else float(_array(record, "dt", ()))
    _require(dt is None or dt > 0, "dt must be positive")
    _require((values["u_min"] < values["u_max"]).all(), "u_min must lie below u_max")
    _require((values["u_step"] > 0).all(), "u_step must be positive")
    _require((values["periods"] >= 0).all(), "periods cannot be negative")
    return values


def _require(holds: Any, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


def _whole(record: Record) -> Record:
    arguments(record)
    _require("u_step" in record or record.get("format", 1) == 1, "it has no 'u_step'")
    level, reasons = record["verdict"]["level"], _texts(record["verdict"], "reasons")
    _require(level in LEVELS, f"the verdict's level must be one of {', '.join(LEVELS)}")
    return record | {"verdict": {"level": level, "reasons": reasons}}


def _texts(record: Mapping[str, Any], key: str) -> list[str]:
    _require(isinstance(record[key], list), f"{key} must be a list")
    return [str(each) for each in record[key]]


def _array(record: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Array:
    """A single row or column may come flat, as MATLAB's jsonencode writes it."""
    rule = f"{key} must hold {' by '.join(map(str, shape or [1]))} finite numbers"
    try:
        array = np.array(record[key], float)
        shaped = array.reshape(shape)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(rule) from None
    is_transposed = array.size and array.squeeze().shape != shaped.squeeze().shape
    _require(np.isfinite(array).all() and not is_transposed, rule)
    return shaped


def _limits(values: Any, m: int, none: float) -> Array:
    entries = values if isinstance(values, list) else [values]
    return np.array([none if each is None else each for each in entries], float).reshape(m)


def _of_format_1(seed: Mapping[str, Any], dt: float | None) -> Record:
    """A summary of format 1 has only a gain, about the origin."""
    m, p = np.shape(seed["K"])
    reason = "The run is older than verdicts and operating points. resume= on its folder adds them."
    verdict = {"level": "doubtful", "reasons": [reason]}
    if seed["status"] == "diverged":
        verdict = {"level": "rejected", "reasons": [seed["message"]]}
    return {key: [] for key in (*"ABCLKF", "track")} | {
        "D": seed["K"],
        "y0": [0] * p,
        "u0": [0] * m,
        "u_min": [None] * m,
        "u_max": [None] * m,
        "periods": [0] * p,
        "y_names": numbered("x", p),
        "u_names": numbered("u", m),
        "dt": dt,
        "verdict": verdict,
    }
