"""A known plant that changes in mid-run, to see how a method follows it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.control.matrices import as_array, as_block
from torchlqr.control.plant import Plant
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.problems.keys import refuse
from torchlqr.problems.problem import Problem, digest
from torchlqr.settings import Count, build

CHANGE_KEYS = ("change_at", "changed_A", "changed_B")


@dataclass(frozen=True)
class _Moment:
    change_at: Count


def with_change(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """The problem of the later plant, by which the result is judged, begun on the given one."""
    at, A, B = (given.get(key) for key in CHANGE_KEYS)
    if (first := problem.plant) is None:
        refuse(given, CHANGE_KEYS, problem.env_type.kind)
    if first is None or at is A is B is None:
        return problem
    if at is None or A is B is None:
        raise InputError(
            "A change of the plant needs plant.change_at, and plant.changed_A or plant.changed_B."
        )
    at = build(_Moment, {"change_at": at}, "plant.").change_at
    A, B = _changed("A", A, first.A), _changed("B", B, first.B)
    try:
        later = Plant(A, B, first.Q, first.R, first.N, first.D0, discrete=True)
    except InputError as error:
        raise InputError(f"After the change: {error}") from None
    return replace(
        problem,
        source=later,
        earlier=(at, first),
        digest=digest(first.AB, np.array(at), later.AB, later.W, later.D0, first.K0),
    )


def _changed(name: str, value: Any, old: Array) -> Array:
    new = as_array(f"plant.changed_{name}", 1.0 if value is None else value)
    if new.ndim == 0:
        return new * old
    return as_block(f"plant.changed_{name}", new, len(old), old.shape[1], f"like {name}")
