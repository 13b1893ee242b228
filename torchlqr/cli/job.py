"""One job of the command line, alone or in a sweep. Torch is imported only once it is needed."""

import contextlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlqr.cli import sweeps
from torchlqr.cli.console import closing_report
from torchlqr.errors import InputError, command, explain, is_expected, show_notes
from torchlqr.formats import CHECKPOINT, PAGE, remarks
from torchlqr.settings import build
from torchlqr.training.config import OPERATIONAL, RunConfig, conflict, flatten

log = logging.getLogger(__name__)


def hydra_job(config: DictConfig) -> float:
    """Hydra's task. It returns the objective that a sweeper minimises."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return _sweep_job(config, folder)
        with command():  # Hydra would put a line of its own before the message
            summary = _start(config, folder, in_sweep=False)
        finish(summary, folder if config.resume is None else None)
        return summary["objective"]
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if it is empty


def _sweep_job(config: DictConfig, folder: Path) -> float:
    """A failure is recorded and goes no further, so that the other jobs run."""
    show_notes()  # a launcher may have started a new process
    try:
        summary = _start(config, folder, in_sweep=True)
    except Exception as error:
        log.error(f"{folder.name}: failed. {explain(error)}", exc_info=not is_expected(error))
        return sweeps.record_failure(folder, OmegaConf.to_container(config), explain(error))
    log.info(" ".join([f"{folder.name}: {sweeps.outcome(summary)}.", *remarks(summary)]))
    return summary["objective"]


def _start(config: DictConfig, folder: Path, in_sweep: bool) -> dict[str, Any]:
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The value of {error.full_key} cannot be read: {reason}.") from None
    stored = values.pop("resume")
    if stored is not None:
        return resume(Path(str(stored)), HydraConfig.get().overrides.task, progress=not in_sweep)
    # A sweep's job that finds its own checkpoint was pre-empted, or launched again.
    return run(values, folder, resume=in_sweep, progress=not in_sweep)


def run(values: dict[str, Any], folder: Path, *, resume: bool, progress: bool) -> dict[str, Any]:
    """Train with the settings `values` into `folder`, and return the summary."""
    config = build(RunConfig, values)

    from torchlqr.api.runs import carry_out
    from torchlqr.problems.runs import check_first
    from torchlqr.problems.sources import absolute, from_config
    from torchlqr.runs import checkpoint

    if config.plant.get("kind") == "data" and config.plant.get("path"):  # resume reads it again
        config.plant["path"] = absolute(config.plant["path"])
    check_first(config, folder, resume=resume)
    if resume and "nonlinear" in config.plant and (folder / CHECKPOINT).exists():
        # An earlier release's run on a simulator goes on as it began.
        config.plant["nonlinear"] &= checkpoint.load(folder)["config"]["plant"].get(
            "nonlinear", True
        )
    problem = from_config(config.plant)
    return carry_out(problem, config, folder, resume=resume, progress=progress).summary


def resume(folder: Path, overrides: Sequence[str], *, progress: bool) -> dict[str, Any]:
    """Go on with the run in `folder`. The `overrides` may add samples, and repeat its settings."""
    from torchlqr.api.runs import carry_out
    from torchlqr.problems.sources import absolute, from_checkpoint
    from torchlqr.runs import checkpoint

    stored = checkpoint.load(folder)
    values, found = stored["config"], flatten(stored["config"])
    for key, wanted in overridden(overrides).items():
        if key in (*OPERATIONAL, "samples"):
            values[key] = wanted
        elif key == "plant.path" and values["plant"]["kind"] == "data":  # the log has moved
            values["plant"]["path"] = absolute(wanted)
        elif key == "resume" or key.startswith("hydra"):
            continue
        elif key not in found:
            raise InputError(f"The run in {folder} has no setting '{key}'. Leave it out.")
        elif wanted != found[key]:
            raise conflict(folder, key, wanted, found[key])
    config = build(RunConfig, values)
    problem = from_checkpoint(stored, folder)
    log.info(f"Resuming {folder}.")
    return carry_out(problem, config, folder, resume=True, extend=True, progress=progress).summary


def overridden(overrides: Sequence[str]) -> dict[str, Any]:
    """The values that command-line arguments give to their keys."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return {each.key_or_group: each.value() for each in parsed}


def finish(summary: dict[str, Any], folder: Path | None = None) -> None:
    """Show the result of a single run, and fail if it is rejected."""
    print(closing_report(summary))
    if folder:
        here = Path.cwd()
        page = f". Open its {PAGE} to see the controller." * (folder / PAGE).exists()
        shown = folder.relative_to(here) if folder.is_relative_to(here) else folder
        print(f"\nSaved in {shown}{page}")
    if summary["best_seed"] is None:
        sys.exit("Error: every seed diverged.")
    if summary["verdict"]["level"] == "rejected":
        sys.exit(f"Error: the controller is rejected. {summary['verdict']['reasons'][0]}")
