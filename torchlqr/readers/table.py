"""Reads columns of numbers from a CSV file as spreadsheets and loggers write it."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.text import decode, read_bytes

MAX_BYTES = 2**30
TITLE_ROWS = 200  # the header must come within this many lines
_CHUNK = 250  # rows that are converted at once; many more would keep the garbage collector busy
_DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none", "missing", "<na>"}
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|NB|[A-ZÀ-Ü/0]+[!?]|#+)")  # #N/A, #DIV/0!, #WERT!
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")  # 1,234 or 1.234: a decimal or thousands


class Table:
    """A CSV file whose header is the first row for which `is_header` holds."""

    def __init__(
        self, path: Path, is_header: Callable[[list[str]], bool], encoding: str | None = None
    ) -> None:
        self.path = path
        self.text = decode(path, read_bytes(path, MAX_BYTES), encoding)
        lines = self.text[: 2**22].split("\n", TITLE_ROWS)[:TITLE_ROWS]
        self.header: list[str] = []
        self.found, self.start, self.delimiter = False, 0, ","
        for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
            cells = _split(line, delimiter)
            if is_header(cells):
                self.header, self.found = cells, True
                self.start, self.delimiter = number + 1, delimiter
                break
            if delimiter != " " and sum(map(bool, cells)) > sum(map(bool, self.header)):
                self.header = cells  # the best guess, for a message

    def read(
        self, numbers: Sequence[int], label: int | None, decimal: str | None
    ) -> tuple[Array, Array, Array]:
        """The columns `numbers` (NaN where missing), the text column `label`, and line numbers."""
        marks = _Marks(self.path, decimal)
        blocks, labels, lines = (
            [np.empty((0, len(numbers)))],
            [np.empty(0, str)],
            [np.empty(0, int)],
        )
        rows = self._rows(numbers)
        while chunk := list(itertools.islice(rows, _CHUNK)):
            where = [line for line, _ in chunk]
            columns = list(zip(*(cells for _, cells in chunk), strict=False))
            parsed = [marks.parse(columns[i], where, self.header[i]) for i in numbers]
            blocks.append(np.column_stack(parsed))
            lines.append(np.array(where))
            if label is not None:
                labels.append(np.array([cell.strip()[:200] for cell in columns[label]]))
        marks.check()
        return np.concatenate(blocks), np.concatenate(labels), np.concatenate(lines)

    def _rows(self, numbers: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        """The data rows with their line numbers, each at least as wide as the header."""
        stream: Iterator[str] = itertools.islice(io.StringIO(self.text), self.start, None)
        if self.delimiter == " ":
            stream = (" ".join(line.split()) for line in stream)
        reader = csv.reader(stream, delimiter=self.delimiter, skipinitialspace=True)
        width, first, started = len(self.header), numbers[0], False
        try:
            for cells in reader:
                line = self.start + reader.line_num
                usual = started and len(cells) == width and cells[0][:1] != "#"
                if usual and cells[first][-1:].isdigit() and cells[first] != self.header[first]:
                    yield line, cells  # most rows take this quick way
                    continue
                if not any(map(str.strip, cells)) or _is_comment(cells[0]):
                    continue
                if any(map(str.strip, cells[width:])):
                    raise InputError(
                        f"Line {line} of {self.path} has {len(cells)} cells, but the header has "
                        f"{width}. With decimal commas, separate the cells by semicolons."
                    )
                cells += [""] * (width - len(cells))
                wanted = [cells[i].strip() for i in numbers]
                if wanted == [self.header[i].strip() for i in numbers]:  # logs that were joined
                    yield line, [""] * width
                elif started or any(re.match(r"[+-]?[.,]?\d[^/]*$", cell) for cell in wanted):
                    started = True  # rows before the first number hold units
                    yield line, cells
        except csv.Error as error:
            raise InputError(
                f"{self.path} cannot be read near line {self.start + reader.line_num}: {error}. "
                "Check for a quote that is not closed."
            ) from None


def _is_comment(first_cell: str) -> bool:
    text = first_cell.strip()
    return text.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(text)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ")[:100_000]
    line = " ".join(line.split()) if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


class _Marks:
    """Converts cells to numbers, and makes sure that a point or comma means one thing."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path = path
        self.chosen = {"point": ".", "comma": ",", None: None}[decimal]
        self.seen: dict[str, str] = {}  # for each mark, where it first stood
        self.proven: set[str] = set()  # marks that somewhere cannot be a thousands separator

    def parse(self, cells: Sequence[str], lines: Sequence[int], column: str) -> Array:
        joined = "\0".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self.proven:
                self._study(mark, cells, lines, column)
        if self.chosen:
            joined = joined.replace("," if self.chosen == "." else ".", "")
        plain = joined.replace(",", ".").split("\0")
        try:
            if "_" not in joined and len(plain) == len(cells):
                return np.array(plain, dtype=float)
        except ValueError:
            pass
        return np.array([self._number(*each, column) for each in zip(cells, lines, strict=True)])

    def _study(self, mark: str, cells: Sequence[str], lines: Sequence[int], column: str) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if mark in cell and any(map(str.isdigit, cell)):
                place = f"'{cell.strip()[:40]}' on line {line}, column {column}"
                self.seen.setdefault(mark, place)
                last = not re.search(r"[.,]", cell.rpartition(mark)[2]) and cell.count(mark) == 1
                if last and not _GROUPED.fullmatch(cell.strip()):
                    if self.chosen not in (None, mark):
                        raise InputError(
                            f"{self.path} has {place}. Correct it, or change plant.decimal."
                        )
                    self.proven.add(mark)
                    return

    def _number(self, cell: str, line: int, column: str) -> float:
        text = cell.strip().removeprefix("'")
        if text.casefold() in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
            return np.nan
        digits = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)  # noqa: RUF001
        if self.chosen:
            digits = digits.replace("," if self.chosen == "." else ".", "")
        try:
            return float(digits.replace(",", ".").replace("_", "?"))
        except ValueError:
            advice = "Correct it, or leave the cell empty"
            if not self.chosen and re.fullmatch(r"[+-]?[\d.,]+", digits):
                advice = _ASK
            raise InputError(
                f"{self.path} has '{text[:40]}' on line {line}, column {column}, which is not a "
                f"number. {advice}."
            ) from None

    def check(self) -> None:
        if self.chosen:
            return
        if len(self.seen) == 2:
            raise InputError(
                f"{self.path} mixes points and commas: {' and '.join(self.seen.values())}. {_ASK}."
            )
        for mark in self.seen.keys() - self.proven:
            raise InputError(
                f"{self.path} has {self.seen[mark]}, which may be a decimal or thousands. {_ASK}."
            )


_ASK = "Name the decimal mark with plant.decimal=point or plant.decimal=comma"
