"""Makes a log's rows evenly spaced: finds the step and the gaps, and resamples if it must."""

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.order import NoClockError
from torchlqr.readers.resampling import resampled
from torchlqr.readers.rows import Findings, Rows, thinned

JITTER = 0.2  # of a step
LONGEST_BRIDGE = 4.5  # steps; resampling spans no longer gap
MANY_GAPS = {True: 1 / 3, False: 0.04}  # of the steps, for states and for mere outputs


def evenly_spaced(rows: Rows, is_state: bool, found: Findings) -> tuple[Rows, float]:
    """The rows, and their step in the unit of their stamps."""
    rows = _without_repeats(rows, found)
    steps = _steps(rows)
    usual = thinned(steps[np.isfinite(steps)])
    if not (usual > 0).any():
        raise NoClockError("stands still")
    step = float(np.median(usual))
    if not (np.abs(steps - step) > JITTER * step).any():
        return rows, float(np.nanmean(steps))

    if np.mean(np.abs(usual - step) < JITTER * step) < 0.8:
        if _keeps_a_beat(steps):
            return _on_the_beat(rows, steps, found)
        step = float(np.quantile(usual, 0.2))
        multiples = usual / max(step, 1e-300)
        if np.mean(np.abs(multiples - np.maximum(multiples.round(), 1)) < JITTER) < 0.9:
            return _from_uneven(rows, steps, float(np.median(usual)), found)

    gaps = _gaps(steps, step)
    step = _mean_step(rows.split(gaps), step)
    if gaps.sum() > max(MANY_GAPS[is_state] * len(rows), 5):
        _check_that_steps_matter(rows, steps)
        found.doubt(
            f"has {found.count(rows.lines[gaps], 'gap')} in its time, too many to be an accident. "
            "Record again without losing rows. If only the stamps are uneven, set plant.time=false."
        )
        if not is_state:  # a fit to outputs can use no short stretch
            return _from_uneven(rows, steps, step, found)
    return _split(rows, gaps, found), step


def _steps(rows: Rows) -> Array:
    """The time since the row before, or NaN at the start of a stretch."""
    assert rows.time is not None
    steps = np.diff(rows.time, prepend=np.nan)
    steps[rows.first] = np.nan
    return steps


def _without_repeats(rows: Rows, found: Findings) -> Rows:
    """Under a coarse clock rows may be alike by chance, but then others share a stamp too."""
    repeats = _steps(rows) == 0
    index = np.flatnonzero(repeats)
    if not len(index) or (rows.signals[index] != rows.signals[index - 1]).any():
        return rows
    found.note(f"has {found.count(rows.lines[index], 'repeated row')}, left out.")
    return rows.take(~repeats)


def _keeps_a_beat(steps: Array) -> bool:
    """Whether even rows have coarse or late stamps: these bunch, or their errors do not add up."""
    steps = steps[np.isfinite(steps)]
    if np.mean(steps == 0) > 0.05 or np.mean(steps < 0.1 * _rough_step(steps)) > 0.3:
        return True
    if len(steps) < 64:
        return False
    sums = steps[: len(steps) // 16 * 16].reshape(-1, 16).sum(1)
    step = np.median(sums) / 16
    return bool(np.quantile(abs(sums - 16 * step), 0.7) < 2 * np.quantile(abs(steps - step), 0.8))


def _rough_step(steps: Array) -> float:
    """The median of the means of long pieces, each with several ticks of the clock."""
    pieces = np.array_split(steps, np.clip(np.count_nonzero(steps) // 8, 1, 64))
    return float(np.median([piece.mean() for piece in pieces]))


def _on_the_beat(rows: Rows, steps: Array, found: Findings) -> tuple[Rows, float]:
    step = _rough_step(steps[np.isfinite(steps)])
    for _ in range(3):
        gaps = _gaps(steps, step, slack=1.0) & (steps > step)
        step = _mean_step(rows.split(gaps), step)
    found.note("has coarse or unsteady time stamps. Its rows are taken as evenly spaced.")
    return _split(rows, gaps, found), step


def _gaps(steps: Array, step: float, slack: float = 0.5) -> Array:
    """Steps that are too long or too short, and that those beside them do not make up for."""
    excess = np.nan_to_num(steps / step - 1)
    run = np.cumsum(np.diff(excess > 0, prepend=False))  # of long steps, or of short ones
    totals = np.pad(np.abs(np.bincount(run, excess)), 1)
    left = totals[1:-1] - totals[:-2] - totals[2:]
    return (np.abs(excess) > 0.45) & (left[run] > slack)


def _mean_step(rows: Rows, roughly: float) -> float:
    """Measured between rows at which the clock has just moved on."""
    assert rows.time is not None
    ticks = np.flatnonzero(_steps(rows) > roughly / 2)
    unbroken = np.diff(np.cumsum(rows.first)[ticks]) == 0
    if not unbroken.any():
        if (_steps(rows) == 0).any():
            raise NoClockError("hardly moves")
        return roughly
    return float(np.diff(rows.time[ticks])[unbroken].sum() / np.diff(ticks)[unbroken].sum())


def _split(rows: Rows, gaps: Array, found: Findings) -> Rows:
    if gaps.any():
        found.note(f"has {found.count(rows.lines[gaps], 'gap')} in its time. It is split there.")
    return rows.split(gaps)


def _from_uneven(rows: Rows, steps: Array, step: float, found: Findings) -> tuple[Rows, float]:
    _check_that_steps_matter(rows, steps)
    gaps = steps > LONGEST_BRIDGE * step
    low, high = np.nanquantile(steps[~gaps] / step, [0.05, 0.95])
    found.note(
        f"has uneven steps, mostly {low:.2g} to {high:.2g} times the usual one. It was resampled, "
        "with inputs held and measurements interpolated."
    )
    if rows.cost is not None:
        found.doubt(
            "was resampled, so its cost column fits the rows only roughly. Remove that column, and "
            "give plant.Q and plant.R."
        )
    return resampled(_split(rows, gaps, found), step), step


def _check_that_steps_matter(rows: Rows, steps: Array) -> None:
    """A plant moves further in a longer step. A simulation stamped by the wall clock does not."""
    short = steps < LONGEST_BRIDGE * np.nanmedian(steps)
    t = thinned(np.flatnonzero(short[1:] & short[:-1]) + 1, 5000)
    before = np.hstack([rows.signals[t - 1], rows.signals[t - 2]])
    if len(t) < 10 * before.shape[1]:
        return
    before, moves = before - before.mean(0), rows.y[t] - rows.y[t - 1]
    before, moves = before / (before.std(0) + 1e-300), moves - moves.mean(0)
    expected = before @ np.linalg.lstsq(before, moves)[0]
    unexplained = ((moves - expected) ** 2).sum(0)
    # If the steps were real, they alone would leave this much unexplained.
    if (unexplained < 0.25 * np.var(steps[t]) / np.mean(steps[t] ** 2) * (moves**2).sum(0)).any():
        raise NoClockError("is uneven, while the signals move as in even steps")
