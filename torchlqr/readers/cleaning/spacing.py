"""Makes a log's rows evenly spaced: finds the step and the gaps, and resamples if it must."""

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.cleaning.order import NoClockError
from torchlqr.readers.cleaning.resampling import resampled
from torchlqr.readers.rows import Findings, Rows, thinned

JITTER = 0.2  # of a step
LONGEST_BRIDGE = 4.5  # steps; resampling spans no longer gap
FEW_GAPS = 0.04  # of the steps; a fit to outputs can use no short stretch, so more are bridged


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
    real = _are_real(rows, steps) if steady < 1 - FEW_GAPS else None
    # Odd stamps on even rows; then truly uneven steps; and last, even steps with gaps.
    if (real is False or (real is None and steady < 0.8)) and _keeps_a_beat(steps):
        return _on_the_beat(rows, steps, found)
    if real is False:
        found.note(
            "has uneven time stamps, but its signals move as in even steps. Its rows are taken as "
            "evenly spaced."
        )
        gaps = steps > LONGEST_BRIDGE * np.nanmean(steps)
        return _split(rows, gaps, found), float(np.nanmean(steps[~gaps]))
    if steady < 0.8:
        least = float(np.quantile(usual[usual > 0], 0.2))
        if np.mean(np.abs(usual / least - np.maximum(np.round(usual / least), 1)) < JITTER) < 0.9:
            return _from_uneven(rows, steps, float(np.median(usual[usual > 0])), found)
        step = least  # every step is a multiple of it, so rows were lost
    return _with_lost_rows(rows, steps, step, is_state, bool(real), found)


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
        if np.any(rows.u[short] != rows.u[np.roll(short, -1)], axis=1).sum() > few / 2:
            found.doubt(
                f"has {counted} in its time, too many to split it at, and what the inputs did in "
                "them is not known. Record again without losing rows."
            )
        return _from_uneven(rows, steps, step, found)
    if gaps.sum() > max(few, 0.55 * len(rows) if confirmed else 0):
        found.doubt(
            f"has {counted} in its time, too many to be an accident. Record again at a steady "
            "rate; or, if only the stamps are uneven, set plant.time=false and give plant.dt."
        )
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
    if np.mean(steps == 0) > 0.05:
        return True
    if len(steps) < 64:
        return False
    sums = steps[: len(steps) // 16 * 16].reshape(-1, 16).sum(1)
    step = np.median(sums) / 16
    return bool(np.quantile(abs(sums - 16 * step), 0.85) < 2 * np.quantile(abs(steps - step), 0.9))


def _rough_step(steps: Array) -> float:
    """The median of the means of long pieces, each with several ticks of the clock."""
    pieces = np.array_split(steps, np.clip(np.count_nonzero(steps) // 8, 1, 64))
    return float(np.median([piece.mean() for piece in pieces]) or np.abs(steps).mean())


def _on_the_beat(rows: Rows, steps: Array, found: Findings) -> tuple[Rows, float]:
    step = _rough_step(steps[np.isfinite(steps)])
    slack = 1.0 if np.mean(steps < step / 10) > 0.05 else 0.6  # bunched stamps say less
    for _ in range(3):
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


def _are_real(rows: Rows, steps: Array) -> bool | None:
    """Whether the plant moves otherwise in the odd steps, or None if the log cannot tell.

    It does not where the stamps are those of a receiver, or of a simulation's wall clock.
    """
    t = thinned(np.flatnonzero(~rows.first[1:] & ~rows.first[:-1]) + 1, 5000)
    if len(t) < 30 * rows.signals.shape[1]:
        return None
    oddity = np.abs(steps[t] - np.quantile(steps[t], 0.5, method="lower"))
    plain = oddity <= np.quantile(oddity, 1 / 3)
    odd = ~plain & (oddity > JITTER * _rough_step(steps[t]))
    if odd.sum() < 20:
        return None
    terms = np.hstack([rows.signals[t - 1], rows.signals[t - 2]])
    terms = np.column_stack([np.ones(len(t)), (terms - terms.mean(0)) / (terms.std(0) + 1e-300)])
    moves = rows.y[t] - rows.y[t - 1]
    errors = moves - terms @ np.linalg.lstsq(terms[plain], moves[plain])[0]
    usual, there, size = (
        np.median(abs(each), axis=0) for each in (errors[plain], errors[odd], moves)
    )
    if (there > 2 * usual + 0.01 * size).any():
        return True
    return False if (there < 0.05 * size).any() else None
