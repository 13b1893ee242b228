"""Carries out a run, and leaves a page to look at where the plant is the user's own."""

from pathlib import Path
from typing import Any

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.problems import runs
from torchlqr.problems.problem import Problem
from torchlqr.training.config import RunConfig, bundled, defaults


def carry_out(
    problem: Problem,
    config: RunConfig,
    folder: Path | None,
    method: type[Learner] | None = None,
    **how: bool,
) -> runs.Run:
    run = runs.carry_out(problem, config, folder, method, **how)
    if folder and not _is_benchmark(config.plant):
        from torchlqr.plotting.page import write_page  # late: Matplotlib is slow to import

        write_page(folder)
    return run


def _is_benchmark(plant: dict[str, Any]) -> bool:
    if plant["kind"] == "matrices" and plant["name"] in bundled("plant"):
        return bool(plant["A"] == defaults("plant", plant["name"]).get("A"))
    return bool(plant["kind"] == "random")
