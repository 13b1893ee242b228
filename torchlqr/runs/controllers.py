"""A finished run's controller and verdict."""

from pathlib import Path
from typing import Any

from torchlqr.checks.verdict import Verdict
from torchlqr.control import controller_file
from torchlqr.control.controller import Controller
from torchlqr.formats import chosen, read_summary


def of_run(
    run: Path, seed: int | None = None
) -> tuple[dict[str, Any], dict[str, Any], Controller, Verdict]:
    """The summary, and the record, controller and verdict of a seed or of the best."""
    summary = read_summary(run)
    stored = controller_file.of_run(run, summary, seed)
    controller = Controller.from_record(stored)
    return summary, chosen(summary, seed), controller, Verdict(**stored["verdict"])
