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

from torchlqr.control.goal import GOAL_KEYS
from torchlqr.errors import InputError, argument
from torchlqr.runs import board, checkpoint, formats
from torchlqr.runs.folder import EVENTS, append
from torchlqr.training import extension
from torchlqr.training.config import OPERATIONAL, conflict, flatten
from torchlqr.training.metrics import Curves
from torchlqr.training.session import Session

log = logging.getLogger(__name__)


class Recorder:
    """Writes a session's files. The caller holds the lock."""

    def __init__(self, path: Path, session: Session, curves: Curves) -> None:
        self.path, self.session, self.curves = path, session, curves
        self.events = path / f"{EVENTS}{time.time_ns()}.torchlqr.{os.getpid()}"
        self.written = 0  # points of the curves, in the events
        self.rows_written: int | None = None  # and in curves.csv; None until it is begun anew

    def restore(self, stored: dict[str, Any], extend: bool) -> None:
        """Take up a stored run, unless its settings differ from the session's."""
        wanted, found = flatten(dataclasses.asdict(self.session.config)), flatten(stored["config"])
        for key in wanted.keys() - {*OPERATIONAL, "plant.path", *["samples"] * extend}:
            # A key that the stored run lacks is a later release's, unless it sets the problem.
            known = key in found or key.partition(".")[2].startswith(("kwargs.", *GOAL_KEYS))
            if known and formats.strict(wanted[key]) != found.get(key):
                raise conflict(self.path, key, wanted[key], found.get(key))
        if stored["digest"] != self.session.problem.digest:
            raise InputError(
                f"The plant or log has changed since the run in {self.path} began. Restore it, or "
                "start a new run in another folder."
            )
        old = stored["format"] < formats.FORMATS[formats.CHECKPOINT]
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
        extension.extend(self.path, self.session, self.curves, found["samples"])

    def begin(self) -> None:
        """Leave a checkpoint at once, and start the other files from it."""
        self.save()
        for stale in [*self.path.glob(f"{EVENTS}*.torchlqr.*"), self.path / formats.FAILURE]:
            with contextlib.suppress(PermissionError):  # on Windows, TensorBoard may hold it
                stale.unlink(missing_ok=True)
        known, others = [*formats.COLUMNS[:9], "regret"], list(formats.COLUMNS[9:])
        self.events.write_bytes(board.opening(known if self.session.problem.plant else others))
        self.log()

    def _shown_settings(self) -> dict[str, Any]:
        session = self.session
        settings = flatten(dataclasses.asdict(session.config))
        settings |= {"algo": session.algo, "engine": session.engine, "sampler": session.sampler}
        hidden = (*OPERATIONAL, "algo._target_", "plant.kind", "plant.source")
        return {
            key: value
            for key, value in settings.items()
            if key not in hidden and len(str(value)) <= 200 and not str(value).startswith("[[")
        }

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
        problem = self.session.problem
        content = {
            "config": formats.strict(dataclasses.asdict(self.session.config)),
            "plant": problem.stored_plant(),
            "digest": problem.digest,
            "session": self.session.state_dict(),
            "curves": self.curves.state_dict(),
        }
        checkpoint.save(self.path, content)

    def write_summary(self, summary: dict[str, Any]) -> None:
        formats.write_json(self.path / formats.SUMMARY, summary)
        self._write_rows()
        if self.rows_written is None:
            log.warning(
                f"{self.path / formats.CURVES} is locked, perhaps by a spreadsheet, and lacks the "
                f"latest rows. Close it, and {argument('resume', self.path)} writes it whole."
            )
        name = self.path.name.encode(errors="replace").decode()  # its bytes may be no UTF-8
        append(self.events, board.closing(name, self._shown_settings(), summary))
