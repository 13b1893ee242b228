"""What the user asks of a controller, beyond the plant itself."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlqr.control.matrices import as_array, has_weights
from torchlqr.errors import InputError
from torchlqr.linalg import Array

GOAL_KEYS = ("y0", "u0", "track", "u_min", "u_max", "u_rate", "max_sensitivity")
BRYSON = {"max_error": "Q", "max_effort": "R"}
# The usual bound on the sensitivity's peak, within the 1.3 to 2 of practice. It gives a gain margin
# of at least 2.7 and a phase margin of at least 36 degrees.
USUAL_SENSITIVITY = 1.6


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
    u_step: Array  # the most that each input may change in a sample
    max_sensitivity: float | None
    unweighted: bool = False  # the user gave neither weights nor tolerances

    @property
    def wants_optimum(self) -> bool:
        """Whether the user asked for the least cost, and for nothing that conflicts with it."""
        unbounded = self.max_sensitivity is None and bool(np.isinf(self.u_step).all())
        return unbounded and not self.track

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
        """`given` holds the user's keys, as `with_bryson` leaves them."""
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
        u_rate = _vector("u_rate", given.get("u_rate"), u_names, np.inf)
        if (u_rate <= 0).any():
            raise InputError("plant.u_rate must be positive: the most change in a second.")
        return cls(
            y_names=[*y_names],
            u_names=[*u_names],
            W=W,
            y0=y0,
            u0=u0,
            u_min=u_min,
            u_max=u_max,
            track=[*track],
            periods=np.zeros(len(y_names)) if periods is None else periods,
            dt=dt,
            is_state=is_state,
            u_step=u_rate * (dt or 1.0),
            max_sensitivity=_sensitivity_bound(given, bool(track), is_state),
            unweighted=given.get("own_weights", False) is None,
        )


def _sensitivity_bound(given: Mapping[str, Any], tracks: bool, is_state: bool) -> float | None:
    """By default, a plain gain is the LQR gain, and Q and R mean the textbook optimum."""
    bound = given.get("max_sensitivity", "auto")
    if isinstance(bound, str) and bound == "auto":
        textbook = is_state or given.get("own_weights")
        return USUAL_SENSITIVITY if tracks or not textbook else None
    if bound is None or (isinstance(bound, numbers.Real) and bound == np.inf):
        return None
    if not (isinstance(bound, numbers.Real) and float(bound) > 1):
        raise InputError(
            f"plant.max_sensitivity must be a number above 1, but it is {bound!r}. Choose from "
            "1.3 (gentle) to 2 (bold), or null for no bound."
        )
    return float(bound)


def with_bryson(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with Q and R in place of max_error and max_effort: one over their squares.

    `own_weights` then tells whether the user gave weights, and no tolerances.
    """
    values = {key: value for key, value in given.items() if key not in BRYSON}
    tolerances = any(given.get(key) is not None for key in BRYSON)
    values["own_weights"] = not tolerances and (has_weights(given) or None)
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
    values = _numbers(key, value, bound)
    if len(values) not in (1, len(names)):
        raise InputError(
            f"plant.{key} has {len(values)} entries. Give one, or one for each of "
            f"{', '.join(names[:20])}."
        )
    return values + np.zeros(len(names))


def _numbers(key: str, value: Any, bound: float | None) -> Array:
    """Where there is an infinite `bound`, an entry may be that, or None in its place."""
    value = value.tolist() if hasattr(value, "tolist") else value
    entries = list(value) if isinstance(value, list | tuple) else [value]
    free = [bound is not None and each in (None, bound) for each in entries]
    finite = [1.0 if is_free else each for each, is_free in zip(entries, free, strict=True)]
    values = as_array(f"plant.{key}", finite).ravel()
    values[np.flatnonzero(free)] = bound
    return values


def numbered(stem: str, count: int) -> list[str]:
    """Names for signals that have none."""
    return [f"{stem}{i + 1}" for i in range(count)]
