"""Unwraps angles, and notices columns that wrap round without having been named."""

import re

import numpy as np

from torchlqr.errors import argument
from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings, Rows, thinned

_TURNS = {2 * np.pi: r"rad(ians?)?", 360.0: r"deg(rees?)?|°"}
LEAST_COUNTS = 200  # of an encoder in one turn


def unwrap(rows: Rows, column: int, name: str, found: Findings) -> float:
    """Unwraps a measurement in place. Returns its period, or 0 if the log does not show it."""
    index = np.flatnonzero(np.isfinite(rows.y[:, column]))
    angle = rows.y[index, column]
    period = _period(angle, _wraps(angle, 0.5))
    if not period:
        for turn, unit in _TURNS.items():
            if re.search(rf"(?<![a-z])({unit})\W*$", name, re.IGNORECASE):
                return turn
        found.note(
            f"shows no wrap in {name}, so its period is not known. If it is in radians or "
            "degrees, end its name with (rad) or (deg)."
        )
        return 0.0
    # Every stretch starts within half a turn of the circular mean, taken from -1/4 to 3/4 turn.
    centre = np.angle(np.exp(2j * np.pi * thinned(angle) / period).sum()) / (2 * np.pi)
    centre = (centre + 0.25) % 1 - 0.25
    starts = np.diff(np.cumsum(rows.first)[index], prepend=0) > 0
    wraps = np.round(np.diff(angle, prepend=angle[0]) / period) * ~starts
    turns = np.cumsum(wraps)
    offsets = (np.round(angle / period - centre) - turns)[starts]
    rows.y[index, column] = angle - period * (turns + offsets[np.cumsum(starts) - 1])
    if wraps.any():
        counted = found.count(rows.lines[index[wraps != 0]], "wrap")
        found.note(f"has {counted} in {name}, unwrapped with the period {period:.6g}.")
    return period


def seems_to_wrap(rows: Rows, column: int, name: str, found: Findings) -> bool:
    """Whether a smooth measurement jumps by a whole turn, across all of its range."""
    values = rows.y[:, column]
    sample, span = thinned(values), _span(values)
    counts = span > LEAST_COUNTS and (sample == sample.round()).all() and len(set(sample)) > 20
    if not (counts or any(0.75 < span / turn < 1.001 for turn in _TURNS)):
        return False
    wraps = _wraps(values, 0.75)
    wraps = wraps[~rows.first[wraps + 1]]
    period = _period(values, wraps)
    if not period or not (counts or period in _TURNS):
        return False
    # Taken the short way round, the steps are small, and no larger at the wraps than elsewhere.
    steps = np.abs((np.diff(values) + period / 2) % period - period / 2)
    ordinary = (
        np.quantile(thinned(np.delete(steps, wraps)), 0.99) if len(wraps) < len(steps) else np.inf
    )
    if ordinary > period / 3 or np.median(steps[wraps]) > 2 * ordinary:
        return False
    found.doubt(
        f"has {found.count(rows.lines[wraps + 1], 'jump')} of {period:.4g} in {name}, as if it "
        f"wraps round. Set {argument('plant.angles', name)} if it is an angle."
    )
    return True


def _span(values: Array) -> float:
    """The range, without a few glitches."""
    return float(np.ptp(np.quantile(thinned(values), [0.002, 0.998])))


def _wraps(values: Array, share: float) -> Array:
    """The rows after which the values jump by over `share` of their range, but not far beyond."""
    if len(values) < 3:
        return np.empty(0, int)
    jumps, span = np.abs(np.diff(values)), _span(values)
    return np.flatnonzero((share * span < jumps) & (jumps < 1.2 * span))


def _period(values: Array, wraps: Array) -> float:
    """The round number nearest to the jumps, after the motion beside them is taken off; or 0."""
    if not len(wraps):
        return 0.0
    steps, span = np.diff(values), _span(values)
    jumps = steps[wraps]
    beside = steps[np.clip(wraps[:, None] + [-1, 1], 0, len(steps) - 1)]
    beside[np.abs(beside) > np.abs(jumps[:, None]) * 0.9] = 0  # these are wraps too
    size = float(np.median(np.abs(jumps - beside.mean(1))))
    if size < 0.9 * span:
        return 0.0
    for turn in _TURNS:
        if abs(size / turn - 1) < 0.05 and span < 1.001 * turn:
            return turn
    # Each size is off by about the change from one step to the next.
    error = 3 * np.median(np.abs(thinned(np.diff(steps)))) / np.sqrt(len(wraps)) + 1e-4 * size
    choices = [2.0 ** round(np.log2(size)), np.pi, *(float(f"{size:.{i}g}") for i in (2, 3, 4))]
    return next((each for each in choices if each >= span and abs(each - size) <= error), size)
