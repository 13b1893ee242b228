"""Reads a Gymnasium environment's spaces: the action's limits and the observation's entries."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchlqr.control.matrices import MAX_DIMENSION
from torchlqr.errors import InputError
from torchlqr.linalg import Array

UNBOUNDED = 1e30  # spaces often hold their type's largest number in place of infinity


def action_limits(instance: Any) -> tuple[Array, Array]:
    space = _space(instance, "action")
    if not _is_box_of_floats(space):
        raise _not_continuous("action space must be a Box of floats", space)
    _require_small("action", np.size(space.low))
    low, high = (np.ravel(bound).astype(float) for bound in (space.low, space.high))
    return np.where(low > -UNBOUNDED, low, -np.inf), np.where(high < UNBOUNDED, high, np.inf)


def observation_names(instance: Any) -> list[str]:
    """One for each entry of `flatten`: its key and its number there, or else y and its place."""
    space = _space(instance, "observation")
    parts = list(_parts(space, ""))
    if not any(_is_box_of_floats(part) for _, part in parts):
        wanted = "observation space must be a Box of floats, or a Dict or Tuple that holds one"
        raise _not_continuous(wanted, space)
    sizes = [_size(part) for _, part in parts]
    _require_small("observation", sum(sizes))

    keys = [key for (key, _), size in zip(parts, sizes, strict=True) for _ in range(size)]
    totals, counts, names = Counter(keys), Counter[str](), []
    for place, key in enumerate(keys, 1):
        counts[key] += 1
        if not key:
            names.append(f"y{place}")
        elif totals[key] == 1:
            names.append(key)
        else:
            names.append(f"{key}{'_' if key[-1].isdigit() else ''}{counts[key]}")
    return names


def flatten(space: Any, observation: Any) -> Array:
    """In the order of Gymnasium's own `flatten`, which a Dict or a Tuple brings with it."""
    if not hasattr(space, "spaces"):
        return np.asarray(observation, float).ravel()
    import gymnasium

    try:
        return np.asarray(gymnasium.spaces.flatten(space, observation), float)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"The environment returned an observation that does not fit its space, {space} "
            f"({type(error).__name__}: {error}). Make them agree."
        ) from None


def _parts(space: Any, key: str) -> Iterator[tuple[str, Any]]:
    """The innermost spaces, each with the keys that lead to it."""
    inner = getattr(space, "spaces", None)
    if inner is None:
        yield key, space
    elif isinstance(inner, Mapping):
        for name, part in inner.items():
            yield from _parts(part, f"{key}_{name}" if key else str(name))
    else:
        for part in inner:
            yield from _parts(part, key)


def _size(space: Any) -> int:
    if hasattr(space, "low"):
        return int(np.size(space.low))
    import gymnasium

    if not space.is_np_flattenable:
        raise _not_continuous("observation must have a fixed number of entries", space)
    return gymnasium.spaces.flatdim(space)


def _space(instance: Any, role: str) -> Any:
    if hasattr(instance, f"single_{role}_space"):
        raise InputError("Pass one environment, not a vector of them; num_seeds makes copies.")
    return getattr(instance, f"{role}_space", None)


def _is_box_of_floats(space: Any) -> bool:
    return hasattr(space, "low") and np.asarray(space.low).dtype.kind == "f"


def _not_continuous(wanted: str, space: Any) -> InputError:
    return InputError(
        f"The environment's {wanted}, but it is {space}. Choose a continuous environment, or wrap "
        "this one."
    )


def _require_small(role: str, size: int) -> None:
    if size > MAX_DIMENSION:
        raise InputError(f"The {role} has over {MAX_DIMENSION} entries. Wrap it to have fewer.")
