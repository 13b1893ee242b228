"""Brings signals to common times: measurements are interpolated, and inputs are held."""

from dataclasses import replace

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings, Rows, thinned


def resampled(rows: Rows, step: float) -> Rows:
    """Each stretch at even steps from its first row."""
    pieces = []
    for stretch in rows.stretches():
        time = np.maximum.accumulate(rows.stamps[stretch] - rows.stamps[stretch.start])
        grid = step * np.arange(int(time[-1] / step + 1e-6) + 1)
        columns = [np.interp(grid, time, y) for y in rows.y[stretch].T]
        columns += [_held(grid, time, u) for u in _inputs_and_cost(rows, stretch)]
        source = stretch.start + np.searchsorted(time, grid + 1e-6 * step, "right") - 1
        pieces.append((source, np.column_stack(columns)))
    return _joined(rows, pieces)


def _inputs_and_cost(rows: Rows, stretch: slice) -> list[Array]:
    return [*rows.u[stretch].T, *([] if rows.cost is None else [rows.cost[stretch]])]


def _joined(rows: Rows, pieces: list[tuple[Array, Array]]) -> Rows:
    """New rows, from pieces that hold their source rows and their signals and cost."""
    source, values = (np.concatenate(each) for each in zip(*pieces, strict=True))
    width = rows.signals.shape[1]
    cost = None if rows.cost is None else values[:, width]
    return replace(rows.take(source), signals=values[:, :width], cost=cost)


def _held(grid: Array, time: Array, values: Array) -> Array:
    """The mean, over each step of the grid, of a signal that keeps its value until the next."""
    at = np.searchsorted(time, grid, "right") - 1
    result = np.where(at >= 0, values[at], np.nan)
    changes = np.flatnonzero(np.searchsorted(time, grid[1:]) - 1 > at[:-1])
    known = np.nan_to_num(values)
    integral = np.r_[0, np.cumsum(known[:-1] * np.diff(time))]
    area = integral[at] + known[at] * (grid - time[at])
    means = np.diff(area)[changes] / np.diff(grid)[changes]
    result[changes] = np.where(np.isnan(result[changes]), np.nan, means)
    return result


def is_scattered(rows: Rows) -> bool:
    """Whether the signals stand on separate rows, so that few whole rows follow each other."""
    present: Array = np.isfinite(rows.signals)
    if present.all():
        return False
    present = present[present.any(1)]
    whole = np.all(present, axis=1)
    return bool(present.any(0).all() and (whole[1:] & whole[:-1]).sum() < (len(whole) - 2) / 8)


def gathered(rows: Rows, found: Findings) -> Rows:
    """A row for each sample of the slowest measurement, with the other signals at that time."""
    if rows.time is None:
        return _gathered_by_turn(rows, found)
    leader = np.isfinite(rows.y).sum(0).argmin()
    pieces = []
    for stretch in rows.stretches():
        time = rows.stamps[stretch] - rows.stamps[stretch.start]
        source = np.flatnonzero(np.isfinite(rows.y[stretch, leader]))
        source = source[np.argsort(time[source], kind="stable")]
        columns = [*rows.y[stretch].T, *_inputs_and_cost(rows, stretch)]
        if len(source) > 1:
            values = [_at(time[source], time, each, i >= rows.p) for i, each in enumerate(columns)]
            pieces.append((stretch.start + source, np.column_stack(values)))
    found.note(
        "has its signals on separate rows. They were brought to the times of the slowest "
        "measurement, with inputs held and measurements interpolated."
    )
    return _joined(rows, pieces) if pieces else rows


def _at(grid: Array, time: Array, values: Array, is_input: bool) -> Array:
    """One signal on the grid, and NaN where a sample of it was lost."""
    index = np.flatnonzero(np.isfinite(values))
    index = index[np.argsort(time[index], kind="stable")]
    if not len(index):
        return np.full(len(grid), np.nan)
    lead = 0.25 if is_input else 0.5  # an input follows its measurement, as a rule
    time, values = _snapped(grid, time[index], lead), values[index]
    steps = np.diff(time, append=np.inf)
    step = np.median(thinned(steps))
    steady = len(time) > 10 and np.mean(np.abs(steps[:-1] - step) < step / 2) > 0.8
    at = np.searchsorted(time, grid, "right") - 1
    if is_input:  # one that is written only when it changes has no step to miss
        lost = steady & (grid - time[at] > 0.99 * step) & (steps[at] > 1.5 * step)
        return np.where(lost, np.nan, _held(grid, time, values))
    lost = (grid != time[at]) & (steps[at] > (1.5 if steady else 4.5) * step)
    return np.where(lost, np.nan, np.interp(grid, time, values, np.nan, np.nan))


def _snapped(grid: Array, time: Array, lead: float) -> Array:
    """The stamps of a signal that is written in the same cycle as the grid, moved onto the grid.

    A cycle begins `lead` steps before its point of the grid.
    """
    step = np.median(thinned(np.diff(grid)))
    cycle = np.maximum(np.searchsorted(grid - lead * step, time, "right") - 1, 0)
    lags = time - grid[cycle]
    near = np.abs(lags - np.median(lags)) < step / 4
    if near.mean() < 0.8:
        return time
    return np.maximum.accumulate(np.where(near, grid[cycle], time))


def _gathered_by_turn(rows: Rows, found: Findings) -> Rows:
    """Without a time, a step ends with its inputs."""
    rows = rows.take(np.any(np.isfinite(rows.signals), axis=1))
    present: Array = np.isfinite(rows.signals)
    begins = present[:, : rows.p].any(1) & np.roll(present[:, rows.p :].any(1), 1)
    starts = np.flatnonzero(begins | rows.first)
    once = np.add.reduceat(present, starts, dtype=int) == 1
    signals = np.where(once, np.fmax.reduceat(rows.signals, starts), np.nan)
    cost = None if rows.cost is None else np.fmax.reduceat(rows.cost, starts)
    found.note(
        "has its signals on separate rows, and no time. Each input was put with the measurements "
        "above it."
    )
    return replace(rows.take(starts), signals=signals, cost=cost)
