"""Unwraps angles, and notices columns that wrap round without having been named."""

import re

import numpy as np

from torchlqr.errors import argument
from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings, Rows, thinned

_TURNS = {2 * np.pi: r"rad(ians?)?", 360.0: r"deg(rees?)?|°"}


def unwrap(rows: Rows, column: int, name: str, found: Findings) -> float:
    """Unwraps a measurement in place. Returns its period, or 0 if the log does not show it."""
    index = np.flatnonzero(np.isfinite(rows.y[:, column]))
    angle = rows.y[index, column]
    period = _period(angle, _wraps(angle, 0.5))
    if not period:
        for turn, unit in _TURNS.items():
            if re.search(rf"(?<![a-z])({unit})\W*$", name, re.IGNORECASE):
                return turn
        found.note(f"shows no wrap in {name}, so its period is not known and it is left as it is.")
        return 0.0
    # Every run starts within half a turn of where the angle mostly is.
    centre = np.angle(np.exp(2j * np.pi * thinned(angle) / period).sum()) / (2 * np.pi)
    centre = (centre + 0.25) % 1 - 0.25
    starts = np.diff(np.cumsum(rows.first)[index], prepend=0) > 0
    wraps = np.round(np.diff(angle, prepend=angle[0]) / period) * ~starts
    turns = np.cumsum(wraps)
    turns += (np.round(angle / period - centre) - turns)[starts][np.cumsum(starts) - 1]
    rows.y[index, column] = angle - period * turns
    if wraps.any():
        counted = found.count(rows.lines[index[wraps != 0]], "wrap")
        found.note(f"has {counted} in {name}, unwrapped with the period {period:.6g}.")
    return period


def seems_to_wrap(rows: Rows, column: int, name: str, found: Findings) -> bool:
    """Whether a smooth measurement leaps by a whole turn, across all of its range."""
    values = rows.y[:, column]
    sample = thinned(values)
    span = np.ptp(np.quantile(sample, [0.002, 0.998]))
    counts = span > 200 and (sample == sample.round()).all() and len(np.unique(sample)) > 20
    if not (counts or any(0.75 < span / turn < 1.001 for turn in _TURNS)):
        return False
    wraps = _wraps(values, 0.75)
    wraps = wraps[~rows.first[wraps + 1]]
    period = _period(values, wraps)
    if not period or len(wraps) > len(values) / 4 or not (counts or period in _TURNS):
        return False
    steps = np.abs((np.diff(values) + period / 2) % period - period / 2)
    ordinary = np.quantile(thinned(np.delete(steps, wraps)), 0.99)
    if ordinary > period / 3 or np.median(steps[wraps]) > 2 * ordinary:
        return False
    found.doubt(
        f"has {found.count(rows.lines[wraps + 1], 'leap')} of {period:.4g} in {name}, as if it "
        f"wraps round. Set {argument('plant.angles', name)} if it is an angle."
    )
    return True


def _wraps(values: Array, share: float) -> Array:
    """The rows after which the values leap by over `share` of their range, glitches apart."""
    if len(values) < 3:
        return np.empty(0, int)
    low, high = np.quantile(thinned(values), [0.002, 0.998])
    leaps = np.abs(np.diff(values))
    wraps = np.flatnonzero(leaps > share * (high - low))
    whole_turn = np.any([np.abs(leaps[wraps] / turn - 1) < 0.03 for turn in _TURNS], axis=0)
    return wraps[(leaps[wraps] < 1.2 * (high - low)) | whole_turn]


def _period(values: Array, wraps: Array) -> float:
    """The round number nearest to the leaps, after the motion beside them is taken off; or 0."""
    if not len(wraps):
        return 0.0
    steps = np.diff(values)
    leaps = steps[wraps]
    beside = steps[np.clip(wraps[:, None] + [-1, 1], 0, len(steps) - 1)]
    beside[np.abs(beside) > np.abs(leaps[:, None]) * 0.9] = 0
    sizes = np.abs(leaps - beside.mean(1))
    size = float(np.median(sizes))
    low, high = np.quantile(thinned(values), [0.002, 0.998])
    if size < 0.9 * (high - low):
        return 0.0
    for turn in _TURNS:
        if abs(size / turn - 1) < 0.05 and high - low < 1.001 * turn:
            return turn
    if np.median(np.abs(sizes - size)) > 0.03 * size or np.median(np.abs(steps)) > size / 2.5:
        return 0.0
    error = 3 * np.median(np.abs(thinned(np.diff(steps)))) / np.sqrt(len(wraps)) + 1e-4 * size
    choices = [2.0 ** round(np.log2(size)), np.pi, *(float(f"{size:.{i}g}") for i in (2, 3, 4))]
    fitting = [each for each in choices if each >= high - low and abs(each - size) <= error]
    return fitting[0] if fitting else size
