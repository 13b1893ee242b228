"""Failures that the user can mend. Commands show them as one line, without a traceback."""

import contextlib
import difflib
import errno
import logging
import sys
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else all of them."""
    known = sorted(choices)
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. In the torchlqr checkout, run: "
        f"pip install '.[{extra}]'"
    )


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def explain(error: BaseException) -> str:
    """One line on a failure, for a person."""
    if isinstance(error, MemoryError):
        return "The run does not fit in memory. Use fewer seeds or a smaller plant."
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
    try:
        yield
    except (InputError, OSError, MemoryError) as error:
        sys.exit(f"Error: {explain(error)}")
    except KeyboardInterrupt as stop:
        print("Interrupted.", file=sys.stderr)
        sys.exit(143 if isinstance(stop, Terminated) else 130)


def show_notes() -> None:
    """Send the package's log to standard error."""
    logger = logging.getLogger("torchlqr")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
