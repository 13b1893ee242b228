"""A recorded log: read, cleaned where that is certain, and with a note on all that was done."""

import logging
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.arrays import are_records
from torchlqr.readers.choice import Keys
from torchlqr.readers.columns import as_names
from torchlqr.readers.contents import Contents, joined, read_contents
from torchlqr.settings import build

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """A log's transitions, one a row."""

    z: Array
    x_next: Array
    cost: Array | None
    first: Array  # true where a row does not follow from the one before


class Log(Contents):
    """Measurements and inputs from a file, a DataFrame or a dict of columns, or a list of those.

    Columns are chosen by name, or by the stem of numbered ones. `states` says that they are the
    whole state, and `outputs` that they are merely what is measured. `time=False` ignores the time
    column. docs/log-files.md describes the arguments, and the cleaning.

    Attributes:
        y, u: (rows, p) and (rows, m), evenly spaced and oldest first. Row t holds a measurement and
            the input that followed it. Only u may be NaN, and only on the last row of a stretch.
        d: (rows, q), the measured disturbances.
        others: the numeric columns that were not chosen, each (rows,) and finite, by name.
        dt_guess: a sentence that says so, where the unit of time is a guess.
        cost: (rows,) with NaN where it is missing, or None.
        first: (rows,), true where an unbroken stretch begins.
        lines: (rows,), the line or row that each came from, counted from 1.
        periods: (p,), the period of each of the `angles`, and otherwise 0.
        dt: the sample time in seconds, or None.
        notes, doubts: sentences on what was cleaned, and on what could not be.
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
        lists = {
            "states": states,
            "outputs": outputs,
            "inputs": inputs,
            "disturbances": disturbances,
            "angles": angles,
        }
        given = {
            key: each if isinstance(each, str | None) else as_names(each)
            for key, each in lists.items()
        }
        single = {"time": time, "dt": dt, "episode": episode, "cost": cost}
        keys = build(Keys, given | single | {"decimal": decimal, "encoding": encoding}, "plant.")
        parts = data if isinstance(data, list | tuple) and not are_records(data) else [data]
        if not parts:
            raise InputError("The list of logs is empty. Give at least one.")
        logs = []
        for number, part in enumerate(parts, 1):
            if isinstance(part, Contents):
                contents = Contents(**{key.name: getattr(part, key.name) for key in fields(part)})
                contents.dt = contents.dt or keys.dt
            else:
                contents = read_contents(part, keys, number if len(parts) > 1 else None)
                for note in contents.notes:
                    log.warning(note)
            logs.append(contents)
        super().__init__(**vars(joined(logs)))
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

    def transitions(self, use_cost: bool) -> Recording:
        """Each row with the next. With `use_cost`, a row whose cost is missing is left out."""
        cost = self.cost if use_cost else None
        usable = ~self.first[1:] if cost is None else ~self.first[1:] & np.isfinite(cost[:-1])
        rows = np.flatnonzero(usable)
        z, first = np.hstack([self.y[rows], self.u[rows]]), np.diff(rows, prepend=-2) > 1
        return Recording(z, self.y[rows + 1], None if cost is None else cost[rows], first)


def uncleaned(path: Path, **keys: Any) -> Log:
    """The log with every row as it stands, as runs of format 1 read it."""
    return Log(read_contents(path, build(Keys, keys | {"time": False}, "plant."), clean=False))
