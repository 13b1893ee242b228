"""Finds where a logger or its sensors stalled, and repeated their last sample."""

import numpy as np

from torchlqr.readers.rows import Findings, Rows, thinned

SHORTEST = 5  # repeats
MANY = 0.1  # of the rows


def without_stalls(rows: Rows, found: Findings) -> Rows:
    """In a stall every measurement stops dead, while the inputs go on.

    A plant that comes to rest slows down first, to the least step that its sensors resolve.
    """
    repeats = np.r_[False, rows.y[1:, 0] == rows.y[:-1, 0]] & ~rows.first
    index = np.flatnonzero(repeats)
    repeats[index] = np.all(rows.y[index] == rows.y[index - 1], axis=1)
    if not SHORTEST <= repeats.sum() < len(rows) / 2:
        return rows
    moving = thinned(np.flatnonzero(~repeats & ~rows.first))
    steps = np.abs(rows.y[moving] - rows.y[moving - 1])
    resolution = np.where(steps > 0, steps, np.inf).min(0, initial=np.inf)
    runs = np.flatnonzero(np.diff(repeats, append=False, prepend=False)).reshape(-1, 2)
    stalled = np.zeros(len(rows), bool)
    for start, end in runs[runs[:, 1] - runs[:, 0] >= SHORTEST]:
        if not rows.first[start - 1] and np.ptp(rows.u[start - 1 : end - 1], axis=0).any():
            last_steps = np.abs(rows.y[start - 1] - rows.y[start - 2])
            stalled[start:end] = (last_steps > 4.5 * resolution).any()
    if stalled.any():
        counted = found.count(rows.lines[stalled & ~np.roll(stalled, 1)], "stall")
        what = f"has {counted}, in which the measurements stand still for {stalled.sum():,} rows"
        found.note(f"{what}. These are left out.")
        if stalled.mean() > MANY:
            found.doubt(f"{what}. Check the logger, and whether the rig meets a stop or a limit.")
    return rows.without(stalled)
