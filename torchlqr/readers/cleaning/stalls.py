"""Finds where a logger or its sensors stalled, and repeated their last sample."""

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings, Rows, thinned

SHORTEST = 5  # repeats
ABRUPT = 4.5  # times a sensor's resolution: noise seldom moves a resting one further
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
    runs = np.flatnonzero(np.diff(repeats, append=False, prepend=False)).reshape(-1, 2)
    runs = runs[~rows.first[runs[:, 0] - 1]]  # only these have a step before them
    long = runs[:, 1] - runs[:, 0] >= SHORTEST
    if np.sum(~long) >= 3:  # a coarse sensor pauses briefly too, after steps of its resolution
        resolution = np.median(_steps_into(rows, runs[~long, 0] - 1), axis=0)
    else:
        steps = _steps_into(rows, thinned(np.flatnonzero(~repeats & ~rows.first)))
        resolution = np.where(steps > 0, steps, np.inf).min(0, initial=np.inf)
    stalled = np.zeros(len(rows), bool)
    for start, end in runs[long]:
        if np.ptp(rows.u[start - 1 : end - 1], axis=0).any():
            stalled[start:end] = (_steps_into(rows, start - 1) > ABRUPT * resolution).any()
    if stalled.any():
        counted = found.count(rows.lines[stalled & ~np.roll(stalled, 1)], "stall")
        what = f"has {counted}, in which the measurements stand still for {stalled.sum():,} rows"
        found.note(f"{what}. These are left out.")
        if stalled.mean() > MANY:
            found.doubt(f"{what}. Check the logger, and whether the plant meets a stop or a limit.")
    return rows.without(stalled)


def _steps_into(rows: Rows, index: Array) -> Array:
    return np.abs(rows.y[index] - rows.y[index - 1])
