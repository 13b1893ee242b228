"""Turns plain mappings into typed, validated dataclasses."""

import contextlib
import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from torchlqr.errors import InputError, suggestion

T = TypeVar("T")

# A checked type carries its test and the words for it.
Positive = Annotated[float, lambda value: value > 0, "a positive number"]
NonNegative = Annotated[float, lambda value: value >= 0, "a number, zero or more"]
Count = Annotated[int, lambda value: 0 < value < 2**53, "a whole number from 1 to 2^53"]
Index = Annotated[int, lambda value: 0 <= value < 2**53, "a whole number from 0 to 2^53"]


def build(cls: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """Fill the dataclass `cls` from `values`. Messages call a key `prefix + key`."""
    hints = typing.get_type_hints(cls, include_extras=True)
    for key in values:
        if key not in hints:
            advice = suggestion(str(key), hints) if hints else "Leave it out."
            raise InputError(f"There is no setting '{prefix}{key}'. {advice}")
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise InputError(f"The setting '{prefix}{field.name}' is missing. Give it a value.")
    return cls(**{key: _convert(prefix + key, hints[key], values[key]) for key in values})


def _convert(key: str, hint: Any, value: Any) -> Any:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return _convert_union(key, typing.get_args(hint), value)
    if typing.get_origin(hint) is Literal:
        for choice in typing.get_args(hint):
            if value is choice or (choice is not None and _as(type(choice), value) == choice):
                return choice
        advice = suggestion(str(value), typing.get_args(hint))
        raise InputError(f"{key}={value} is not a choice. {advice}")

    if typing.get_origin(hint) is Annotated:
        kind, accepts, wanted = typing.get_args(hint)
    else:
        names = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
        if hint not in names:
            return value
        kind, accepts, wanted = hint, lambda _: True, names[hint]
    converted = _as(kind, value)
    if converted is None or not accepts(converted):
        raise InputError(f"{key} must be {wanted}, but it is {value!r}.")
    return converted


def _convert_union(key: str, hints: tuple[Any, ...], value: Any) -> Any:
    """The first type that takes the value, or else the last one's refusal."""
    if value is None and types.NoneType in hints:
        return None
    *others, last = (hint for hint in hints if hint is not types.NoneType)
    for hint in others:
        with contextlib.suppress(InputError):
            return _convert(key, hint, value)
    return _convert(key, last, value)


def _as(kind: type, value: Any) -> Any:
    """`value` as a `kind`, or None if that would change its meaning."""
    if kind is bool or isinstance(value, bool):
        return value if kind is type(value) else None
    if kind is str:
        return str(value) if isinstance(value, str | int) else None
    if kind is int and isinstance(value, numbers.Integral):
        return int(value)
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        return None
    return kind(number)
