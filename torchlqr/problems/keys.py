"""Reads the keys that several kinds of source share."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchlqr.control.matrices import as_gain
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.columns import find_columns


def tracked(given: Mapping[str, Any], names: list[str]) -> list[int]:
    return [] if given.get("track") in (None, []) else find_columns(names, given["track"], "track")


def starting_gain(given: Mapping[str, Any], n: int, m: int) -> Array | None:
    return None if given.get("K0") is None else as_gain(given["K0"], n, m)


def refuse(given: Mapping[str, Any], keys: Sequence[str], kind: str) -> None:
    for key in keys:
        if given.get(key) is not None:
            raise InputError(f"{key} does not apply to {kind}. Leave it out.")
