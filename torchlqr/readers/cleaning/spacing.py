"""Makes a log's rows evenly spaced: finds the step and the gaps, and resamples if it must."""

import numpy as np

from torchlqr.identification.regression import Regression, lagged
from torchlqr.linalg import Array
from torchlqr.readers.cleaning.order import NoClockError
from torchlqr.readers.cleaning.resampling import resampled
from torchlqr.readers.rows import Findings, Rows, thinned

JITTER = 0.2  # of a step: a stamp that is off by less counts as on time
MOSTLY = 0.8  # of the steps; with fewer on time, the stamps are not even ones with a few gaps
LONGEST_BRIDGE = 4.5  # steps; resampling spans no longer gap
FEW_GAPS = 0.04  # of the steps; a fit to outputs can use no short stretch, so more are bridged
MOST_GAPS = 0.55  # of the steps; beyond half, even confirmed gaps leave too little
BLOCK = 16  # steps, over which errors that add up grow fourfold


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

    steady = np.mean(np.abs(usual - step) < JITTER * step)
    confirmed = _signals_confirm(rows, steps) if steady < 1 - FEW_GAPS else None
    # Odd stamps on even rows; then truly uneven steps; and last, even steps with gaps.
    if (confirmed is False or (confirmed is None and steady < MOSTLY)) and _is_periodic(steps):
        return _with_unsteady_stamps(rows, steps, found)
    if confirmed is False:
        found.note(
            "has uneven time stamps, but its signals move as in even steps. Its rows are taken as "
            "evenly spaced."
        )
        gaps = steps > LONGEST_BRIDGE * np.nanmean(steps)
        return _split(rows, gaps, found), float(np.nanmean(steps[~gaps]))
    if steady < MOSTLY:
        least = float(np.quantile(usual[usual > 0], 0.2))
        multiples = np.maximum(np.round(usual / least), 1)
        if np.mean(np.abs(usual / least - multiples) < JITTER) < 0.9:
            return _from_uneven(rows, steps, float(np.median(usual[usual > 0])), found)
        step = least  # every step is a multiple of it, so rows were lost
    return _with_lost_rows(rows, steps, step, is_state, bool(confirmed), found)


def _with_lost_rows(
    rows: Rows, steps: Array, step: float, is_state: bool, confirmed: bool, found: Findings
) -> tuple[Rows, float]:
    """`confirmed` says that the signals show the gaps too."""
    gaps = _gaps(steps, step)
    step = _mean_step(rows.split(gaps), step)
    short = gaps & (steps < LONGEST_BRIDGE * step)
    few = max(FEW_GAPS * len(rows), 20)
    counted = found.count(rows.lines[gaps], "gap")
    if not is_state and short.sum() > few:
        inputs_moved = np.any(rows.u[short] != rows.u[np.roll(short, -1)], axis=1)
        if inputs_moved.sum() > few / 2:
            found.doubt(
                f"has {counted} in its time, too many to split it at, and what the inputs did in "
                "them is not known. Record again without losing rows."
            )
        return _from_uneven(rows, steps, step, found)
    if gaps.sum() > max(few, MOST_GAPS * len(rows) if confirmed else 0):
        found.doubt(
            f"has {counted} in its time, too many to be an accident. Record again at a steady "
            "rate; or, if only the stamps are uneven, set plant.time=false and give plant.dt."
        )
    return _split(rows, gaps, found), step


def _steps(rows: Rows) -> Array:
    """The time since the row before, or NaN at the start of a stretch."""
    steps = np.diff(rows.stamps, prepend=np.nan)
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


def _is_periodic(steps: Array) -> bool:
    """Whether even rows have coarse or late stamps: these repeat, or their errors do not add up."""
    steps = steps[np.isfinite(steps)]
    if np.mean(steps == 0) > 0.05:
        return True
    if len(steps) < 4 * BLOCK:
        return False
    sums = steps[: len(steps) // BLOCK * BLOCK].reshape(-1, BLOCK).sum(1)
    step = np.median(sums) / BLOCK
    block_error = np.quantile(np.abs(sums - BLOCK * step), 0.85)
    return bool(block_error < 2 * np.quantile(np.abs(steps - step), 0.9))


def _rough_step(steps: Array) -> float:
    """The median of the means of long pieces, each with several ticks of the clock."""
    pieces = np.array_split(steps, np.clip(np.count_nonzero(steps) // 8, 1, 64))
    return float(np.median([piece.mean() for piece in pieces]) or np.abs(steps).mean())


def _with_unsteady_stamps(rows: Rows, steps: Array, found: Findings) -> tuple[Rows, float]:
    step = _rough_step(steps[np.isfinite(steps)])
    slack = 1.0 if np.mean(steps < step / 10) > 0.05 else 0.6  # bunched stamps say less
    for _ in range(3):  # the step and the gaps depend on each other
        gaps = _gaps(steps, step, slack) & (steps > step)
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
    ticks = np.flatnonzero(_steps(rows) > roughly / 2)
    unbroken = np.diff(np.cumsum(rows.first)[ticks]) == 0
    if not unbroken.any():
        if (_steps(rows) == 0).any():
            raise NoClockError("hardly moves")
        return roughly
    return float(np.diff(rows.stamps[ticks])[unbroken].sum() / np.diff(ticks)[unbroken].sum())


def _split(rows: Rows, gaps: Array, found: Findings) -> Rows:
    if gaps.any():
        found.note(f"has {found.count(rows.lines[gaps], 'gap')} in its time. It is split there.")
    return rows.split(gaps)


def _from_uneven(rows: Rows, steps: Array, step: float, found: Findings) -> tuple[Rows, float]:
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


def _signals_confirm(rows: Rows, steps: Array) -> bool | None:
    """Whether the plant moves otherwise in the odd steps, or None if the log cannot tell.

    It does not where the stamps are those of a receiver, or of a simulation's wall clock.
    """
    t = thinned(np.flatnonzero(~rows.first[1:] & ~rows.first[:-1]) + 1, 5000)
    if len(t) < 30 * rows.signals.shape[1]:
        return None
    offset = np.abs(steps[t] - np.quantile(steps[t], 0.5, method="lower"))
    regular = offset <= np.quantile(offset, 1 / 3)
    odd = ~regular & (offset > JITTER * _rough_step(steps[t]))
    if odd.sum() < 20:
        return None
    # An ARX model of the regular steps, tried on the odd ones.
    X = lagged(rows.signals, t, (1, 2))
    moves = rows.y[t] - rows.y[t - 1]
    errors = np.abs(moves - X @ Regression.of(X[regular], moves[regular]).coefficients.T)
    regular_error, odd_error = np.median(errors[regular], axis=0), np.median(errors[odd], axis=0)
    move = np.median(np.abs(moves), axis=0)
    if (odd_error > 2 * regular_error + 0.01 * move).any():
        return True
    return False if (odd_error < 0.05 * move).any() else None
