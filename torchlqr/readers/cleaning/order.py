"""Puts a log's rows in the order of their time stamps, and splits them where time restarts."""

from dataclasses import replace

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings, Rows, thinned

MOSTLY = 0.65  # of the steps must go one way


class NoClockError(Exception):
    """A time column does not tell the time. The argument says how, as in "is constant"."""


def in_order(rows: Rows, scattered: bool, found: Findings) -> Rows:
    """Oldest first, with a stamp on every row that holds anything."""
    if len(rows) > 1 and (rows.stamps[1:] > rows.stamps[:-1]).all():
        return rows
    measured = np.isfinite(rows.y[:, 0])
    stamped = measured & np.isfinite(rows.stamps)
    if stamped.sum() < max(0.8 * measured.sum(), 2):
        raise NoClockError("holds too few times")
    time = rows.stamps[stamped]
    steps = np.diff(time)[np.diff(np.cumsum(rows.first)[stamped]) == 0]
    forward, backward = (steps > 0).sum(), (steps < 0).sum()
    if not forward + backward:
        raise NoClockError("stands still")
    if backward > MOSTLY * (forward + backward):
        found.note("has its newest row first. The rows were turned round.")
        return in_order(rows.take(np.arange(len(rows))[::-1]), scattered, found)
    shuffled = forward < MOSTLY * (forward + backward)
    if backward and not scattered:
        rows = rows if shuffled else _without_lone_stamps(rows, found)
        if (ordered := _sorted(rows, shuffled, found)) is not None:
            return ordered
    if shuffled:
        raise NoClockError("runs forwards and backwards by turns")
    return rows


def _without_lone_stamps(rows: Rows, found: Findings) -> Rows:
    """Correct a stamp that is far out while its neighbours are two steps apart."""
    time, steps = rows.stamps.copy(), np.diff(rows.stamps)
    step = np.nanmedian(thinned(steps))
    lone = (steps[:-1] * steps[1:] < 0) & (np.abs(steps[:-1] + steps[1:] - 2 * step) < step / 2)
    lone &= ~rows.first[1:-1] & ~rows.first[2:] & (np.abs(steps[1:]) > 3 * step)
    if lone.any():
        time[1:-1][lone] = (time[:-2][lone] + time[2:][lone]) / 2
        found.note(f"has {found.count(rows.lines[1:-1][lone], 'wrong time stamp')}, corrected.")
    return replace(rows, time=time)


def _sorted(rows: Rows, shuffled: bool, found: Findings) -> Rows | None:
    """The rows by time, if that makes one even series of them. Pasted runs would overlap."""
    index = np.lexsort((rows.stamps, np.cumsum(rows.first)))
    before, steps = (np.diff(time)[~rows.first[1:]] for time in (rows.stamps, rows.stamps[index]))
    step = np.median(thinned(steps))
    even = (steps > step / 2).all() and np.mean(steps < 1.5 * step) > 0.9
    better = np.sum(steps > 1.5 * step) < np.sum(np.abs(before - step) > step / 2)
    interleaved = not shuffled and step <= 0.75 * np.median(before)  # two runs, by turns
    if interleaved or not (even and better):
        return None
    early = rows.lines[1:][~rows.first[1:]][before < 0]
    found.note(f"has {found.count(early, 'row')} out of order. The rows were sorted by time.")
    return rows.take(index)


def without_empty(rows: Rows, scattered: bool) -> Rows:
    """Drop rows that hold no signal, where the time shows that no step was lost with them."""
    if not np.isnan(rows.y[:, 0]).any():
        return rows
    filled = np.any(np.isfinite(rows.signals), axis=1)
    steps = np.diff(rows.stamps[filled])
    step = np.nanmedian(thinned(steps))
    lost = np.r_[False, ~(np.abs(steps - step) < step / 2), False][np.cumsum(filled)]
    return rows.take(filled if scattered else filled | lost)


def with_restarts(rows: Rows, found: Findings) -> Rows:
    """Split where time goes back by more than jitter. A lost stamp lies between its neighbours."""
    time, known = rows.stamps, np.isfinite(rows.stamps)
    if not known.all():
        time = np.interp(np.arange(len(rows)), np.flatnonzero(known), time[known], np.nan, np.nan)
        if (outside := np.isnan(time)).any():  # such as a row of totals
            found.note(f"has {found.count(rows.lines[outside], 'row')} without a time, left out.")
            rows, time = rows.take(~outside), time[~outside]
    back = np.r_[False, time[1:] < time[:-1]] & ~rows.first
    if back.any():
        steps = np.diff(time, prepend=np.nan)
        back &= (steps < -1.5 * np.nanmedian(thinned(steps))) & _behind_own_signal(rows, time)
    if back.any():
        found.note(
            f"has {found.count(rows.lines[back], 'restart')} of its time. It is split there."
        )
    return replace(rows, time=time).split(back)


def _behind_own_signal(rows: Rows, time: Array) -> Array:
    """Signals on rows of their own may arrive out of turn."""
    behind = np.zeros(len(rows), bool)
    for column in rows.signals.T:
        index = np.flatnonzero(np.isfinite(column))
        behind[index[1:]] |= np.diff(time[index]) < 0
    return behind
