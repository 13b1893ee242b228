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
    has_page = folder is not None and _has_page(config.plant)
    run = runs.carry_out(problem, config, folder, method, for_page=has_page, **how)
    if folder and has_page:
        from torchlqr.plotting.page import write_page  # late: Matplotlib is slow to import

        write_page(folder)
    return run


def _has_page(plant: dict[str, Any]) -> bool:
    """Benchmarks have none."""
    if plant["kind"] == "matrices" and plant["name"] in bundled("plant"):
        return bool(plant["A"] != defaults("plant", plant["name"]).get("A"))
    return bool(plant["kind"] != "random")
