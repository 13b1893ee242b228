"""What a Hydra multirun needs: names for its folders, records of failed jobs, and a verdict."""

import contextlib
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchlqr.cli.console import aligned
from torchlqr.errors import InputError
from torchlqr.formats import (
    FAILURE,
    FORMATS,
    SUMMARY,
    WORST_OBJECTIVE,
    read_summary,
    run_folders,
    write_json,
)


def folder_name(overrides: str) -> str:
    """A job's overrides as one short name that every file system takes."""
    short = re.sub(
        r"(?<==)\d*\.\d{6,}(e-\d+)?", lambda number: f"{float(number[0]):.4g}", overrides
    )
    return re.sub(r"[^\w.,=-]+", "_", short.replace("+", ""), flags=re.ASCII)[:150] or "job"


OmegaConf.register_new_resolver("folder_name", lambda text: folder_name(str(text)), replace=True)


def record_failure(folder: Path, config: Any, reason: str) -> float:
    """Leave the reason in the job's folder, and return the objective of a failed job."""
    with contextlib.suppress(OSError):  # a full disk may be the reason
        write_json(
            folder / FAILURE, {"format": FORMATS[FAILURE], "error": reason, "config": config}
        )
    return WORST_OBJECTIVE


def outcome(summary: dict[str, Any]) -> str:
    counts = Counter(seed["status"] for seed in summary["seeds"])
    verdict = [summary["verdict"]["level"]] if summary.get("verdict") else []
    return ", ".join([*(f"{count} {status}" for status, count in counts.items()), *verdict])


class SweepCallback(Callback):
    """Runs in the process that launches the jobs."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        """Name the folders after the swept keys alone."""
        overrides = config.hydra.overrides
        parsed = OverridesParser.create().parse_overrides(list(overrides.task))
        fixed = [f"'{each.key_or_group}'" for each in parsed if not each.is_sweep_override()]
        key = "hydra.job.config.override_dirname.exclude_keys"
        # The overrides are the only part of this config that reaches the jobs.
        overrides.hydra.insert(0, f"{key}=[{','.join(fixed)}]")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        """List the jobs, and fail if all are rejected. Hydra itself drops their results."""
        root = Path(config.hydra.sweep.dir)
        folders = run_folders(root)
        rows, reasons, finished = [["job", "seeds", "objective"]], [], False
        for folder in folders:
            try:
                if folder.joinpath(FAILURE).exists() and folder.joinpath(SUMMARY).exists():
                    raise InputError("The job failed, and left the earlier result there as it was.")
                summary = read_summary(folder)
            except (InputError, OSError) as error:
                rows.append([folder.name, "failed", "-"])
                reasons.append(f"{folder.name}: {error}")
                continue
            rows.append([folder.name, outcome(summary), f"{summary['objective']:.4g}"])
            rejected = (summary.get("verdict") or {}).get("level") == "rejected"
            finished |= summary["best_seed"] is not None and not rejected
        if not folders and any(each.startswith("resume=") for each in config.hydra.overrides.task):
            return  # those jobs wrote into their own folders
        print("\n".join(["", *aligned(rows), *reasons]))
        print(f"\nSaved in {root}. For figures: python -m torchlqr.report {root}")
        if not finished:
            sys.exit("Error: every job of the sweep failed or was rejected.")
