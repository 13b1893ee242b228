"""Keeps the numeric columns that were not chosen, in which the checks look for a disturbance."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchlqr.control.matrices import MAX_ENTRY
from torchlqr.linalg import Array
from torchlqr.readers.choice import Roles

# These bound what a wide or a long file costs. The leftmost columns are kept.
MAX_COLUMNS, MAX_CELLS = 32, 2_000_000
MAX_TRIED = 200  # columns, of which many may hold text


class Unchosen:
    """Collects them block by block. Nothing that they hold is an error."""

    def __init__(self, roles: Roles) -> None:
        taken = {*roles.signals, *roles.extras}
        free = [i for i, name in enumerate(roles.names) if i not in taken and name.strip()]
        self.names = roles.names
        self.blocks: dict[int, list[Array]] = {i: [] for i in free[:MAX_TRIED]}
        self.lines: list[Array] = []
        self.rows = 0

    @staticmethod
    def room(rows: int) -> int:
        """How many columns of so many rows are kept."""
        return min(MAX_COLUMNS, MAX_CELLS // max(rows, 1))

    def add(self, columns: Mapping[int, Array], lines: Array) -> None:
        """A column that is not among `columns`, or that begins without a number, is dropped."""
        numeric = [i for i in self.blocks if i in columns]
        if not self.rows:
            numeric = [i for i in numeric if (np.abs(columns[i]) <= MAX_ENTRY).any()]
        self.rows += len(lines)
        kept = numeric[: self.room(self.rows)]
        self.blocks = {i: [*self.blocks[i], columns[i]] for i in kept}
        self.lines = [*self.lines, lines] if kept else []

    def at(self, lines: Array) -> dict[str, Array]:
        """Each column on these lines. Where a cell holds no number, the one above it is held."""
        if not self.lines:
            return {}
        all_lines, columns = np.concatenate(self.lines), {}
        for i, blocks in self.blocks.items():
            values = np.concatenate(blocks)
            known = np.abs(values) <= MAX_ENTRY
            above = np.searchsorted(all_lines[known], lines, "right") - 1
            columns[self.names[i].strip()] = values[known][np.maximum(above, 0)]
        return columns


def lenient_numbers(cells: Sequence[str]) -> Array:
    """With either decimal mark, and NaN for anything that is no number."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        numbers = {cell: _number(cell) for cell in set(cells)}
        return np.array([numbers[cell] for cell in cells])


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
