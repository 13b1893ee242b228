"""Holds the leaderboard's runs, each published method also with its best step sizes."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.cli.batch import composed, run_all
from torchlqr.cli.entries import ENTRIES, FACTORS
from torchlqr.errors import InputError
from torchlqr.formats import SUMMARY, read_summary
from torchlqr.plotting.standings import write_leaderboard
from torchlqr.problems.sources import from_config
from torchlqr.settings import build
from torchlqr.training.config import RunConfig
from torchlqr.training.metrics import measure
from torchlqr.training.session import Session

log = logging.getLogger(__name__)

TUNING: dict[str, Any] = {
    "seed": 10**6,
    "num_seeds": 8,
}  # no run of the leaderboard has these seeds


def hold_contest(
    methods: Mapping[int, Sequence[str]], plants: Sequence[str], seeds: int, root: Path
) -> str:
    """Run the `methods` of each budget into `root`, and return the tables' Markdown."""
    finished: list[str] = []
    given: dict[str, set[str]] = {}
    for samples, names in methods.items():
        for method in names:
            entry = ENTRIES[method]
            common = [*entry.overrides, f"samples={samples}", f"num_seeds={seeds}"]
            runs = {f"{samples}/{method}/{each}": [*common, f"plant={each}"] for each in plants}
            try:
                values = {name: composed(overrides) for name, overrides in runs.items()}
                given[method] = set().union(*(_given(_session(each)) for each in values.values()))
            except InputError as error:
                log.warning(f"{method} is left out at {samples:,} samples. {error}")
                continue
            for name, overrides in runs.items():
                steps = _best_steps(values[name], entry.tuned, root / name) if entry.tuned else {}
                overrides.extend(f"algo.{key}={step}" for key, step in steps.items())
            run_all(runs, root)
            finished += runs
    if not finished:
        raise InputError("No method can run on so few samples. Raise --samples.")
    return write_leaderboard(root, finished, given)


def _session(values: dict[str, Any]) -> Session:
    config = build(RunConfig, values)
    return Session(from_config(config.plant), config)


def _given(session: Session) -> set[str]:
    """What the method gets beyond states, actions and costs along one trajectory."""
    learner = session.learner
    declared = learner.needs(learner.settings) | learner.reads(learner.settings)
    return declared | {session.sampler}


def _best_steps(
    values: dict[str, Any], axes: Sequence[Sequence[str]], folder: Path
) -> dict[str, float]:
    """The point of the grid that loses the fewest seeds, and then has the least median gap."""
    if (folder / SUMMARY).exists():
        return {key: read_summary(folder)["config"]["algo"][key] for keys in axes for key in keys}
    log.info(f"Choosing the step sizes of {folder}")
    grid = [
        {
            key: float(f"{factor * values['algo'][key]:g}")
            for keys, factor in zip(axes, factors, strict=True)
            for key in keys
        }
        for factors in itertools.product(FACTORS, repeat=len(axes))
    ]
    return min(grid, key=lambda steps: _score(values | TUNING | {"algo": values["algo"] | steps}))


def _score(values: dict[str, Any]) -> tuple[int, float]:
    session = _session(values)
    learner = session.learner
    for tenths in range(1, 11):
        if learner.alive.any():
            session.advance(session.budget * tenths // 10)
    gaps = measure(session.task.plant, learner.actor.K.numpy())["cost_gap"]
    gaps[~learner.alive.numpy()] = np.inf
    return int(np.isinf(gaps).sum()), float(np.median(gaps))
