"""A log's rows on their way from the file, and the record of what was done to them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchlqr.linalg import Array


@dataclass(frozen=True)
class Rows:
    """NaN stands where a value is missing."""

    signals: Array  # the p measurements, then the inputs, with measured disturbances among them
    p: int
    cost: Array | None
    time: Array | None
    first: Array  # true where a row does not follow from the one before
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def y(self) -> Array:
        return self.signals[:, : self.p]

    @property
    def u(self) -> Array:
        return self.signals[:, self.p :]

    @property
    def stamps(self) -> Array:
        """The time, of rows that have one."""
        assert self.time is not None
        return self.time

    def take(self, index: Array) -> "Rows":
        """The rows at `index`. Those of one stretch stay one stretch."""
        cost, time = (None if each is None else each[index] for each in (self.cost, self.time))
        first = np.diff(np.cumsum(self.first)[index], prepend=-1) != 0
        return Rows(self.signals[index], self.p, cost, time, first, self.lines[index])

    def split(self, before: Array) -> "Rows":
        """A new stretch begins at each row where `before` holds."""
        return replace(self, first=self.first | before)

    def without(self, unwanted: Array) -> "Rows":
        """The other rows, split where one was left out."""
        return self.split(unwanted).take(~unwanted) if unwanted.any() else self

    def stretches(self) -> list[slice]:
        edges = [*np.flatnonzero(self.first), len(self)]
        return list(map(slice, edges[:-1], edges[1:]))


@dataclass
class Findings:
    """Sentences for the user: `notes` on what was cleaned, and `doubts` on what could not be."""

    name: str
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    dt_guess: str | None = None
    garbled: list[int] = field(default_factory=list)  # the lines that were reported as such

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name} {text}")

    def doubt(self, text: str) -> None:
        self.doubts.append(f"{self.name} {text}")

    def count(self, lines: Any, thing: str) -> str:
        """As in "2 gaps (line 4, 6)"."""
        plural = ("es" if thing.endswith("h") else "s") * (len(lines) != 1)
        return f"{len(lines):,} {thing}{plural} ({self.places(lines)})"

    def places(self, lines: Any) -> str:
        listed = ", ".join(map(str, np.sort(lines)[:10]))
        return f"{self.unit} {listed}{', ...' * (len(lines) > 10)}"


def thinned(values: Array, most: int = 20_000) -> Array:
    """A share of the rows from all over, in order: enough for a median or a small fit."""
    if len(values) <= most:
        return values
    stride = len(values) / most  # one row from each so many, so that no period is met in step
    offsets = np.arange(most) * (5**0.5 - 1) / 2 % 1 * (stride - 1)  # by the golden ratio
    return values[(np.arange(most) * stride + offsets).astype(int)]
