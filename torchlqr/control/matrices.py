"""Reads one matrix in the forms that people write it, and checks its shape."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from torchlqr.errors import InputError
from torchlqr.linalg import Array, least_scaled_eigenvalue

MAX_DIMENSION = 2000  # states, or inputs
MAX_ENTRY = 1e100
ASYMMETRY = 1e-3  # relative; leaves room for a matrix that was printed with four digits
ROUNDING = 1e-9

_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"


def as_array(name: str, value: Any) -> Array:
    """A scalar, vector or matrix of finite float64 numbers, as a new array."""
    if scipy.sparse.issparse(value):
        _check_size(name, value.shape)
        value = value.toarray()
    elif hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if not isinstance(value, np.ndarray) or value.dtype.kind in "OU":
        value = _numbers(name, value.tolist() if isinstance(value, np.ndarray) else value, 0)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Check for a lost entry.") from None
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{name} holds complex numbers. Give a real state-space realisation.")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, but it holds {array.dtype}.")
    if array.ndim > 2 or array.size == 0:
        raise InputError(f"{name} must be a matrix with entries, but its shape is {array.shape}.")
    _check_size(name, array.shape)
    array = np.array(array, dtype=np.float64, order="C")
    for place in np.argwhere(~(np.abs(np.atleast_2d(array)) <= MAX_ENTRY))[:1]:
        raise InputError(
            f"{name} holds {np.atleast_2d(array)[tuple(place)]} in row {place[0] + 1}, column "
            f"{place[1] + 1}. Every entry must be finite, not NaN, and below {MAX_ENTRY:g}."
        )
    return array


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_DIMENSION:
        raise InputError(
            f"{name} is {shape_text(shape)}, beyond the limit of {MAX_DIMENSION} states or inputs. "
            "Reduce the model first."
        )


def _numbers(name: str, value: Any, depth: int) -> Any:
    """Nested lists of numbers, from nested lists of numbers and text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        if depth == 2:
            raise InputError(f"{name} is nested too deeply. Write a matrix as a list of rows.")
        _check_size(name, (len(value),))
        return [_numbers(name, entry, depth + 1) for entry in value]
    if isinstance(value, str):
        return _parse(name, value)
    if isinstance(value, complex | float):
        return value
    try:
        if not isinstance(value, bool):
            return float(value)
    except OverflowError:
        return np.inf
    except (TypeError, ValueError):
        pass
    found = "an empty entry" if value is None else f"a {type(value).__name__}"
    raise InputError(f"{name} must hold numbers, but it holds {found}.")


def _parse(name: str, text: str) -> Any:
    """A number, or a matrix written as `[1 2; 3 4]`, `[1 3; 2 4]'` or `[[1, 2], [3, 4]]`."""
    plain = text.replace("\N{MINUS SIGN}", "-").strip().rstrip("; ")
    plain, transposed = re.subn(r"\] ?\.?'$", "]", plain)
    if re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?", plain, re.IGNORECASE):
        raise InputError(
            f"{name} holds '{plain}', which could be one number or two. Write decimals with a "
            "point, and put a space between entries."
        )
    lines = re.split(r"[;\n\]]", re.sub(r"\.\.\.[ \t]*\r?\n", " ", plain))
    rows = [row for line in lines if (row := re.sub(r"[\[,]", " ", line).split())]
    for word in (word for row in rows for word in row):
        if re.fullmatch(rf"({_NUMBER}){{1,2}}[ij]", word[:60], re.IGNORECASE):
            raise InputError(f"{name} holds complex numbers. Give a real state-space realisation.")
        if len(word) > 400 or not re.fullmatch(_NUMBER, word, re.IGNORECASE):
            raise InputError(
                f"{name} holds '{word[:40]}', which is not a number. Write a matrix as "
                "[[1, 2], [3, 4]] or [1 2; 3 4]; expressions are not evaluated."
            )
    numbers = [[float(word) for word in row] for row in rows]
    if transposed and len(set(map(len, numbers))) == 1:
        numbers = np.transpose(numbers).tolist()
    if len(numbers) == 1:
        return numbers[0] if len(numbers[0]) > 1 else numbers[0][0]
    return numbers


