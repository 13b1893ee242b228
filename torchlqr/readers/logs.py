"""Turns the rows of a recorded log, CSV or NPZ, into transitions."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchlqr.control.matrices import MAX_DIMENSION, MAX_ENTRY
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.archives import Opaque, read_npz
from torchlqr.readers.columns import find_columns, plain_name
from torchlqr.readers.table import MAX_BYTES, Table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """How to read a log. Documented in conf/plant/data.yaml."""

    states: Any = None
    inputs: Any = None
    episode: str | None = None
    cost: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Recording:
    """A log's transitions, one a row."""

    z: Array
    x_next: Array
    cost: Array | None
    first: Array  # true where a row does not follow from the one before


class Log:
    """A recorded log: measurements y and inputs u, evenly spaced and oldest first."""

    def __init__(
        self,
        data: Any,
        states: Any = None,
        outputs: Any = None,
        inputs: Any = None,
        time: str | None = None,
        dt: float | None = None,
        episode: str | None = None,
        cost: str | None = None,
        angles: Any = None,
        *,
        decimal: Literal["point", "comma"] | None = None,
        encoding: str | None = None,
    ) -> None:
        if states is not None and outputs is not None:
            raise InputError("Give plant.states or plant.outputs, not both.")
        layout = Layout(states or outputs, inputs, episode, cost, decimal, encoding)
        path = Path("log" if hasattr(data, "keys") else data)
        if hasattr(data, "keys") or path.suffix.lower() == ".npz":
            header, arrays = _npz_columns(
                data if hasattr(data, "keys") else read_npz(path, MAX_BYTES)
            )
            numbers, n, m, label = _select(path, header, layout, True)
            values, episodes = _npz_values(path, header, arrays, numbers, label)
            lines = np.arange(1, len(values) + 1)
        else:
            table = Table(path, lambda cells: _is_header(cells, layout), encoding)
            header = table.header
            numbers, n, m, label = _select(path, header, layout, True)
            values, episodes, lines = table.read(numbers, label, decimal)
        values[~(np.abs(values) <= MAX_ENTRY)] = np.nan
        whole = np.isfinite(values[:, :n]).all(1)
        follows = np.isfinite(values[:-1, : n + m]).all(1)
        if label is not None:
            follows &= _same_episode(episodes)
        self.name, self.is_state, self.dt = path.name, outputs is None, dt
        self.y, self.u = values[whole, :n], values[whole, n : n + m]
        self.cost = values[whole, -1] if len(numbers) > n + m else None
        self.first, self.lines = np.append(True, ~follows)[whole], lines[whole]
        self.y_names = [header[i].strip() for i in numbers[:n]]
        self.u_names = [header[i].strip() for i in numbers[n : n + m]]
        self.periods = np.zeros(n)
        if angles is not None:
            chosen = find_columns(self.y_names, angles, "angles")
            self.periods[chosen] = 2 * np.pi
            self.y[:, chosen] = np.unwrap(self.y[:, chosen], axis=0)
        self.notes: list[str] = []
        self.doubts: list[str] = []

    def transitions(self, use_cost: bool) -> Recording:
        """Each row with the next. With `use_cost`, a row whose cost is missing is left out."""
        cost = self.cost if use_cost else None
        usable = ~self.first[1:] if cost is None else ~self.first[1:] & np.isfinite(cost[:-1])
        rows = np.flatnonzero(usable)
        z, first = np.hstack([self.y[rows], self.u[rows]]), np.diff(rows, prepend=-2) > 1
        return Recording(z, self.y[rows + 1], None if cost is None else cost[rows], first)


def unmended(path: Path, **keys: Any) -> Log:
    """The log with every row as it stands, as runs of format 1 read it."""
    return Log(path, **keys)


def read_log(path: Path, layout: Layout, use_cost: bool) -> Recording:
    """Row t holds the state, the action taken in it and their cost; row t + 1 the next state."""
    if path.suffix.lower() in (".xls", ".xlsx", ".ods", ".mat", ".parquet", ".npy"):
        raise InputError(f"A log must be CSV or NPZ. Save {path.name} as one of those.")
    if path.suffix.lower() == ".npz":
        header, arrays = _npz_columns(read_npz(path, MAX_BYTES))
        numbers, n, m, episode = _select(path, header, layout, use_cost)
        values, episodes = _npz_values(path, header, arrays, numbers, episode)
        places, unit = np.arange(1, len(values) + 1), "row"
    else:
        table = Table(path, lambda cells: _is_header(cells, layout), layout.encoding)
        numbers, n, m, episode = _select(path, table.header, layout, use_cost)
        (values, episodes, places), unit = table.read(numbers, episode, layout.decimal), "line"

    present = np.abs(values) <= MAX_ENTRY
    follows = _same_episode(episodes) if episode is not None else np.ones(len(values), bool)[1:]
    usable = present[:-1].all(1) & present[1:, :n].all(1) & follows
    # An episode's last row needs only its state.
    broken = ~present[:, :n].all(1) | (~present.all(1) & np.append(follows, False)[: len(values)])
    if count := int(broken.sum()):
        listed = ", ".join(map(str, places[broken][:5])) + ", ..." * (count > 5)
        log.warning(
            f"{path.name} has a missing value in {count:,} of its rows ({unit} {listed}). The "
            "trajectory is broken there."
        )
    rows = np.flatnonzero(usable)
    cost = values[rows, -1] if len(numbers) > n + m else None
    first = np.diff(rows, prepend=-2) > 1
    log.info(
        f"Read {path.name}: {n} states, {m} inputs, {len(rows):,} transitions in {first.sum():,} "
        f"unbroken stretch{'es' * int(first.sum() != 1)}."
    )
    return Recording(values[rows, : n + m], values[rows + 1, :n], cost, first)


