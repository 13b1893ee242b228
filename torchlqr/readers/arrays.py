"""Reads columns from arrays: those of an NPZ, MAT or JSON file, a DataFrame or a dict."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from torchlqr.control.matrices import MAX_DIMENSION
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.archives import MATLAB_OBJECT, Opaque
from torchlqr.readers.cells import Cells
from torchlqr.readers.clock import UNIX_TIMES
from torchlqr.readers.dates import tell_time
from torchlqr.readers.rows import Rows
from torchlqr.readers.unchosen import Unchosen

_SHAPE = "Save it with a row for each step and a column for each signal."
_OBJECT = Opaque(
    "a MATLAB object", "Only MATLAB can read it. There, save plain arrays, or use writetable."
)


class Arrays:
    """An array x of shape (rows, k) counts as the columns x1 to xk."""

    unit = "row"

    def __init__(self, data: Any) -> None:
        variables = list(_variables(data))
        columns = [column for name, value in variables for column in _columns(name, value)]
        self.names = [name for name, _ in columns]
        self.arrays = [array for _, array in columns]
        self.dated = [i for i, array in enumerate(self.arrays) if _holds_times(array)]
        self.dated += [self.names.index(name) for name, value in variables if _is_time_index(value)]

    def read(self, cells: Cells) -> tuple[Rows, Unchosen]:
        roles, leading = cells.roles, self.arrays[cells.roles.y[0]]
        rows = 0 if isinstance(leading, Opaque) else len(leading)
        wanted = roles.signals + roles.extras
        values, lines = np.full((rows, len(wanted)), np.nan), np.arange(1, rows + 1)
        for place, i in enumerate(wanted):
            is_label = roles.episode is not None and place == len(wanted) - 1
            try:
                array = self._checked(i, rows, is_label, cells)
            except InputError:
                if i not in roles.optional:
                    raise
                continue
            if is_label:
                array = cells.labels(_texts(array))
            elif array.dtype.kind in "mM" and cells.clock:
                array, cells.clock.unit = _seconds(array), 1.0
            elif array.dtype.kind not in "biuf":
                array = cells.numbers(_texts(array), range(1, len(array) + 1), i)
            values[: len(array), place] = array
        unchosen = Unchosen(roles)
        numeric = [i for i in unchosen.blocks if _is_numeric(self.arrays[i], rows)]
        kept = numeric[: unchosen.room(rows)]
        unchosen.add({i: self.arrays[i].astype(float) for i in kept}, lines)
        return cells.rows(values, lines), unchosen

    def _checked(self, i: int, rows: int, is_label: bool, cells: Cells) -> Array:
        array, place = self.arrays[i], f"{self.names[i]} in {cells.owner}"
        if isinstance(array, Opaque):
            raise InputError(f"{place} is {array.kind}. {array.advice}")
        if not is_label and array.dtype.kind not in "biufOUS" + "mM" * (i == cells.roles.time):
            raise InputError(f"{place} must hold real numbers, not {array.dtype}.")
        if len(array) not in (rows, rows - 1):  # the final state may have no action
            raise InputError(
                f"{place} has {len(array)} rows, but {self.names[cells.roles.y[0]]} has {rows}. "
                "Save one row for each step."
            )
        return array


def _is_numeric(array: Any, rows: int) -> bool:
    return not isinstance(array, Opaque) and array.dtype.kind in "biuf" and len(array) == rows


def _holds_times(array: Any) -> bool:
    if isinstance(array, Opaque) or len(array) < 2:
        return False
    return array.dtype.kind in "mM" or (
        array.dtype.kind in "OUS" and tell_time(_texts(array[:400]))
    )


def _is_time_index(value: Any) -> bool:
    """A pandas index that rises through fractions or Unix times. Small integers count rows."""
    if not (hasattr(value, "nlevels") and len(value) and value.is_monotonic_increasing):
        return False
    return bool(value.dtype.kind == "f" or (value.dtype.kind in "iu" and value[0] > UNIX_TIMES[0]))


def are_records(data: Any) -> bool:
    """Whether it is a list with a dict for each row, and not one with a dict for each log."""
    if not _lists_dicts(data):
        return False
    return all(
        isinstance(value, str) or not isinstance(value, Iterable) for value in data[0].values()
    )


def _lists_dicts(data: Any) -> bool:
    return (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(isinstance(each, Mapping) for each in data)
    )


def _variables(data: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()] or [("c", data)]
    if are_records(data):
        data = {"": data}
    if isinstance(data, Mapping):
        # A field of a struct goes by its own name, if no other has it.
        fields = list(_fields(data, ""))
        counts = Counter(name for _, name, _ in fields)
        return [(home * (counts[name] > 1) + name, value) for home, name, value in fields]
    if hasattr(type(data), "collect"):  # a LazyFrame of polars
        data = data.collect()
    if hasattr(type(data), "column_names"):  # Arrow's `columns` are the arrays themselves
        return zip(data.column_names, data.columns, strict=True)
    if not hasattr(data, "columns"):
        raise InputError(
            "A log must be a path, a DataFrame, a dict of columns or a list of such logs, "
            f"not a {type(data).__name__}."
        )
    pairs = data.items() if hasattr(data, "items") else ((n, data[n]) for n in data.columns)
    return [(str(name), value) for name, value in pairs] + _index_columns(data)


def _index_columns(frame: Any) -> list[tuple[str, Any]]:
    """The levels of a pandas index, except the row numbers that every frame has."""
    columns = []
    for level, name in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        values = frame.index.get_level_values(level)
        if hasattr(values, "to_timestamp"):  # periods
            values = values.to_timestamp()
        if name is None and values.dtype.kind not in "iu":
            name = "time" if values.dtype.kind in "mMf" else "index"
        if name is not None and name not in frame.columns:
            columns.append((str(name), values))
    return columns


def _fields(struct: Mapping[Any, Any], home: str) -> Iterator[tuple[str, str, Any]]:
    for name, value in struct.items():
        if _lists_dicts(value):
            labels = dict.fromkeys(label for row in value for label in row)
            yield from ((home, str(each), [row.get(each) for row in value]) for each in labels)
        elif isinstance(value, Mapping):
            yield from _fields(value, f"{home}{name}.")
        else:
            yield home, str(name), value


def _columns(name: str, value: Any) -> list[tuple[str, Any]]:
    if isinstance(value, Opaque):
        return [(name, _OBJECT if value is MATLAB_OBJECT else value)]
    if getattr(getattr(value, "dtype", None), "tz", None):  # NumPy would make an object of each
        value = value.to_numpy("datetime64[ns]")
    if np.ma.isMaskedArray(value):
        value = _unmasked(value)
    try:
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value).squeeze()
    except ValueError:
        return [(name, Opaque("made of rows that differ in length", _SHAPE))]
    if array.ndim < 2:
        return [(name, array.ravel())]
    if array.ndim > 2 or min(array.shape) > MAX_DIMENSION:
        return [(name, Opaque(f"of shape {array.shape}", _SHAPE))]
    signals = array.T if len(array) >= array.shape[1] else array  # time runs the long way
    return [(f"{name}{i + 1}", column) for i, column in enumerate(signals)]


def _unmasked(array: Any) -> Array:
    """With a missing value in place of each masked one."""
    if array.dtype.kind in "mM":
        return array.filled(np.array("NaT", array.dtype))
    return array.astype(float if array.dtype.kind in "biuf" else object).filled(np.nan)


def _texts(array: Array) -> list[str]:
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    texts = (f"{each:.17e}" if isinstance(each, float) else str(each) for each in array.tolist())
    return ["" if text in ("nan", "None", "<NA>") else text for text in texts]


def _seconds(times: Array) -> Array:
    known = times[~np.isnat(times)]
    return (times - known[0]) / np.timedelta64(1, "s") if len(known) else np.empty(0)
