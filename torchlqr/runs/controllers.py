"""Controllers and models as they are stored, in a run's summary and in controller.json."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.checks.verdict import Verdict
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal, numbered
from torchlqr.errors import InputError, argument
from torchlqr.runs.formats import CONTROLLER, SUMMARY, read_json, read_summary, strict

log = logging.getLogger(__name__)


def controller_record(controller: Controller) -> dict[str, Any]:
    return strict(
        {each.name: getattr(controller, each.name) for each in fields(Controller) if each.init}
    )


def controller_from(record: Mapping[str, Any]) -> Controller:
    """Raises KeyError, TypeError or ValueError if the record is not whole."""
    n, p, m, k = (len(record[key]) for key in ("A", "y_names", "u_names", "track"))
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "L": (n, p), "K": (m, n), "D": (m, p)}
    shapes |= {"F": (m, k), "y0": (p,), "u0": (m,), "periods": (p,)}  # type: ignore[dict-item]
    values: dict[str, Any] = {
        key: np.array(record[key], float).reshape(shape) for key, shape in shapes.items()
    }
    if not all(np.isfinite(each).all() for each in values.values()):
        raise ValueError
    record = {"u_step": [None] * m, **record}
    for key, bound in ("u_min", -np.inf), ("u_max", np.inf), ("u_step", np.inf):
        values[key] = np.array([bound if x is None else x for x in record[key]], float).reshape(m)
    values |= {key: [*map(str, record[key])] for key in ("y_names", "u_names")}
    dt = None if record["dt"] is None else float(record["dt"])
    return Controller(**values, track=[range(p).index(i) for i in record["track"]], dt=dt)


def chosen(summary: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
    """The record of that seed, or of the best, or of the first if all diverged."""
    records = {record["seed"]: record for record in summary["seeds"]}
    if seed is None:
        seed = min(records) if summary["best_seed"] is None else summary["best_seed"]
    if seed not in records:
        raise InputError(f"The run has the seeds {min(records)} to {max(records)}. Choose one.")
    return records[seed]


def of_seed(summary: Mapping[str, Any], record: Mapping[str, Any]) -> tuple[Controller, Verdict]:
    """A finished seed's controller and verdict. Format 1 has only a gain, about the origin."""
    if summary["format"] > 1:
        return controller_from(record["controller"]), Verdict(**record["verdict"])
    K = np.array(record["K"], float)
    names = numbered("x", K.shape[1]), numbered("u", len(K))
    controller = Controller.of_gain(K, Goal.of({}, *names, None, [], dt=summary["dt"]))
    if record["status"] == "diverged":
        return controller, Verdict("rejected", [record["message"]])
    reason = "The run is older than verdicts and operating points. resume= on its folder adds them."
    return controller, Verdict("doubtful", [reason])


def of_run(
    run: Path, seed: int | None = None
) -> tuple[dict[str, Any], dict[str, Any], Controller, Verdict]:
    """A finished run's summary, and the record, controller and verdict of a seed."""
    summary = read_summary(run)
    record = chosen(summary, seed)
    if any(each["status"] == "interrupted" for each in summary["seeds"]):
        again = argument("resume", run)
        raise InputError(f"The run was interrupted. Finish it: python -m torchlqr.train {again}")
    try:
        return summary, record, *of_seed(summary, record)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{run / SUMMARY} is damaged. resume= on its folder writes it again."
        ) from None


def load(path: Path) -> Controller:
    """From a run's folder, or from an exported file or its folder. Warns unless it is trusted."""
    if (path / CONTROLLER).is_file() and not (path / SUMMARY).exists():
        path /= CONTROLLER
    if not path.exists():
        raise InputError(
            f"{path} does not exist. Give a run's folder, or an exported {CONTROLLER}."
        )
    if path.is_dir():
        *_, controller, verdict = of_run(path)
    else:
        controller, verdict = read_json(
            path,
            CONTROLLER,
            lambda content: (controller_from(content), Verdict(**content["verdict"])),
        )
    if verdict.level != "trusted":
        log.warning(verdict)
    return controller
