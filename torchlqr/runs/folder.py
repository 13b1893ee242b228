"""A run's folder, held by one process at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from torchlqr import formats
from torchlqr.errors import InputError, argument

EVENTS = "events.out.tfevents."


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Create the folder and hold it. The operating system frees it if the process dies."""
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is writing {path}. Wait for it to end, or use another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def refuse_to_overwrite(path: Path) -> None:
    names = (formats.CHECKPOINT, formats.SUMMARY, formats.CURVES)
    if any((path / name).exists() for name in names) or any(path.glob(f"{EVENTS}*")):
        raise InputError(
            f"{path} already holds a run, which is never overwritten. Choose another folder, or "
            f"go on with that run: {argument('resume', path)}"
        )


def append(path: Path, content: bytes) -> None:
    try:
        with path.open("ab") as file:
            file.write(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
