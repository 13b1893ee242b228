"""Carries out a session, and leaves a page to look at where the plant is the user's own."""

from pathlib import Path
from typing import Any

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.runs.folder import refuse_to_overwrite
from torchlqr.training.config import RunConfig, bundled, defaults
from torchlqr.training.loop import train
from torchlqr.training.metrics import Curves
from torchlqr.training.session import Session, device_named, locate_method, settings_of


def check_first(
    config: RunConfig, folder: Path | None, *, resume: bool, method: type[Learner] | None = None
) -> None:
    """Refuse what can be refused without the plant, which may take minutes to read and solve."""
    settings_of(method or locate_method(config.algo), config.algo)
    device_named(config.device)
    if folder and not resume:
        refuse_to_overwrite(folder)


def carry_out(
    session: Session, folder: Path | None, *, resume: bool, progress: bool, extend: bool = False
) -> tuple[dict[str, Any], Curves]:
    outcome = train(session, folder, resume=resume, extend=extend, progress=progress)
    if folder and not _is_benchmark(session.config.plant):
        from torchlqr.plotting.page import write_page  # late: Matplotlib is slow to import

        write_page(folder)
    return outcome


def _is_benchmark(plant: dict[str, Any]) -> bool:
    if plant["kind"] == "matrices" and plant["name"] in bundled("plant"):
        return bool(plant["A"] == defaults("plant", plant["name"]).get("A"))
    return bool(plant["kind"] == "random")
