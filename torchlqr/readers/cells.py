"""Turns a log's cells of text into numbers."""

import re
from collections.abc import Sequence

import numpy as np

from torchlqr.control.matrices import MAX_ENTRY
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.choice import Roles
from torchlqr.readers.clock import Clock
from torchlqr.readers.dates import are_dates
from torchlqr.readers.rows import Findings, Rows

SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|NB|[A-ZÀ-Ü/0]+[!?]|#+)")  # #N/A, #DIV/0!, #WERT!
DOUBTFUL_SHARE, REFUSED_SHARE = 0.05, 0.2  # of lines that are garbled
_MISSING = re.compile(r"|--?|\?|n/?a|-?nan|nat|null|none|missing|<na>", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")  # 1,234 or 1.234: a decimal or thousands
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_NEGATIVE = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")  # (1.5) or 1.5-, as in spreadsheets
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "+-.,"}  # from full-width signs
_ASK = "Name the decimal mark with plant.decimal=point or plant.decimal=comma"


class Cells:
    """Converts the chosen columns of one log, in as many pieces as they come."""

    def __init__(self, owner: str, roles: Roles, decimal: str | None, found: Findings) -> None:
        self.owner, self.names, self.roles, self.found = owner, roles.names, roles, found
        self.chosen = {"point": ".", "comma": ",", None: None}[decimal]
        self.clock = None if roles.time is None else Clock(self.names[roles.time])
        self.dated: bool | None = None  # whether the time is more than a number
        # Where each mark first stood. The optional columns have their own entries, beside None.
        self.seen: dict[int | None, dict[str, str]] = {i: {} for i in [None, *roles.optional]}
        self.settled: set[tuple[int | None, str]] = set()  # where it cannot separate thousands
        self.plain_points = False  # whether the layout rules out points between thousands
        self.episodes: dict[str, float] = {"": np.nan}
        self.garbled: dict[int, str] = {}  # what is wrong with each such line

    def labels(self, cells: Sequence[str]) -> Array:
        """A number for each episode's name."""
        known = self.episodes
        codes = {cell: known.setdefault(cell.strip()[:200], len(known)) for cell in set(cells)}
        return np.fromiter(map(codes.__getitem__, cells), float, len(cells))

    def numbers(self, cells: Sequence[str], lines: Sequence[int], column: int) -> Array:
        if self.clock and column == self.roles.time:
            if self.dated is None and any(map(str.strip, cells)):
                self.dated = are_dates(cells[:200])
            if self.dated:
                self.clock.unit = 1.0
                return np.array(list(map(self.clock.dates.seconds, cells, lines)))
        joined = "\0".join(cells)
        for mark in ".,":
            if mark in joined:
                self._note_mark(mark, cells, lines, column)
        plain = self._with_point(joined).split("\0")
        try:
            if len(plain) == len(cells):
                return np.array(plain, dtype=float)
        except ValueError:
            pass
        return np.array([self._number(*each, column) for each in zip(cells, lines, strict=True)])

    def _with_point(self, text: str) -> str:
        if self.chosen:
            text = text.replace("," if self.chosen == "." else ".", "")
        return text.replace(",", ".").replace("_", "?")

    def _note_mark(
        self, mark: str, cells: Sequence[str], lines: Sequence[int], column: int
    ) -> None:
        """Make sure that a point or a comma means one thing."""
        group = column if column in self.seen else None
        if (group, mark) in self.settled:
            return
        for cell, line in zip(cells, lines, strict=True):
            if mark in cell and re.fullmatch(r"[\s'’+-]*[.,]?\d[\d\s'’.,eE+-]*", cell):  # noqa: RUF001
                place = f"'{cell.strip()[:40]}' {self._place(line, column)}"
                self.seen[group].setdefault(mark, place)
                last = not re.search(r"[.,]", cell.rpartition(mark)[2]) and cell.count(mark) == 1
                ruled_out = mark == "." and self.plain_points and not self.chosen
                if last and (ruled_out or not _GROUPED.fullmatch(cell.strip())):
                    self.seen[group][mark] = place
                    self.settled.add((group, mark))
                    return

    def _place(self, line: int, column: int) -> str:
        return f"on {self.found.unit} {line}, column {self.names[column].strip()}"

    def _number(self, cell: str, line: int, column: int) -> float:
        text = cell.strip().removeprefix("'").translate(_NARROW)
        if _MISSING.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text):
            return np.nan
        digits = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)  # noqa: RUF001
        digits = _NEGATIVE.sub(r"-\1\2", digits)
        try:
            return float(self._with_point(digits))
        except ValueError:
            problem = f"{self.owner} has {text[:40]!r} {self._place(line, column)}, which is not a"
        if column in self.roles.signals:
            if not self.chosen and _THOUSANDS.fullmatch(digits):
                raise InputError(f"{problem} number. {_ASK}.")
            self.garbled.setdefault(line, f"{problem} number. Correct it, or leave the cell empty.")
        return np.nan

    def mark(self) -> str | None:
        """The decimal mark of the signals, once it is beyond doubt."""
        marks = [mark for group, mark in self.settled if group is None]
        return marks[0] if len(marks) == 1 else None

    def _unclear(self, group: int | None) -> str | None:
        seen = self.seen[group]
        if self.chosen:
            wrong = [seen[mark] for mark in seen if (group, mark) in self.settled]
            wrong = [place for place in wrong if place != seen.get(self.chosen)]
            return f"has {wrong[0]}. Correct it, or change plant.decimal." if wrong else None
        if len(seen) == 2:
            return f"mixes points and commas: {' and '.join(seen.values())}. {_ASK}."
        for mark in seen.keys() - {mark for _, mark in self.settled}:
            return f"has {seen[mark]}, which may be a decimal or thousands. {_ASK}."
        return None

    def rows(self, values: Array, lines: Array) -> Rows:
        """`values` holds the signals and then the extras, in the order of `roles`."""
        roles, width = self.roles, len(self.roles.signals)
        if problem := self._unclear(None):
            raise InputError(f"{self.owner} {problem}")
        self._leave_out_garbled(values, lines)
        for piece in np.array_split(values, len(values) // 10_000 + 1):
            piece[np.abs(piece) > MAX_ENTRY] = np.nan
        columns = iter(values[:, width:].T)
        cost, time, episode = (
            None if i is None else next(columns) for i in (roles.cost, roles.time, roles.episode)
        )
        for i in roles.optional:
            if problem := self._unclear(i):
                self.found.note(f"{problem} Until then, that column is not used.")
                values[:, width + roles.extras.index(i)] = np.nan
        first = np.arange(len(values)) == 0
        if episode is not None:  # an empty cell repeats the one above
            known = np.flatnonzero(np.isfinite(episode))
            first[known] |= np.diff(episode[known], prepend=np.nan) != 0
        if self.clock and time is not None:
            time = self.clock.dates.running(time, lines)
        return Rows(values[:, :width], len(roles.y), cost, time, first, lines)

    def _leave_out_garbled(self, values: Array, lines: Array) -> None:
        if not self.garbled:
            return
        if len(self.garbled) > REFUSED_SHARE * len(lines):
            raise InputError(self.garbled[min(self.garbled)])
        values[np.isin(lines, list(self.garbled))] = np.nan
        self.found.garbled += self.garbled
        counted = self.found.count(list(self.garbled), f"garbled {self.found.unit}")
        self.found.note(f"has {counted}, left out.")
        if len(self.garbled) > max(DOUBTFUL_SHARE * len(lines), 5):
            self.found.doubt(
                f"has {counted}: so many that others may hold wrong digits. Check the connection "
                "or lower its rate, and record again."
            )
