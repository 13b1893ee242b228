"""Failures that the user can fix. Commands show them as one line, without a traceback."""

import contextlib
import difflib
import errno
import io
import logging
import os
import re
import shlex
import signal
import socket
import sys
import threading
from collections.abc import Iterable, Iterator

PATIENCE = 5.0  # seconds from Ctrl-C to the end of a command, whatever it is doing
# Torch, the loader and threads have no type of error for a lack of memory.
_NO_MEMORY = re.compile(
    "can(no|')t allocate|bad_alloc|out of memory|not enough memory|failed to map segment"
    "|cannot map zero-fill|can't start new thread",
    re.IGNORECASE,
)
_BARE_WORD = re.compile(r"(?!(true|false|null|inf|nan)$)[a-z_][\w.]*", re.IGNORECASE | re.ASCII)


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


def suggestion(word: str, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else all of them."""
    known = sorted(map(str, choices))
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. In the torchlqr checkout, run: "
        f"pip install '.[{extra}]'"
    )


def argument(key: str, value: object) -> str:
    """KEY=VALUE for a message, as it must be typed into a shell for Hydra to read VALUE back."""
    text = f"{key}={_override(value)}"
    if os.name == "nt":
        return text if re.fullmatch(r"[\w=.:/\\-]+", text) else '"' + text.replace('"', '\\"') + '"'
    return shlex.quote(text)


def _override(value: object) -> str:
    """In Hydra's grammar. A Path stays bare, since the commands take paths as they are."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_override, value))}]"
    if not isinstance(value, str) or _BARE_WORD.fullmatch(value):
        return str(value)
    quote = "'" if os.name == "nt" else '"'  # the one that the shell's quotes can hold
    # Backslashes count double before what is escaped: an interpolation, and then a quote.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    text = re.sub(rf"(\\*)({quote}|\Z)", lambda end: 2 * end[1] + "\\" * len(end[2]) + end[2], text)
    return quote + text + quote


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def lacks_memory(error: BaseException | None) -> bool:
    """Whether a failure, or its cause, is a lack of memory."""
    if error is None or isinstance(error, InputError):
        return False
    said = isinstance(error, RuntimeError | ImportError | OSError) and _NO_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(said) or lacks_memory(error.__cause__)


def is_expected(error: BaseException) -> bool:
    """Whether the user can fix it, so that a traceback would not help."""
    return isinstance(error, InputError | OSError) or lacks_memory(error)


def explain(error: BaseException) -> str:
    """One line on a failure, for a person."""
    if lacks_memory(error):
        return (
            "The run does not fit in memory. Use fewer seeds or a smaller plant, or raise the "
            "job's limit, if it has one (ulimit -v)."
        )
    if not isinstance(error, OSError):
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    advice = "Check the path and its permissions, or choose another"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        advice = "Free some disk space; a run's last checkpoint is whole, and resume= goes on"
    return f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. {advice}."


@contextlib.contextmanager
def command() -> Iterator[None]:
    """The frame of every command: notes go to standard error, and failures end it in one line."""
    show_notes()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _deadline_after_ctrl_c():
            yield
    except Exception as error:
        if not is_expected(error):
            raise
        sys.exit(f"Error: {explain(error)}")
    except KeyboardInterrupt as stop:
        print("Interrupted.", file=sys.stderr)
        sys.exit(143 if isinstance(stop, Terminated) else 130)


@contextlib.contextmanager
def _deadline_after_ctrl_c() -> Iterator[None]:
    """Python sees Ctrl-C only once LAPACK or the compiler returns, so a thread watches for it.

    Ending the process at any moment is safe: a run's checkpoint is replaced whole or not at all.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (reader, writer), ended = socket.socketpair(), threading.Event()

    def watch() -> None:
        with reader:
            while numbers := reader.recv(64):
                if signal.SIGINT in numbers and not ended.wait(PATIENCE):
                    os.write(
                        2, b"Interrupted. If a run had begun, resume= on its folder goes on.\n"
                    )
                    os._exit(130)

    threading.Thread(target=watch, daemon=True).start()
    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        ended.set()
        writer.close()


def show_notes() -> None:
    """Send the package's log to standard error."""
    logger = logging.getLogger("torchlqr")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
