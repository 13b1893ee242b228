"""Keeps the transitions of one copy of a simulator, also in a checkpoint."""

from typing import Any

import numpy as np
import torch

from torchlqr.identification.local.rows import Rows
from torchlqr.linalg import Array
from torchlqr.state import Stateful

MOST_NUMBERS = 2**21  # beyond them, and 100 rows for each signal, the oldest rows are dropped


class History(Stateful):
    def __init__(self, p: int, m: int) -> None:
        self._p, self._m = p, m
        self._blocks = [np.zeros((0, 2 * p + m + 3))]

    def add(self, block: Array) -> None:
        """Each row of `block` holds the fields of `Rows`, side by side."""
        self._blocks.append(block)
        if len(self._blocks) > 4096:
            self._table()

    def rows(self) -> Rows:
        table, p, m = self._table(), self._p, self._m
        y, u, y_next, (cost, age, fell) = *np.hsplit(table[:, :-3], [p, p + m]), table[:, -3:].T
        return Rows(y, u, y_next, cost, np.minimum(age, np.arange(len(age))).astype(int), fell > 0)

    def _table(self) -> Array:
        most = max(MOST_NUMBERS // self._blocks[0].shape[1], 100 * (self._p + self._m))
        self._blocks = [np.concatenate(self._blocks)[-most:]]
        return self._blocks[0]

    def state_dict(self) -> dict[str, Any]:
        return {"table": torch.from_numpy(self._table())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._blocks = [state["table"].numpy()]
