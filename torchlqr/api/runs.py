"""Carries out a session, and leaves a page to look at where the plant is the user's own."""

from pathlib import Path
from typing import Any

from torchlqr.training.config import bundled, defaults
from torchlqr.training.loop import train
from torchlqr.training.metrics import Curves
from torchlqr.training.session import Session


def carry_out(
    session: Session, folder: Path | None, *, resume: bool, progress: bool
) -> tuple[dict[str, Any], Curves]:
    outcome = train(session, folder, resume=resume, progress=progress)
    if folder and not _is_benchmark(session.config.plant):
        from torchlqr.plotting.page import write_page  # late: Matplotlib is slow to import

        write_page(folder)
    return outcome


def _is_benchmark(plant: dict[str, Any]) -> bool:
    if plant["kind"] == "matrices" and plant["name"] in bundled("plant"):
        return bool(plant["A"] == defaults("plant", plant["name"]).get("A"))
    return bool(plant["kind"] == "random")