def _same_episode(labels: Array) -> Array:
    """Whether each row after the first continues an episode. An empty label repeats the last."""
    if labels.dtype.kind == "U":
        labels = labels[np.maximum.accumulate(np.arange(len(labels)) * (labels != ""))]
    return labels[1:] == labels[:-1]


def _names(value: Any) -> list[str]:
    return [str(name) for name in value] if isinstance(value, list) else str(value).split(",")


def _matches(header: list[str], name: str) -> list[int]:
    exact = [i for i, cell in enumerate(header) if cell.strip() == name.strip()]
    return exact or [i for i, cell in enumerate(header) if plain_name(cell) == plain_name(name)]


def _numbered(header: list[str], stem: str) -> list[tuple[int, int]]:
    """(number, position) of the columns x1, x2, ... also written x_1, x[1] or x(1), in order."""
    pattern = re.compile(rf"{re.escape(plain_name(stem))}[ _\[(]?(\d{{1,6}})[\])]?")
    found = [(pattern.fullmatch(plain_name(cell)), i) for i, cell in enumerate(header)]
    return sorted((int(match[1]), i) for match, i in found if match)


def _is_header(cells: list[str], layout: Layout) -> bool:
    wanted = _names(layout.states or "x")[0], _names(layout.inputs or "u")[0]
    return all(_matches(cells, name) or _numbered(cells, name) for name in wanted)


def _select(
    path: Path, header: list[str], layout: Layout, use_cost: bool
) -> tuple[list[int], int, int, int | None]:
    """The positions of the states, inputs and cost; n; m; and the position of the episode."""

    def fail(problem: str, key: str) -> InputError:
        shown = ", ".join(cell.strip()[:40] for cell in header[:40])
        example = "[NAME,NAME]" if key in ("states", "inputs") else "NAME"
        return InputError(
            f"{path} {problem}. Its columns seem to be: {shown}. A header row must name them; "
            f"choose with plant.{key}={example}, and set plant.encoding if names look garbled."
        )

    def find(name: str, key: str, as_stem: bool = False) -> list[int]:
        found = _matches(header, name)
        family = _numbered(header, name) if as_stem else []
        if len(found) > 1 or (found and family):
            raise fail(f"has several columns that could be {name}", key)
        numbers = [number for number, _ in family]
        if family and numbers not in (list(range(len(family))), list(range(1, len(family) + 1))):
            raise fail(f"skips or repeats a number among its columns {name}1, {name}2, ...", key)
        if not found and not family:
            raise fail(f"has no column {name}{f' or {name}1' * as_stem}", key)
        return found or [position for _, position in family]

    def optional(key: str) -> list[int]:
        name = getattr(layout, key)
        return find(name or key, key) if name or _matches(header, key) else []

    states = [i for name in _names(layout.states or "x") for i in find(name, "states", True)]
    inputs = [i for name in _names(layout.inputs or "u") for i in find(name, "inputs", True)]
    numbers = states + inputs + (optional("cost") if use_cost else [])
    if len(set(numbers)) < len(numbers):
        raise fail("has a column that is chosen twice", "states")
    if max(len(states), len(inputs)) > MAX_DIMENSION:
        raise InputError(f"{path} has over {MAX_DIMENSION} states or inputs. Choose fewer columns.")
    return numbers, len(states), len(inputs), next(iter(optional("episode")), None)


def _npz_columns(arrays: Any) -> tuple[list[str], list[Any]]:
    """An array x of shape (rows, k) counts as the columns x1 to xk."""
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        array = array if isinstance(array, Opaque) else np.asarray(array)
        if isinstance(array, Opaque) or array.ndim < 2 or array.shape[1:] == (1,):
            columns[name] = array if isinstance(array, Opaque) else array.ravel()
        elif array.ndim == 2 and array.shape[1] <= min(len(array), MAX_DIMENSION):
            columns |= {f"{name}{i + 1}": column for i, column in enumerate(array.T)}
        else:
            advice = "Save it with a row for each step and a column for each signal."
            columns[name] = Opaque(f"of shape {array.shape}", advice)
    return list(columns), list(columns.values())


def _npz_values(
    path: Path, header: list[str], arrays: list[Any], numbers: list[int], episode: int | None
) -> tuple[Array, Array]:
    columns = []
    for i in numbers + ([] if episode is None else [episode]):
        array = arrays[i]
        if isinstance(array, Opaque):
            raise InputError(f"{header[i]} in {path} is {array.kind}. {array.advice}")
        if i != episode and array.dtype.kind not in "biuf":
            raise InputError(f"{header[i]} in {path} must hold real numbers, not {array.dtype}.")
        rows = len(arrays[numbers[0]])
        if len(array) not in (rows, rows - 1):
            raise InputError(
                f"{header[i]} in {path} has {len(array)} rows, but {header[numbers[0]]} has "
                f"{rows}. Save one row for each step."
            )
        last = array[-1:] if i == episode else [np.nan]  # the final state may have no action
        columns.append(np.append(array, last)[:rows])
    return np.column_stack(columns[: len(numbers)]).astype(float), columns[-1]
