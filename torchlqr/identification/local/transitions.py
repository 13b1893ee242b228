"""The steps that a simulator has made, and how a time limit is told from a fall among them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchlqr.linalg import Array

SHORTEST_LIMIT = 10  # steps: episodes that all end sooner have started out of bounds


class Transitions(NamedTuple):
    """Measurements are deviations from the goal; inputs are as they were applied."""

    y: Array
    u: Array
    y_next: Array
    cost: Array
    age: Array  # how many rows of the same episode come before
    fell: Array  # the simulator reported `terminated`

    def take(self, rows: Array | slice) -> "Transitions":
        return Transitions(*(field[rows] for field in self))

    def with_time_limit(self, steps: int | None) -> "Transitions":
        """A termination after so many steps is no fall."""
        return self._replace(fell=self.fell & (self.age + 1 != steps))


def joined(parts: Iterable[Transitions]) -> Transitions:
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))


def time_limit(rows: Transitions) -> int | None:
    """The length of the episodes, if the simulator reports its time limit as `terminated`.

    Several episodes then terminate at the same step, and none gets past it. So do falls from a
    fixed start, but they end beyond all the measurements from which an episode has gone on.
    """
    last = rows.age == rows.age.max(initial=0)
    if last.sum() < 2 or rows.age.max() + 1 < SHORTEST_LIMIT or not rows.fell[last].all():
        return None
    low, high = rows.y.min(0, initial=0.0), rows.y.max(0, initial=0.0)  # with the goal
    ends = rows.y_next[last]
    ordinary = ((low <= ends) & (ends <= high)).all(1)
    return int(rows.age.max()) + 1 if ordinary.any() else None
