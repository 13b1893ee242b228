"""Keeps a run's folder up to date with its session.

The checkpoint is the source of truth. Whenever a run starts or resumes, `curves.csv` and the
TensorBoard events are written anew from it, so neither keeps anything from a lost stretch.
"""

import contextlib
import dataclasses
import logging
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr import formats
from torchlqr.control.goal import GOAL_KEYS
from torchlqr.errors import InputError, argument
from torchlqr.runs import board, checkpoint
from torchlqr.runs.folder import EVENTS, append
from torchlqr.training import extension
from torchlqr.training.config import OPERATIONAL, RunConfig, conflict, flatten
from torchlqr.training.metrics import Curves
from torchlqr.training.session import Session
from torchlqr.training.task import Task

log = logging.getLogger(__name__)

_WISHES = ("kwargs.", "control_dt", "disturbances", *GOAL_KEYS)  # under plant


class Recorder:
    """Writes a session's files. The caller holds the lock."""

    def __init__(self, path: Path, session: Session, curves: Curves) -> None:
        self.path, self.session, self.curves = path, session, curves
        self.events = path  # until `begin`
        self.written = 0  # points of the curves, in the events
        self.rows_written: int | None = None  # and in curves.csv; None until it is begun anew

    def restore(self, stored: dict[str, Any], extend: bool) -> None:
        """Take up a stored run, unless its settings differ from the session's."""
        session = self.session
        require_same_run(self.path, stored, session.task, session.config, extend)
        old = stored["format"] == 1
        try:
            if "search" not in stored["session"]:  # its first budget was too small for one
                self.session.search = None
            for owner, state in (self.session, stored["session"]), (self.curves, stored["curves"]):
                owner.load_state_dict(
                    checkpoint.migrated(state, owner.state_dict()) if old else state
                )
        except (KeyError, AttributeError, TypeError, RuntimeError):
            raise checkpoint.damaged(self.path) from None
        self.curves.grid = Curves(self.session).grid  # after the stored share of the search
        extension.extend(self.path, self.session, self.curves, stored["config"]["samples"])

    def begin(self) -> None:
        """Leave a checkpoint at once, and start the other files from it."""
        self.save()
        self.events = new_events(self.path)
        known, others = [*formats.COLUMNS[:9], "regret"], list(formats.COLUMNS[9:])
        self.events.write_bytes(board.opening(known if self.session.task.plant else others))
        self.log()

    def log(self) -> None:
        """Append the new measurements to `curves.csv` and the events."""
        curves, new = self.curves, slice(self.written, None)
        curves.measure()
        self._write_rows()
        if len(curves.samples) == self.written:
            return
        samples, alive = curves.samples[new], curves.alive[new]
        with np.errstate(all="ignore"):
            speed = np.diff(curves.samples, prepend=0) / np.diff(curves.seconds, prepend=0)
        extras = {board.SPEED: speed[new] * alive.sum(1), board.RUNNING: alive.sum(1)}
        measures = {name: each[new] for name, each in curves.by_name().items()}
        append(self.events, board.scalars(samples, measures, extras))
        self.written = len(curves.samples)

    def _write_rows(self) -> None:
        """On Windows a spreadsheet locks the file. It is then written anew once it is free."""
        curves, path, new = self.curves, self.path / formats.CURVES, slice(self.rows_written, None)
        if self.rows_written == len(curves.samples):
            return
        seeds = self.session.config.seeds
        rows = formats.curve_rows(
            curves.samples[new], seeds, curves.values()[new], curves.alive[new]
        )
        try:
            if self.rows_written is None:
                formats.write_atomically(path, (formats.CURVES_HEADER + rows).encode())
            else:
                append(path, rows.encode())
            self.rows_written = len(curves.samples)
        except PermissionError:
            self.rows_written = None

    def save(self) -> None:
        session, curves = self.session, self.curves.state_dict()
        save(self.path, session.task, session.config, session.state_dict(), curves)

    def write_summary(self, summary: dict[str, Any]) -> None:
        formats.write_json(self.path / formats.SUMMARY, summary)
        self._write_rows()
        if self.rows_written is None:
            log.warning(
                f"{self.path / formats.CURVES} is locked, perhaps by a spreadsheet, and lacks the "
                f"latest rows. Close it, and {argument('resume', self.path)} writes it whole."
            )
        append(self.events, closing(self.path, summary))


def save(
    path: Path, task: Task, config: RunConfig, session: dict[str, Any], curves: dict[str, Any]
) -> None:
    content = {
        "config": formats.strict(dataclasses.asdict(config)),
        "plant": task.stored_plant(),
        "digest": task.digest,
        "session": session,
        "curves": curves,
    }
    checkpoint.save(path, content)


def require_same_run(
    path: Path, stored: dict[str, Any], task: Task, config: RunConfig, extend: bool
) -> None:
    """Refuse to take up a checkpoint of other settings, or of another plant."""
    wanted, found = flatten(dataclasses.asdict(config)), flatten(stored["config"])
    for key in sorted({*wanted, *found} - {*OPERATIONAL, "plant.path", *["samples"] * extend}):
        # A key that only one side has is another release's, unless it sets the problem.
        if (key in wanted and key in found) or key.partition(".")[2].startswith(_WISHES):
            usual = "auto" if key == "plant.max_sensitivity" else None
            now, then = formats.strict(wanted.get(key, usual)), found.get(key, usual)
            if now != then:
                raise conflict(path, key, now, then)
    if stored["digest"] != task.digest:
        raise InputError(
            f"The plant or log has changed since the run in {path} began, or this release reads "
            "it otherwise. Restore it, or start a new run in another folder."
        )


def new_events(path: Path) -> Path:
    """The name for a run's TensorBoard events. What an earlier attempt left is removed."""
    for stale in [*path.glob(f"{EVENTS}*.torchlqr.*"), path / formats.FAILURE]:
        with contextlib.suppress(PermissionError):  # on Windows, TensorBoard may hold it
            stale.unlink(missing_ok=True)
    return path / f"{EVENTS}{time.time_ns()}.torchlqr.{os.getpid()}"


def closing(path: Path, summary: dict[str, Any]) -> bytes:
    """The events that end a run, with the settings that fit in TensorBoard's table."""
    settings = flatten(summary["config"])
    settings |= {key: summary[key] for key in ("algo", "engine", "sampler")}
    hidden = (*OPERATIONAL, "algo._target_", "plant.kind", "plant.source")
    shown = {
        key: value
        for key, value in settings.items()
        if key not in hidden and len(str(value)) <= 200 and not str(value).startswith("[[")
    }
    name = path.name.encode(errors="replace").decode()  # its bytes may be no UTF-8
    return board.closing(name, shown, summary)
