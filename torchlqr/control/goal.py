"""What the user asks of a controller, beyond the plant itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlqr.control.matrices import as_array
from torchlqr.errors import InputError
from torchlqr.linalg import Array

GOAL_KEYS = ("y0", "u0", "track", "u_min", "u_max")
BRYSON = {"max_error": "Q", "max_effort": "R"}


@dataclass(frozen=True)
class Goal:
    """Hold the signals y at y0, at the cost z'Wz a step with z = [y - y0; u - u0]."""

    y_names: list[str]
    u_names: list[str]
    W: Array | None  # None where only costs are observed
    y0: Array | None  # None until it is found
    u0: Array | None
    u_min: Array
    u_max: Array
    track: list[int]  # the entries of y that follow a reference
    periods: Array  # of the entries of y that wrap round; 0 for the others
    dt: float | None
    is_state: bool  # y is the whole state

    @classmethod
    def of(
        cls,
        given: Mapping[str, Any],
        y_names: Sequence[str],
        u_names: Sequence[str],
        W: Array | None,
        track: Sequence[int],
        *,
        periods: Array | None = None,
        dt: float | None = None,
        is_state: bool = True,
    ) -> "Goal":
        """`given` holds the user's y0, u0, u_min and u_max."""
        y0, u0 = (
            None if given.get(key) is None else _vector(key, given[key], names)
            for key, names in (("y0", y_names), ("u0", u_names))
        )
        u_min, u_max = (
            _vector(key, given.get(key), u_names, bound)
            for key, bound in (("u_min", -np.inf), ("u_max", np.inf))
        )
        if (u_min >= u_max).any():
            raise InputError("plant.u_min must lie below plant.u_max for every input.")
        if u0 is not None and ((u0 < u_min) | (u0 > u_max)).any():
            raise InputError("plant.u0 must lie between plant.u_min and plant.u_max.")
        if len(set(track)) < len(track):
            raise InputError("plant.track names a column twice. Name each once.")
        if len(track) > len(u_names):
            raise InputError(
                f"plant.track names {len(track)} columns, but each needs an input of its own, and "
                f"the plant has {len(u_names)}. Track fewer columns."
            )
        periods = np.zeros(len(y_names)) if periods is None else periods
        limits = u_min, u_max
        return cls([*y_names], [*u_names], W, y0, u0, *limits, [*track], periods, dt, is_state)


def with_bryson(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with Q and R in place of max_error and max_effort: one over their squares."""
    values = {key: value for key, value in given.items() if key not in BRYSON}
    for key, weight in BRYSON.items():
        if given.get(key) is None:
            continue
        if given.get(weight) is not None:
            raise InputError(
                f"plant.{key} stands in for plant.{weight}. Give one; plant.{weight}=null removes "
                "a plant's own."
            )
        sizes = _numbers(key, given[key], np.inf)
        if (sizes <= 0).any() or (weight == "R" and np.isinf(sizes).any()):
            raise InputError(f"plant.{key} must hold positive numbers: the most that is tolerable.")
        values[weight] = (1 / sizes**2).tolist()
    return values


def _vector(key: str, value: Any, names: Sequence[str], bound: float | None = None) -> Array:
    """One number for each of the columns `names`, from as many or from one for all."""
    numbers = _numbers(key, value, bound)
    if len(numbers) not in (1, len(names)):
        raise InputError(
            f"plant.{key} has {len(numbers)} entries. Give one, or one for each of "
            f"{', '.join(names[:20])}."
        )
    return numbers + np.zeros(len(names))


def _numbers(key: str, value: Any, bound: float | None) -> Array:
    """Where there is an infinite `bound`, an entry may be that, or None in its place."""
    value = value.tolist() if hasattr(value, "tolist") else value
    entries = list(value) if isinstance(value, list | tuple) else [value]
    free = [bound is not None and each in (None, bound) for each in entries]
    finite = [1.0 if is_free else each for each, is_free in zip(entries, free, strict=True)]
    numbers = as_array(f"plant.{key}", finite).ravel()
    numbers[np.flatnonzero(free)] = bound
    return numbers


def numbered(stem: str, count: int) -> list[str]:
    """Names for signals that have none."""
    return [f"{stem}{i + 1}" for i in range(count)]
