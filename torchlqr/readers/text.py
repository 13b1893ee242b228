"""Reads the bytes of a user's file, and decodes them as people's programs save them."""

import codecs
from pathlib import Path

from torchlqr.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors and spreadsheets put these in place of plain signs.
_PLAIN = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
}


def read_bytes(path: Path, limit: int) -> bytes:
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Check plant.path; it is relative to {Path.cwd()}.")
    if path.stat().st_size > limit:
        raise too_large(path, limit)
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Save it again.")
    return path.read_bytes()


def too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path} holds more than {limit / 2**20:,.0f} MiB, the limit for this kind of file. Save "
        "only what is needed."
    )


def decode(path: Path, data: bytes, encoding: str | None = None) -> str:
    """The text, with plain line ends and signs.

    A file that is not Unicode is read as Windows-1252. Its numbers are the same in any code page.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"plant.encoding={encoding} is not an encoding. Try cp1252.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # what a logger leaves when the power fails, and DOS's end mark
    if "\0" in text[:4096]:
        raise InputError(f"{path} is not a text file. Check its format and its extension.")
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    return text
