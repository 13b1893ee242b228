"""Decides which of a log's columns play which part."""

from dataclasses import dataclass, fields
from typing import Any, Literal

from torchlqr.control.matrices import MAX_DIMENSION
from torchlqr.errors import InputError
from torchlqr.readers.clock import time_columns
from torchlqr.readers.columns import as_names, find_columns, named, numbered
from torchlqr.settings import Positive


@dataclass(frozen=True)
class Choice:
    """Positions among a log's columns."""

    y: list[int]
    u: list[int]
    is_state: bool
    cost: int | None
    time: int | None
    episode: int | None
    optional: list[int]  # found by their usual names, so a fault in them refuses nothing

    @property
    def signals(self) -> list[int]:
        return self.y + self.u

    @property
    def extras(self) -> list[int]:
        return [i for i in (self.cost, self.time, self.episode) if i is not None]


@dataclass(frozen=True)
class Keys:
    """What the user says of a log. Documented in docs/log-files.md."""

    states: Any = None
    outputs: Any = None
    inputs: Any = None
    time: Any = None
    dt: Positive | None = None
    episode: str | None = None
    cost: str | None = None
    angles: Any = None
    disturbances: Any = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.states and self.outputs:
            raise InputError(
                "Give either plant.states, if the columns are the whole state, or plant.outputs, "
                "if they are merely what is measured, but not both."
            )

    def fit(self, names: list[str]) -> bool:
        """Whether these could be the names of the columns."""
        given = self.states or self.outputs
        measured = _has(names, given) if given else _has(names, "x") or _has(names, "y")
        return measured and _has(names, self.inputs or "u")

    def choose(self, names: list[str], owner: str) -> Choice:
        by_default = not self.states and not _has(names, "x") and _has(names, "y")
        is_state = not (self.outputs or by_default)
        key, wanted = (
            ("states", self.states or "x") if is_state else ("outputs", self.outputs or "y")
        )
        y = find_columns(names, wanted, key, owner)
        u = find_columns(names, self.inputs or "u", "inputs", owner)
        if max(len(y), len(u)) > MAX_DIMENSION:
            raise InputError(f"{owner} has over {MAX_DIMENSION} {key} or inputs. Choose fewer.")
        for i in set(y) & set(u):
            raise InputError(
                f"The column {names[i].strip()} of {owner} is chosen twice. Remove it from "
                f"plant.{key} or from plant.inputs."
            )
        extras: dict[str, int | None] = {}
        optional = []
        for key in ("episode", "cost", "time"):
            given, taken = getattr(self, key), [*y, *u, *extras.values()]
            if given or (key == "episode" and named(names, key)):
                found = find_columns(names, given or key, key, owner)
                if found[0] in taken and key != "episode":
                    raise InputError(f"plant.{key}={given} is chosen twice. Name another column.")
            else:
                usual = time_columns(names) if key == "time" else named(names, key)
                found = [i for i in usual if i not in taken and given is not False][:1]
                optional += found
            extras[key] = found[0] if found else None
        return Choice(y, u, is_state, optional=optional, **extras)


LOG_KEYS = tuple(each.name for each in fields(Keys))


def _has(names: list[str], wanted: Any) -> bool:
    return any(named(names, name) or numbered(names, name) for name in as_names(wanted)[:1])
