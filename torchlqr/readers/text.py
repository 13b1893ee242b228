"""Reads the bytes of a user's file, and decodes them as people's programs save them."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from torchlqr.errors import InputError

_FALLBACK = "torchlqr.cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors and spreadsheets put these in place of plain signs.
_PLAIN = {
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
}


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Check plant.path; it is relative to {Path.cwd()}.")
    if path.stat().st_size > limit:
        raise too_large(path, limit)
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Save it again.")


def read_bytes(path: Path, limit: int) -> bytes:
    check_file(path, limit)
    return path.read_bytes()


def too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path} holds more than {limit / 2**20:,.0f} MiB, the limit for this kind of file. Save "
        "only what is needed."
    )


def not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file. Check its format and its extension.")


def read_text(path: Path, limit: int) -> str:
    """The whole text, with plain line ends and signs."""
    check_file(path, limit)
    with open_text(path) as file:
        text = plain(file.read())
    if "\0" in text[:4096]:
        raise not_text(path)
    return re.sub(r"(?m)^```\w*$", "", text)  # the fence round text that was copied from a page


@contextlib.contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Bytes that are not Unicode are read as Windows-1252. Numbers are alike in any code page."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(4096), encoding)
    try:
        stream = path.open(encoding=encoding or "utf-8-sig", errors=None if encoding else _FALLBACK)
    except LookupError:
        raise InputError(f"plant.encoding={encoding} is not an encoding. Try cp1252.") from None
    try:
        with stream:
            yield stream
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding}. Save it as UTF-8.") from None


def _encoding(start: bytes, given: str | None) -> str | None:
    if start.startswith(codecs.BOM_UTF8):
        return None
    # Wide text has zeros in every other byte. Noise on a serial line may look like its mark.
    even, odd = start[::2].count(0), start[1::2].count(0)
    marked = [name for mark, name in _MARKS if start.startswith(mark)]
    if marked and even + odd > len(start) / 20:
        return marked[0]
    if given is None and abs(odd - even) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return given


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_FALLBACK, _as_windows)


def plain(text: str) -> str:
    text = text.rstrip("\0\x1a")  # what a logger leaves when the power fails, and DOS's end mark
    for fancy, simple in _PLAIN.items():
        text = text.replace(fancy, simple)
    return text
