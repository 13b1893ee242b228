"""Reads columns from lines of text, as spreadsheets, loggers and serial monitors write them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.cells import SPREADSHEET_ERROR, Cells
from torchlqr.readers.dates import tell_time
from torchlqr.readers.layouts import TITLE_ROWS, find_layout, split
from torchlqr.readers.rows import Rows
from torchlqr.readers.text import plain
from torchlqr.readers.unchosen import MAX_TRIED, Unchosen, lenient_numbers

_BLOCK = 8000  # lines; a blemish sends its block the slow way
_CELL_LINES = 50  # a quote that is not closed within so many lines is a stray one
_ARRIVAL = re.compile(r"^\d\d:\d\d:\d\d\.\d{3} -> ")  # from Arduino's monitor, and not the board


class Table:
    """Lines of text that hold columns whose names `fit`. They can be read once."""

    unit = "line"

    def __init__(self, lines: Iterator[str], fit: Callable[[list[str]], bool]) -> None:
        head = list(itertools.islice(lines, 2 * TITLE_ROWS))
        if any(map(_ARRIVAL.match, head)):
            head = [_ARRIVAL.sub("", line) for line in head]
            lines = (_ARRIVAL.sub("", line) for line in lines)
        layout = find_layout(list(map(plain, head)), fit)
        self.names, self.delimiter, self.start = layout.names, layout.delimiter, layout.start
        self.is_binary = not fit(self.names) and "".join(head)[:4096].count("\0") > 0
        self.lines: Iterator[str] = itertools.chain(head[layout.start :], lines)
        if layout.pair:
            self.lines = map(layout.from_pairs, map(plain, self.lines))
        self.dated = [] if layout.pair else self._dated_columns(head[self.start :])
        # A spreadsheet that writes 1.234 for a thousand separates its cells by semicolons or tabs.
        self.plain_points = bool(layout.pair) or self.delimiter not in ";\t"
        self.started = False  # rows before the first number hold units
        self.headers: list[int] = []  # lines that repeat the header, where logs were joined
        self.messages: list[int] = []  # lines of words among the numbers

    def _dated_columns(self, lines: list[str]) -> list[int]:
        rows = [split(line[:20_000], self.delimiter) for line in lines[:: len(lines) // 20 + 1]]
        columns = itertools.zip_longest(*rows, fillvalue="")
        tried = itertools.islice(columns, min(len(self.names), MAX_TRIED))
        return [i for i, cells in enumerate(tried) if tell_time(cells)]

    def read(self, cells: Cells) -> tuple[Rows, Unchosen]:
        self.unchosen = Unchosen(cells.roles)
        cells.plain_points = self.plain_points
        values, numbers = bytearray(), bytearray()  # these grow without being copied
        done = self.start
        while block := self._block():
            lines = np.arange(done + 1, done + 1 + len(block))
            piece, lines = self._clean(block, lines, cells) or self._any(block, done, cells)
            values += piece.data
            numbers += lines.data
            done += len(block)
        lines = np.frombuffer(numbers, int)
        width = len(cells.roles.signals + cells.roles.extras)
        rows = cells.rows(np.frombuffer(values).reshape(-1, width), lines)
        if self.messages:
            cells.found.garbled += self.messages
            cells.found.note(f"has text in {cells.found.count(self.messages, 'line')}, left out.")
        return rows.without(np.isin(lines, self.headers)), self.unchosen

    def _block(self) -> list[str]:
        # The way to the first number is slow.
        block = list(itertools.islice(self.lines, _BLOCK if self.started else _BLOCK // 16))
        if "".join(block[-_CELL_LINES:]).count('"') % 2:  # a cell may go on
            for line in itertools.islice(self.lines, _CELL_LINES):
                block.append(line)
                if line.count('"') % 2:
                    break
        return block

    def _clean(self, block: list[str], lines: Array, cells: Cells) -> tuple[Array, Array] | None:
        """Arrow's parser, for a block in which every line is a whole row of plain numbers."""
        text, roles, mark = "".join(block), cells.roles, cells.mark()
        if not self.started or "#" in text or text.isspace() or ("." in text and mark != "."):
            return None
        if mark == "," and self.delimiter != ",":
            text = text.replace(",", ".")
        if self.delimiter == " ":
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        kinds: dict[int | None, str] = dict.fromkeys(roles.signals + roles.extras, "float64")
        kinds |= dict.fromkeys([roles.episode] + [roles.time] * bool(cells.dated), "string")
        if roles.episode is not None and (mark == "," or roles.episode in roles.signals):
            return None
        for kind in ("float64", "string"):  # a column that was not chosen may hold anything
            unchosen = dict.fromkeys(self.unchosen.blocks, kind)
            table = _parse(text, self.delimiter, len(self.names), kinds | unchosen)
            if table is not None or not unchosen:
                break
        if table is None:
            return None
        if len(table[roles.y[0]]) < len(block):
            lines = lines[[bool(line.strip()) for line in block]]
        if len(table[roles.y[0]]) != len(lines):
            return None
        return self._convert(table.__getitem__, lines, cells), lines

    def _convert(self, column: Callable[[int], Any], lines: Any, cells: Cells) -> Array:
        roles = cells.roles
        unchosen = {i: lenient_numbers(column(i)) for i in self.unchosen.blocks}
        self.unchosen.add(unchosen, np.asarray(lines))
        wanted = [*roles.signals, *(i for i in (roles.cost, roles.time) if i is not None)]
        columns = [
            column(i) if isinstance(column(i)[0], float) else cells.numbers(column(i), lines, i)
            for i in wanted
        ]
        if roles.episode is not None:
            columns.append(cells.labels(column(roles.episode)))
        return np.column_stack(columns)

    def _any(self, block: list[str], done: int, cells: Cells) -> tuple[Array, Array]:
        """Any other block, cell by cell."""
        rows = dict(self._rows(block, done, cells))
        if not rows:
            return np.empty(0), np.empty(0, int)
        columns = list(zip(*rows.values(), strict=False))
        return self._convert(columns.__getitem__, list(rows), cells), np.array(list(rows))

    def _rows(self, block: list[str], done: int, cells: Cells) -> Iterator[tuple[int, list[str]]]:
        """The data rows with their line numbers, each at least as wide as the header."""
        width, signals = len(self.names), cells.roles.signals
        header, blank = [self.names[i].strip() for i in signals], [""] * width
        for line, row in self._split(block, done, cells.owner):
            usual = self.started and len(row) == width and row[0][:1] != "#"
            if usual and row[signals[0]][-1:].isdigit() and row[signals[0]].strip() != header[0]:
                yield line, row  # most rows take this quick way
                continue
            if not any(map(str.strip, row)) or _is_comment(row[0]):
                continue
            wanted = [(row + blank)[i].strip() for i in signals]
            if wanted == header:
                self.headers.append(line)
                yield line, blank
            elif not any(re.match(r"'?[+-]?[.,]?\d[^/]*$", cell) for cell in wanted) and (
                not self.started or _is_message(row, width)
            ):
                if self.started:
                    self.messages.append(line)
                    yield line, blank
            elif any(map(str.strip, row[width:])):
                cells.garbled[line] = (
                    f"Line {line} of {cells.owner} has {len(row)} cells, but the header has "
                    f"{width}. With decimal commas, separate the cells by semicolons."
                )
                yield line, blank
            else:
                self.started = True
                yield line, row + blank[len(row) :]

    def _split(self, block: list[str], done: int, owner: str) -> Iterator[tuple[int, list[str]]]:
        lines = [line + "\n" for line in plain("".join(block)).removesuffix("\n").split("\n")]
        odd = [i for i, line in enumerate(lines) if line.count('"') % 2]
        while odd:
            opening = odd.pop(0)
            if odd and odd[0] - opening <= _CELL_LINES:
                odd.pop(0)
            else:
                lines[opening] = lines[opening].replace('"', "\ufffd")
        if self.delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                yield done + reader.line_num, row
        except csv.Error as error:
            raise InputError(
                f"{owner} cannot be read near line {done + reader.line_num}: {error}. Check for a "
                "quote that is not closed."
            ) from None


def _is_comment(first_cell: str) -> bool:
    text = first_cell.strip()
    return text.startswith("#") and not SPREADSHEET_ERROR.fullmatch(text)


def _is_message(row: list[str], width: int) -> bool:
    """Whether a row without a number for any signal is prose, and not one of missing values."""
    return len(row) != width and bool(re.search(r"[^\W\d]{2}", row[0]))


def _parse(
    text: str, delimiter: str, width: int, kinds: dict[int | None, str]
) -> dict[int, Any] | None:
    """The columns that have a kind, or None if a row is not whole or a number is not one."""
    import pyarrow.csv  # late: only a log needs it

    types = {str(i): kind for i, kind in kinds.items() if i is not None}
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(text.encode()),
            pyarrow.csv.ReadOptions(column_names=[*map(str, range(width))], use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=[*types], null_values=[]
            ),
        )
    except ValueError:
        return None
    return {
        int(name): np.from_dlpack(table[name].combine_chunks())
        if kind == "float64"
        else np.array(table[name].to_pylist(), object)
        for name, kind in types.items()
    }
