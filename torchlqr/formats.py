"""The text files of a run folder: their names, versions, writers and readers."""

import csv
import json
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.errors import InputError, argument
from torchlqr.linalg import Array

SUMMARY, CURVES, CHECKPOINT, FAILURE = "summary.json", "curves.csv", "checkpoint.pt", "failure.json"
CONTROLLER, PAGE = "controller.json", "report.html"
FORMATS = {SUMMARY: 3, CURVES: 1, CHECKPOINT: 3, FAILURE: 1, CONTROLLER: 2}  # as they are written
WORST_OBJECTIVE = 1e12  # finite, because optimisers fail on NaN and infinity

COLUMNS = (
    "mean_cost_error",
    "mean_critic_error",
    "mean_actor_error",
    "cost_error",
    "critic_error",
    "actor_error",
    "gain_error",
    "cost_gap",
    "spectral_radius",
    "gain_norm",
    "observed_cost",
)
_SUMMARY_KEYS = (
    "plant",
    "algo",
    "engine",
    "sampler",
    "train_seconds",
    "config",
    "seeds",
    "best_seed",
)
_SEED_KEYS = ("seed", "status", "samples", "K", "gain_error", "cost_gap", "evidence", *COLUMNS[:3])
CURVES_HEADER = ",".join(("format", "samples", "seed", *COLUMNS)) + "\n"


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file whole or not at all, whatever stops the process."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None


def strict(value: Any) -> Any:
    """`value` in JSON's types, with None for every number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, (json.dumps(strict(content), indent=1) + "\n").encode())


def run_folders(root: Path) -> list[Path]:
    """The runs in and below `root`, with numbers in their names in natural order."""
    folders = {path.parent for name in (SUMMARY, FAILURE, CHECKPOINT) for path in root.rglob(name)}
    return sorted(folders, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def read_summary(folder: Path) -> dict[str, Any]:
    """A run's summary. If there is none, the error says why."""
    if (folder / SUMMARY).exists():
        return read_json(folder / SUMMARY, SUMMARY, _whole_summary)
    if (folder / FAILURE).exists():
        error = read_json(folder / FAILURE, FAILURE, lambda content: content["error"])
        raise InputError(f"The job failed. {error}")
    if (folder / CHECKPOINT).exists():
        again = argument("resume", folder)
        raise InputError(f"The run has not finished. If it was stopped, go on with {again}")
    raise InputError(
        f"{folder} holds no {SUMMARY}. Give the folder of one run; in a sweep, that is one of its "
        "subfolders."
    )


def chosen(summary: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
    """The record of that seed, or of the best, or of the first if all diverged."""
    records = {record["seed"]: record for record in summary["seeds"]}
    if seed is None:
        seed = min(records) if summary["best_seed"] is None else summary["best_seed"]
    if seed not in records:
        raise InputError(f"The run has the seeds {min(records)} to {max(records)}. Choose one.")
    return records[seed]


def remarks(summary: dict[str, Any]) -> list[str]:
    """What went wrong in a run, or needs a second look."""
    seeds = summary["seeds"]
    messages = Counter(seed["message"] for seed in seeds if seed["message"])
    diverged = [f"{n} of {len(seeds)} seeds diverged. {text}" for text, n in messages.items()]
    return diverged + summary["notes"]


def read_json(path: Path, kind: str, build: Callable[[Any], Any]) -> Any:
    """What `build` makes of a file of one of the FORMATS. It fails on content that is not whole."""
    try:
        content = json.loads(path.read_bytes())
        check_format(path, content["format"], kind)
        return build(content)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        if kind != CONTROLLER:
            raise InputError(_damaged(path)) from None
        raise InputError(
            f"{path} is damaged or is no {kind}: {_cause(error)}. Save the controller or export "
            "its run again."
        ) from None


def _cause(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"line {error.lineno} is not JSON"
    if isinstance(error, UnicodeDecodeError):
        return "its text is not UTF-8"
    if isinstance(error, KeyError):
        return f"it has no {error}"
    return str(error) if isinstance(error, ValueError) else "an entry is of the wrong kind"


def _whole_summary(content: dict[str, Any]) -> dict[str, Any]:
    keys = [key in content for key in _SUMMARY_KEYS]
    keys += [key in seed for seed in content["seeds"] for key in _SEED_KEYS]
    if not (all(keys) and content["seeds"]):
        raise KeyError
    return content


def check_format(path: Path, version: int, kind: str = "") -> None:
    if int(version) > (newest := FORMATS[kind or path.name]):
        raise InputError(
            f"{path} has format {version}, from a newer torchlqr; this one reads up to format "
            f"{newest}. Upgrade torchlqr."
        )


def curve_rows(samples: Array, seeds: Sequence[int], values: Array, alive: Array) -> str:
    """Lines of curves.csv, for values (points, seeds, COLUMNS). NaN becomes an empty cell."""
    line = f"{FORMATS[CURVES]},%d,%d" + ",%.8g" * len(COLUMNS) + "\n"
    points, members = np.nonzero(alive)
    rows = zip(samples[points].tolist(), members.tolist(), values[alive].tolist(), strict=True)
    return "".join([line % (at, seeds[i], *row) for at, i, row in rows]).replace("nan", "")


def read_curves(path: Path) -> dict[str, Array]:
    """The columns of curves.csv by name."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        header, *rows = filter(None, csv.reader(text.splitlines()))
        check_format(path, int(rows[0][header.index("format")]) if rows else 1)
        table = np.array([[cell or "nan" for cell in row] for row in rows], dtype=float)
        table = table.reshape(len(rows), len(header))
        return {name: table[:, header.index(name)] for name in ("samples", "seed", *COLUMNS)}
    except InputError:
        raise
    except (ValueError, IndexError, csv.Error):
        raise InputError(_damaged(path)) from None


def _damaged(path: Path) -> str:
    return (
        f"{path} is damaged or was not written by torchlqr. If its run has a checkpoint, "
        f"`python -m torchlqr.train {argument('resume', path.parent)}` writes it again."
    )
