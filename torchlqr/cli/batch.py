"""Runs a list of named experiments one after another, and skips those that are finished."""

import dataclasses
import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torchlqr.cli import job
from torchlqr.cli.sweeps import outcome
from torchlqr.formats import SUMMARY, read_summary
from torchlqr.settings import build
from torchlqr.training.config import CONF, OPERATIONAL, RunConfig

log = logging.getLogger(__name__)


def composed(overrides: Sequence[str]) -> dict[str, Any]:
    """The settings that the trainer's command line would give."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        values: Any = OmegaConf.to_container(compose("config", list(overrides)), resolve=True)
    del values["resume"]
    return values


def run_all(experiments: Mapping[str, Sequence[str]], root: Path) -> None:
    """Train each entry's overrides into the folder `root / name`."""
    for number, (name, overrides) in enumerate(experiments.items(), 1):
        values, start = composed(overrides), time.perf_counter()
        title = f"[{number}/{len(experiments)}] {name}"
        if _is_finished(root / name, values):
            log.info(f"{title}: already finished")
            continue
        summary = job.run(values, root / name, resume=True, progress=True)
        log.info(f"{title}: {outcome(summary)}, {time.perf_counter() - start:.1f} s")


def _is_finished(folder: Path, values: dict[str, Any]) -> bool:
    if not (folder / SUMMARY).exists():
        return False
    summary, wanted = read_summary(folder), dataclasses.asdict(build(RunConfig, values))
    same = all(summary["config"].get(key) == wanted[key] for key in wanted.keys() - {*OPERATIONAL})
    return same and all(seed["status"] != "interrupted" for seed in summary["seeds"])
