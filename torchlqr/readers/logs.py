"""A recorded log: read, mended where that is certain, and with a word on all that was done."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.cells import Cells
from torchlqr.readers.choice import Keys
from torchlqr.readers.clock import Clock
from torchlqr.readers.columns import as_names, find_columns
from torchlqr.readers.mending.angles import seems_to_wrap, unwrap
from torchlqr.readers.mending.glitches import without_glitches
from torchlqr.readers.mending.order import NoClockError, in_order, with_restarts, without_empty
from torchlqr.readers.mending.resampling import gathered, is_scattered
from torchlqr.readers.mending.spacing import evenly_spaced
from torchlqr.readers.mending.stalls import without_stalls
from torchlqr.readers.rows import Findings, Rows, thinned
from torchlqr.readers.sources import open_columns, path_of
from torchlqr.settings import build

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """A log's transitions, one a row."""

    z: Array
    x_next: Array
    cost: Array | None
    first: Array  # true where a row does not follow from the one before


class Log:
    """Measurements and inputs from a file, a DataFrame or a dict of columns.

    Columns are chosen by name, or by the stem of numbered ones. `states` says that they are the
    whole state, and `outputs` that they are merely what is measured. `time=False` ignores the time
    column. docs/log-files.md describes the arguments, and what is mended.

    Attributes:
        y, u: (rows, p) and (rows, m), evenly spaced and oldest first. Row t holds a measurement and
            the input that followed it. Only u may be NaN, and only on the last row of a stretch.
        d: (rows, q), the measured disturbances.
        others: the numeric columns that were not chosen, each (rows,), by name.
        dt_guess: a sentence that says so, where the unit of time is a guess.
        cost: (rows,) with NaN where it is missing, or None.
        first: (rows,), true where an unbroken stretch begins.
        lines: (rows,), the line or row that each came from, counted from 1.
        periods: (p,), the period of each of the `angles`, and otherwise 0.
        dt: the sample time in seconds, or None.
        notes, doubts: sentences on what was mended, and on what could not be.
    """

    def __init__(
        self,
        data: Any,
        states: Any = None,
        outputs: Any = None,
        inputs: Any = None,
        time: str | Literal[False] | None = None,
        dt: float | None = None,
        episode: str | None = None,
        cost: str | None = None,
        angles: Any = None,
        *,
        disturbances: Any = None,
        decimal: Literal["point", "comma"] | None = None,
        encoding: str | None = None,
    ) -> None:
        columns = {"states": states, "outputs": outputs, "inputs": inputs, "angles": angles}
        given = {key: None if each is None else as_names(each) for key, each in columns.items()}
        others = {"time": time, "dt": dt, "episode": episode, "cost": cost}
        keys = build(Keys, given | others | {"decimal": decimal, "encoding": encoding}, "plant.")
        path = path_of(data)
        self.name, self.dt = path.name if path else "log", keys.dt
        owner = str(path or "The log")
        found = Findings(path.name if path else "The log")
        with open_columns(data, keys, found) as source:
            choice, found.unit = keys.choose(source.names, owner), source.unit
            cells = Cells(owner, source.names, choice, keys.decimal, found)
            rows = source.read(cells)
        self.is_state = choice.is_state
        self.y_names = [source.names[i].strip() for i in choice.y]
        self.u_names = [source.names[i].strip() for i in choice.u]
        self.periods = np.zeros(rows.p)
        self._check_columns(rows, owner)

        rows = self._mend(rows, keys, cells.clock, found)
        self.y, self.u, self.cost = rows.y, rows.u, rows.cost
        self.first, self.lines = rows.first, rows.lines
        self.d, self.d_names = np.zeros((len(self.y), 0)), list[str]()
        self.others: dict[str, Array] = {}
        self.dt_guess: str | None = None
        self.notes, self.doubts = found.notes, found.doubts
        for note in self.notes:
            log.warning(note)
        if self.first.all():
            raise InputError(
                f"{owner} has too few usable rows: no two whole ones follow each other. Check its "
                "missing values, and the columns chosen as plant.episode and plant.time."
            )
        log.info(f"Read {self.name}: {self._contents()}.")

    def __repr__(self) -> str:
        return f"<Log {self.name}: {self._contents()}>"

    def _contents(self) -> str:
        stretches = int(self.first.sum())
        return (
            f"{len(self.y_names)} {'states' if self.is_state else 'outputs'}, {len(self.u_names)} "
            f"inputs, {len(self.first) - stretches:,} transitions"
            f"{f' of {self.dt:g} s' if self.dt else ''} in {stretches:,} unbroken "
            f"stretch{'es' * (stretches != 1)}"
        )

    def _check_columns(self, rows: Rows, owner: str) -> None:
        if not len(rows):
            raise InputError(f"{owner} has too few rows: none holds numbers in the chosen columns.")
        for name, column in zip(self.y_names + self.u_names, rows.signals.T, strict=True):
            if np.isnan(column[0]) and np.isnan(column).all():
                raise InputError(f"{owner} has no number in its column {name}. Choose another.")

    def _mend(self, rows: Rows, keys: Keys, clock: Clock | None, found: Findings) -> Rows:
        angles = find_columns(self.y_names, keys.angles, "angles") if keys.angles else []
        said = len(found.notes)
        try:
            rows = self._align(rows, angles, clock, found)
        except NoClockError as problem:
            assert clock is not None
            if keys.time:
                raise InputError(
                    f"The column {clock.name} of {self.name} {problem}. Choose another as "
                    "plant.time, or set plant.time=false and give the sample time as plant.dt."
                ) from None
            del found.notes[said:]
            found.note(
                f"has a column {clock.name} that {problem}, so it is not used. The rows are taken "
                "as evenly spaced; plant.dt gives their step."
            )
            rows = self._align(replace(rows, time=None), angles, None, found)
        if rows.first.all():
            return rows
        others = [(i, name) for i, name in enumerate(self.y_names) if i not in angles]
        if sum(seems_to_wrap(rows, i, name, found) for i, name in others):
            return rows  # its leaps are not glitches
        return without_glitches(without_stalls(rows, found), self.y_names + self.u_names, found)

    def _align(self, rows: Rows, angles: list[int], clock: Clock | None, found: Findings) -> Rows:
        """Whole rows, in order and evenly spaced."""
        scattered = is_scattered(rows)
        if clock:
            rows = with_restarts(without_empty(in_order(rows, scattered, found), scattered), found)
        if angles:
            rows = replace(rows, signals=rows.signals.copy())
        for i in angles:
            self.periods[i] = unwrap(rows, i, self.y_names[i], found)
        rows = _whole(gathered(rows, found) if scattered else rows, found)
        if clock and not rows.first.all():
            assert rows.time is not None
            stamps = thinned(rows.time)
            rows, step = evenly_spaced(rows, self.is_state, found)
            self.dt = clock.sample_time(step, stamps, self.dt, found)
        return rows

    def transitions(self, use_cost: bool) -> Recording:
        """Each row with the next. With `use_cost`, a row whose cost is missing is left out."""
        cost = self.cost if use_cost else None
        usable = ~self.first[1:] if cost is None else ~self.first[1:] & np.isfinite(cost[:-1])
        rows = np.flatnonzero(usable)
        z, first = np.hstack([self.y[rows], self.u[rows]]), np.diff(rows, prepend=-2) > 1
        return Recording(z, self.y[rows + 1], None if cost is None else cost[rows], first)


def _whole(rows: Rows, found: Findings) -> Rows:
    """Split where a value is missing. The last row of a stretch needs only its measurements."""

    if not np.isnan(rows.signals).any():
        return rows
    no_y, no_u = (np.any(np.isnan(each), axis=1) for each in (rows.y, rows.u))
    broken = no_y | (no_u & ~np.append(rows.first[1:], True))
    if len(lines := np.setdiff1d(rows.lines[broken], found.garbled)):
        found.note(
            f"has a missing value in {len(lines):,} of its rows ({found.places(lines)}). The "
            "trajectory is broken there."
        )
    return rows.split(np.roll(no_u, 1)).without(no_y)


class _Unmended(Log):
    def _mend(self, rows: Rows, keys: Keys, clock: Clock | None, found: Findings) -> Rows:
        return _whole(rows, found)


def unmended(path: Path, **keys: Any) -> Log:
    """The log with every row as it stands, as runs of format 1 read it."""
    return _Unmended(path, **{**keys, "time": False})
