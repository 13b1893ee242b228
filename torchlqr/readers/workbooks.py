"""Reads the sheets of an XLSX file as lines of text. No formula or macro is run."""

import contextlib
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchlqr.errors import missing_extra
from torchlqr.readers.archives import reading
from torchlqr.readers.text import too_large

_KIND = "an XLSX workbook"
_LAST_ROW = 2**20


@contextlib.contextmanager
def open_sheets(path: Path, limit: int) -> Iterator[dict[str, Iterator[str]]]:
    """For each sheet's title, its rows with tabs between the cells."""
    try:
        import openpyxl  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise missing_extra(f"{path} is {_KIND}, which", "xlsx") from None
    with path.open("rb") as file:
        with reading(path, _KIND):
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > limit:
                raise too_large(path, limit)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: _lines(path, sheet) for sheet in book.worksheets}
            if not sheets:
                raise ValueError("there is no sheet of cells")
        yield sheets


def _lines(path: Path, sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows = itertools.islice(sheet.iter_rows(values_only=True), _LAST_ROW)
    while True:
        with reading(path, _KIND):
            block = list(itertools.islice(rows, 1000))
        if not block:
            return
        yield from ("\t".join(map(_text, row)) + "\n" for row in block)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.17e}"  # in which the point cannot be taken for a thousands separator
    if isinstance(cell, int):
        return str(int(cell))
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())
