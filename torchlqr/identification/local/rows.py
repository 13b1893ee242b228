"""The transitions that one copy of a simulator has made."""

from typing import NamedTuple

from torchlqr.linalg import Array


class Rows(NamedTuple):
    """Measurements are deviations from the goal; inputs are as they were applied."""

    y: Array
    u: Array
    y_next: Array
    cost: Array
    age: Array  # how many rows of the same episode come before
    fell: Array
