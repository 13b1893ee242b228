"""Finds runs, pools those that differ only in their seeds, and labels what else differs."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr import formats
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.training.config import OPERATIONAL, flatten

log = logging.getLogger(__name__)

_IGNORED = (*OPERATIONAL, "seed", "num_seeds", "experiment", "algo._target_", "plant.source")


@dataclass(frozen=True)
class Seed:
    """One seed's entry in summary.json, and its rows of curves.csv by column."""

    record: dict[str, Any]
    curves: dict[str, Array]
    seconds: float  # its share of the run's training time

    def final(self, metric: str) -> float:
        """The last value. A diverged seed counts as infinitely bad."""
        value = np.inf if self.record["status"] == "diverged" else self.record.get(metric)
        return np.nan if value is None else value

    def samples_to(self, metric: str, level: float) -> float:
        """The first sample count at which the metric is at most `level`; infinite if never."""
        reached = self.curves["samples"][self.curves[metric] <= level]
        if self.record["status"] == "diverged" or not len(reached):
            return np.inf
        return min(reached[0], self.record["samples"])  # a model-based method draws none


@dataclass
class Group:
    """The seeds of one choice of settings."""

    settings: dict[str, Any]
    seeds: list[Seed] = field(default_factory=list)
    plant_label: str = ""
    label: str = ""  # what sets it apart from the other groups, its plant aside

    def count(self, status: str) -> int:
        return sum(seed.record["status"] == status for seed in self.seeds)

    def finals(self, metric: str) -> Array:
        return np.array([seed.final(metric) for seed in self.seeds])

    def median(self, metric: str) -> float:
        return float(np.median(self.finals(metric)))

    def samples_to(self, metric: str, level: float) -> float:
        """The median over the seeds; NaN if the metric is not known."""
        if all(np.isnan(seed.curves[metric]).all() for seed in self.seeds):
            return np.nan
        return float(np.median([seed.samples_to(metric, level) for seed in self.seeds]))

    def seconds(self) -> float:
        return sum(seed.seconds for seed in self.seeds)


def load_groups(roots: Iterable[Path]) -> tuple[list[Group], dict[Path, str]]:
    """The groups of all runs in and below `roots`, and the folders without a result, with why."""
    groups: dict[str, Group] = {}
    problems: dict[Path, str] = {}
    for folder in _run_folders(roots):
        try:
            settings, seeds = _read(folder)
        except (InputError, OSError) as error:
            problems[folder] = str(error)
            continue
        group = groups.setdefault(json.dumps(settings, sort_keys=True), Group(settings))
        known = {seed.record["seed"]: seed for seed in group.seeds}
        for seed in seeds:
            earlier = known.get(seed.record["seed"])
            if earlier is None or earlier.record["status"] == "interrupted":
                known[seed.record["seed"]] = seed
        if len(known) < len(group.seeds) + len(seeds):
            log.warning(
                f"{folder} repeats seeds of a run with the same settings; each counts once."
            )
        group.seeds = list(known.values())
    if not groups:
        folder, reason = next(iter(problems.items()))
        raise InputError(f"No run has a result to report. {folder}: {reason}")
    _label(list(groups.values()))
    return list(groups.values()), problems


def _run_folders(roots: Iterable[Path]) -> list[Path]:
    folders: dict[Path, Path] = {}
    for root in roots:
        found = formats.run_folders(root)
        if not found:
            raise InputError(f"There is no run in {root}. Give the folder of a run or of a sweep.")
        folders |= {folder.resolve(): folder for folder in found}
    return list(folders.values())


def _read(folder: Path) -> tuple[dict[str, Any], list[Seed]]:
    summary = formats.read_summary(folder)
    table = formats.read_curves(folder / formats.CURVES)
    settings = {k: v for k, v in flatten(summary["config"]).items() if k not in _IGNORED}
    settings |= {key: summary[key] for key in ("plant", "algo", "sampler", "engine")}
    settings["plant.digest"] = summary["plant_digest"][:8]
    seconds = summary["train_seconds"] / len(summary["seeds"])
    seeds = []
    for record in summary["seeds"]:
        rows = np.flatnonzero(table["seed"] == record["seed"])
        seeds.append(Seed(record, {name: column[rows] for name, column in table.items()}, seconds))
    return settings, seeds


def _label(groups: list[Group]) -> None:
    """A setting enters a label only if it tells apart groups that the label so far does not."""
    keys = list(dict.fromkeys(key for group in groups for key in group.settings))
    plant_keys = sorted(
        (key for key in keys if key.startswith("plant.")), key="plant.digest".__eq__
    )
    for group in groups:
        group.plant_label, group.label = group.settings["plant"], group.settings["algo"]
    for key in plant_keys + [key for key in keys if not key.startswith("plant")]:
        attribute = "plant_label" if key in plant_keys else "label"
        alike = defaultdict(list)
        for group in groups:
            alike[group.plant_label, "" if key in plant_keys else group.label].append(group)
        for members in alike.values():
            values = [_text(member.settings.get(key)) for member in members]
            for member, value in zip(members, values, strict=True):
                if len(set(values)) > 1:
                    more = f", {key.partition('.')[2] or key}={value}"
                    setattr(member, attribute, getattr(member, attribute) + more)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
