"""The cleaned contents of one log, and of several that are joined."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.cells import Cells
from torchlqr.readers.choice import Keys
from torchlqr.readers.cleaning.pipeline import Cleaned, cleaned, without_missing
from torchlqr.readers.rows import Findings
from torchlqr.readers.sources import open_columns, path_of

SAME_RATE = 0.02  # jitter moves a measured sample time by less than this share


@dataclass(eq=False, repr=False)
class Contents:
    """The attributes of a `Log`, which describes them."""

    name: str
    is_state: bool
    y_names: list[str]
    u_names: list[str]
    d_names: list[str]
    y: Array
    u: Array
    d: Array
    others: dict[str, Array]
    cost: Array | None
    first: Array
    lines: Array
    periods: Array
    dt: float | None
    dt_guess: str | None
    notes: list[str]
    doubts: list[str]


def read_contents(data: Any, keys: Keys, number: int | None = None, clean: bool = True) -> Contents:
    """`number` tells apart tables in a list, which have no name."""
    path = path_of(data)
    title = f"Log {number}" if number else "The log"
    owner, found = str(path or title), Findings(path.name if path else title)
    with open_columns(data, keys, found) as source:
        roles, found.unit = keys.choose(source.names, owner, source.dated), source.unit
        cells = Cells(owner, roles, keys.decimal, found)
        rows, unchosen = source.read(cells)
    if not len(rows):
        raise InputError(f"{owner} has too few rows: none holds numbers in the chosen columns.")
    for name, column in zip(roles.names_of(roles.signals), rows.signals.T, strict=True):
        if np.isnan(column[0]) and np.isnan(column).all():
            raise InputError(f"{owner} has no number in its column {name}. Choose another.")

    if clean:
        result = cleaned(rows, keys, roles, cells.clock, found)
    else:
        result = Cleaned(without_missing(rows, roles, found), np.zeros(rows.p), keys.dt)
    rows = result.rows
    if rows.first.all():
        problem = (
            f"{owner} has too few usable rows: no two complete ones follow each other. Check its "
            "missing values, and the columns chosen as plant.episode and plant.time."
        )
        raise InputError(" ".join([problem, *found.notes]))
    return Contents(
        name=path.name if path else f"log {number}" if number else "log",
        is_state=roles.is_state,
        y_names=roles.names_of(roles.y),
        u_names=roles.names_of(roles.u),
        d_names=roles.names_of(roles.d),
        y=rows.y,
        u=rows.u[:, : len(roles.u)],
        d=rows.u[:, len(roles.u) :],
        others=unchosen.at(rows.lines),
        cost=rows.cost,
        first=rows.first,
        lines=rows.lines,
        periods=result.periods,
        dt=result.dt,
        dt_guess=found.dt_guess,
        notes=found.notes,
        doubts=found.doubts,
    )


def joined(logs: list[Contents]) -> Contents:
    """One after the other, with no transition from one to the next."""
    head = logs[0]
    if len(logs) == 1:
        return head
    for i, later in enumerate(logs[1:], 1):
        _require_alike(head, later)
        for earlier in logs[:i]:
            if np.array_equal(earlier.y, later.y):
                raise InputError(f"{earlier.name} and {later.name} hold the same rows. Remove one.")
    periods = np.max([log.periods for log in logs], axis=0)
    costs = [log.cost for log in logs if log.cost is not None]
    shared = [name for name in head.others if all(name in log.others for log in logs)]
    sample_times = [log.dt for log in logs if log.dt]
    return replace(
        head,
        name=f"{head.name} and {len(logs) - 1} more",
        y=np.concatenate([_on_the_same_turn(log.y, head.y, periods) for log in logs]),
        u=np.concatenate([log.u for log in logs]),
        d=np.concatenate([log.d for log in logs]),
        others={name: np.concatenate([log.others[name] for log in logs]) for name in shared},
        cost=np.concatenate(costs) if len(costs) == len(logs) else None,
        first=np.concatenate([log.first for log in logs]),
        lines=np.concatenate([log.lines for log in logs]),
        periods=periods,
        dt=float(f"{np.mean(sample_times):.6g}") if sample_times else None,
        dt_guess=next((log.dt_guess for log in logs if log.dt_guess), None),
        notes=[note for log in logs for note in log.notes],
        doubts=[doubt for log in logs for doubt in log.doubts],
    )


def _require_alike(a: Contents, b: Contents) -> None:
    if _columns(a).casefold() != _columns(b).casefold():
        raise InputError(
            f"Logs of one plant need the same columns, but {a.name} has {_columns(a)}, and "
            f"{b.name} has {_columns(b)}. Give them the same names and units."
        )
    if (a.dt is None) != (b.dt is None):
        timed, untimed = (a, b) if a.dt else (b, a)
        raise InputError(
            f"{timed.name} is sampled every {timed.dt:g} s, but {untimed.name} has no time. Set "
            f"plant.dt={timed.dt:g} if its sample time is the same."
        )
    if a.dt and b.dt and abs(b.dt / a.dt - 1) > SAME_RATE:
        raise InputError(
            f"Logs of one plant need the same sample time, but {a.name} has {a.dt:g} s and "
            f"{b.name} has {b.dt:g} s. Leave one of them out."
        )


def _columns(log: Contents) -> str:
    measured = "states" if log.is_state else "outputs"
    roles = {measured: log.y_names, "inputs": log.u_names, "disturbances": log.d_names}
    return " and ".join(f"the {role} {', '.join(names)}" for role, names in roles.items() if names)


def _on_the_same_turn(y: Array, reference: Array, periods: Array) -> Array:
    """Each log's angles were unwrapped by themselves, so two may be whole turns apart."""
    if not periods.any():
        return y
    apart = np.median(y, axis=0) - np.median(reference, axis=0)
    return y - periods * np.round(apart / np.where(periods > 0, periods, np.inf))
