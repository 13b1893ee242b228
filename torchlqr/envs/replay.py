"""Keeps the transitions of one copy of a simulator, also in a checkpoint."""

from typing import Any

import numpy as np
import torch

from torchlqr.identification.local.transitions import Transitions
from torchlqr.linalg import Array
from torchlqr.state import Stateful

MOST_NUMBERS = 2**21  # beyond them, and 100 rows for each signal, the oldest rows are dropped


class ReplayBuffer(Stateful):
    def __init__(self, p: int, m: int) -> None:
        self._p, self._m = p, m
        self._blocks = [np.zeros((0, 2 * p + m + 3))]

    def add(self, block: Array) -> None:
        """Each row of `block` holds the fields of `Transitions`, side by side."""
        self._blocks.append(block)
        if len(self._blocks) > 4096:
            self._table()

    def rows(self) -> Transitions:
        table = self._table()
        y, u, y_next = np.hsplit(table[:, :-3], [self._p, self._p + self._m])
        cost, age, fell = table[:, -3:].T
        age = np.minimum(age, np.arange(len(age))).astype(int)  # the oldest rows may be gone
        return Transitions(y, u, y_next, cost, age, fell > 0)

    def _table(self) -> Array:
        most = max(MOST_NUMBERS // self._blocks[0].shape[1], 100 * (self._p + self._m))
        self._blocks = [np.concatenate(self._blocks)[-most:]]
        return self._blocks[0]

    def state_dict(self) -> dict[str, Any]:
        return {"table": torch.from_numpy(self._table())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._blocks = [state["table"].numpy()]
