"""The one training loop: advance, measure, log, save. It knows no algorithm by name."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from torchlqr.errors import argument
from torchlqr.formats import CHECKPOINT
from torchlqr.runs import checkpoint
from torchlqr.runs.folder import locked, refuse_to_overwrite
from torchlqr.training.metrics import Curves
from torchlqr.training.recorder import Recorder
from torchlqr.training.session import Session
from torchlqr.training.signals import CutShort, HeldSignals

log = logging.getLogger(__name__)

CHUNK_SECONDS = 0.2  # so that Ctrl-C takes effect soon
LOG_SECONDS = 2.0


def train(
    session: Session,
    summarise: Callable[..., dict[str, Any]],
    path: Path | None = None,
    *,
    resume: bool = False,
    extend: bool = False,
    progress: bool = False,
) -> tuple[dict[str, Any], Curves]:
    """Run the session to its end, and return its summary and curves.

    `summarise(curves, ended=...)` says what the run found, also if it was interrupted.
    With `path` the run is stored there. With `resume`, a run already there is taken up, and with
    `extend` the session may have more samples than that run had.
    """
    curves = Curves(session)
    with contextlib.ExitStack() as stack:
        stack.callback(session.env.close)
        stack.enter_context(_one_thread())
        stack.enter_context(torch.no_grad())  # a user's method switches it on for its steps
        folder = None
        if path is not None:
            stack.enter_context(locked(path))
            folder = _open(Recorder(path, session, curves), resume, extend)
        try:
            session.prepare()  # compiling takes seconds, so signals are not yet held back
            with HeldSignals() as signals, _bar(session, progress) as bar:
                _run(session, curves, folder, signals, bar)
                if folder:
                    folder.save()
                    folder.log()
                signals.deliver()
            summary = summarise(curves, ended=True)
        except KeyboardInterrupt as stop:
            if folder:
                saved = "saved up to its last checkpoint" if isinstance(stop, CutShort) else "saved"
                log.warning(f"The run is {saved}. Go on with: {argument('resume', folder.path)}")
            if folder and not isinstance(stop, CutShort):
                folder.write_summary(summarise(curves, ended=False))
            raise
        if folder:
            folder.write_summary(summary)
    return summary, curves


def _run(
    session: Session, curves: Curves, folder: Recorder | None, signals: HeldSignals, bar: Any
) -> None:
    logged = saved = time.perf_counter()
    for _ in _chunks(session, curves):
        bar.update(session.samples - bar.n)
        now = time.perf_counter()
        if folder and (signals.received or now - saved >= session.config.checkpoint_seconds):
            folder.save()
            saved = time.perf_counter()
        if folder and (signals.received or now - logged >= LOG_SECONDS):
            folder.log()
            logged = time.perf_counter()
        signals.deliver()


def _chunks(session: Session, curves: Curves) -> Iterator[None]:
    """Advance from point to point of the grid, and yield after each chunk of bounded time."""
    stride = 1
    for point in curves.grid[curves.points_passed :]:
        while (before := session.samples) + (step := session.active.step_samples()) <= point:
            start = time.perf_counter()
            session.advance(min(point, before + max(stride, step)))
            running = session.active.alive.any().item()  # on a GPU, this also ends the chunk
            seconds = time.perf_counter() - start
            session.train_seconds += seconds
            if not running:
                curves.pass_point()
                curves.points_passed = len(curves.grid)
                return
            stride = int((session.samples - before) * CHUNK_SECONDS / max(seconds, 1e-4))
            yield
        curves.pass_point()


def _open(folder: Recorder, resume: bool, extend: bool) -> Recorder:
    if resume and (folder.path / CHECKPOINT).exists():
        folder.restore(checkpoint.load(folder.path), extend)
    else:
        refuse_to_overwrite(folder.path)
    folder.begin()
    return folder


def _bar(session: Session, wanted: bool) -> Any:
    return tqdm(
        desc=session.algo,
        total=session.budget,
        initial=session.samples,
        unit=" samples",
        unit_scale=True,
        leave=False,
        disable=not (wanted and sys.stderr.isatty()),
    )


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Threads of torch and BLAS cost more than they save on small matrices, and reorder sums."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