def shape_text(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape)) if len(shape) > 1 else f"1x{shape[0] if shape else 1}"


class ShapeError(InputError):
    """A matrix does not fit the others. A file reader adds what else the file holds."""

    def __init__(self, name: str, array: Array, wanted: str) -> None:
        super().__init__(f"{name} has shape {shape_text(array.shape)}, but it must be {wanted}.")
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:  # so that it can cross between processes
        return InputError, self.args


def as_block(name: str, value: Any, rows: int, columns: int, meaning: str) -> Array:
    """A rows x columns matrix. A vector may lie either way, and the scalar 0 fits any shape."""
    array = as_array(name, value)
    if array.size == 1 and not array.any():
        return np.zeros((rows, columns))
    if 1 in (rows, columns) and array.size == rows * columns == max(array.shape, default=1):
        return array.reshape(rows, columns)
    if array.shape != (rows, columns):
        raise ShapeError(name, array, f"{rows}x{columns} ({meaning})")
    return array


def as_weight(name: str, value: Any, size: int, per: str, *, definite: bool = False) -> Array:
    """A symmetric positive semidefinite matrix, from a matrix, a diagonal or a scalar."""
    array = as_array(name, value)
    if array.size == 1 or array.size == size == max(array.shape):
        array = np.eye(size) * array.ravel()
    if array.shape != (size, size):
        wanted = f"{size}x{size} (a row for each {per}), a diagonal of {size} or a scalar"
        raise ShapeError(name, array, wanted)
    scale = np.sqrt(np.abs(np.outer(array.diagonal(), array.diagonal())))
    excess = np.abs(array - array.T) - ASYMMETRY * scale - 1e-14 * np.abs(array).max()
    for i, j in np.argwhere(excess > 0)[:1]:
        raise InputError(
            f"{name} must be symmetric, but entry ({i + 1}, {j + 1}) is {array[i, j]:g} and entry "
            f"({j + 1}, {i + 1}) is {array[j, i]:g}. Make them equal."
        )
    array = (array + array.T) / 2
    if least_scaled_eigenvalue(array) < (1e-12 if definite else -ROUNDING):
        kind, rule = ("definite", "above zero") if definite else ("semidefinite", "zero or more")
        raise InputError(
            f"{name} must be positive {kind}, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(array)[0]:.3g}. Choose it with every eigenvalue {rule}."
        )
    return array


def has_weights(given: Mapping[str, Any]) -> bool:
    return any(given.get(key) is not None for key in "QRN")


def cost_matrix(given: Mapping[str, Any], n: int, m: int) -> Array:
    """W = [[Q, N], [N', R]], so that the cost is [x; u]' W [x; u]. The defaults are I, I, 0."""
    Q, R, N = (given.get(key) for key in "QRN")
    Q = as_weight("Q", 1.0 if Q is None else Q, n, "state")
    R = as_weight("R", 1.0 if R is None else R, m, "input", definite=True)
    N = as_block("N", 0.0 if N is None else N, n, m, "states by inputs")
    W = np.block([[Q, N], [N.T, R]])
    if least_scaled_eigenvalue(W) < -ROUNDING:
        raise InputError(
            "With this cross term N the cost can be negative. Reduce N until [[Q, N], [N', R]] is "
            "positive semidefinite."
        )
    return W


def as_gain(value: Any, n: int, m: int) -> Array:
    """A starting gain, (m, n). A scalar stands for that multiple of a square identity."""
    array = as_array("K0", value)
    if array.size == 1 and n == m:
        return array.item() * np.eye(n)
    return as_block("K0", array, m, n, "inputs by states")
