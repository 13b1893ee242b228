"""Decides which of a log's columns play which part."""

import itertools
from dataclasses import dataclass, fields
from typing import Any, Literal

from torchlqr.control.matrices import MAX_DIMENSION
from torchlqr.errors import InputError
from torchlqr.readers.clock import time_columns
from torchlqr.readers.columns import as_names, find_columns, named, numbered
from torchlqr.settings import Positive


@dataclass(frozen=True)
class Roles:
    """Positions among a log's columns."""

    names: list[str]  # of all the columns
    y: list[int]
    u: list[int]
    d: list[int]
    is_state: bool
    cost: int | None
    time: int | None
    episode: int | None
    optional: list[int]  # found by their usual names, so a fault in them refuses nothing

    @property
    def signals(self) -> list[int]:
        return self.y + self.u + self.d

    @property
    def extras(self) -> list[int]:
        return [i for i in (self.cost, self.time, self.episode) if i is not None]

    def names_of(self, positions: list[int]) -> list[str]:
        return [self.names[i].strip() for i in positions]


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

    def choose(self, names: list[str], owner: str, dated: list[int]) -> Roles:
        """The `dated` columns hold times, whatever their names."""
        by_default = not self.states and not _has(names, "x") and _has(names, "y")
        is_state = not (self.outputs or by_default)
        key, wanted = (
            ("states", self.states or "x") if is_state else ("outputs", self.outputs or "y")
        )
        y = find_columns(names, wanted, key, owner)
        u = find_columns(names, self.inputs or "u", "inputs", owner)
        d = (
            find_columns(names, self.disturbances, "disturbances", owner)
            if self.disturbances
            else []
        )
        if max(len(y), len(u) + len(d)) > MAX_DIMENSION:
            raise InputError(f"{owner} has over {MAX_DIMENSION} {key} or inputs. Choose fewer.")
        roles = {key: y, "inputs": u, "disturbances": d}
        for one, other in itertools.combinations(roles, 2):
            for i in set(roles[one]) & set(roles[other]):
                raise InputError(
                    f"{owner} has its column {names[i].strip()} chosen twice. Remove it from "
                    f"plant.{one} or from plant.{other}."
                )
        extras: dict[str, int | None] = {}
        optional = []
        for key in ("episode", "cost", "time"):
            given, taken = getattr(self, key), [*y, *u, *d, *extras.values()]
            if given or (key == "episode" and named(names, key)):
                found = find_columns(names, given or key, key, owner)
                if found[0] in taken and key != "episode":
                    raise InputError(
                        f"The column {given} is chosen twice. Name another as plant.{key}."
                    )
            else:
                usual = time_columns(names) + dated if key == "time" else named(names, key)
                found = [i for i in usual if i not in taken and given is not False][:1]
                optional += found
            extras[key] = found[0] if found else None
        return Roles(names, y, u, d, is_state, optional=optional, **extras)


LOG_KEYS = tuple(each.name for each in fields(Keys))


def _has(names: list[str], wanted: Any) -> bool:
    return any(named(names, name) or numbered(names, name) for name in as_names(wanted, names)[:1])
