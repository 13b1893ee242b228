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
    values: Record = {key: _texts(record[key]) for key in ("y_names", "u_names")}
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
    values |= {key: _array(record[key], shape) for key, shape in shapes.items()}
    values["u_min"] = _limits(record["u_min"], m, -np.inf)
    values["u_max"] = _limits(record["u_max"], m, np.inf)
    values["u_step"] = _limits(record.get("u_step", [None] * m), m, np.inf)  # since format 2
    values["track"] = [range(p).index(i) for i in record["track"]]
    values["dt"] = None if record["dt"] is None else float(record["dt"])
    is_sound = (
        (values["u_min"] < values["u_max"]).all()
        and (values["u_step"] > 0).all()
        and (values["periods"] >= 0).all()
        and (values["dt"] is None or 0 < values["dt"] < np.inf)
    )
    if not is_sound:
        raise ValueError
    return values


def _whole(record: Record) -> Record:
    arguments(record)
    level, reasons = record["verdict"]["level"], _texts(record["verdict"]["reasons"])
    if level not in ("trusted", "doubtful", "rejected"):
        raise ValueError
    if record.get("format", 1) != 1 and "u_step" not in record:
        raise KeyError("u_step")
    return record | {"verdict": {"level": level, "reasons": reasons}}


def _texts(values: Any) -> list[str]:
    if not isinstance(values, list):
        raise TypeError
    return [str(each) for each in values]


def _array(values: Any, shape: tuple[int, ...]) -> Array:
    """A single row or column may come flat, as MATLAB's jsonencode writes it."""
    array = np.array(values, float)
    is_misshapen = array.size and array.squeeze().shape != np.empty(shape).squeeze().shape
    if is_misshapen or not np.isfinite(array).all():
        raise ValueError
    return array.reshape(shape)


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
