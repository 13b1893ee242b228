"""The steps of cleaning, in their order."""

from dataclasses import dataclass, replace

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.readers.choice import Keys, Roles
from torchlqr.readers.cleaning.angles import seems_to_wrap, unwrap
from torchlqr.readers.cleaning.glitches import without_glitches
from torchlqr.readers.cleaning.order import NoClockError, in_order, with_restarts, without_empty
from torchlqr.readers.cleaning.resampling import gathered, is_scattered
from torchlqr.readers.cleaning.spacing import evenly_spaced
from torchlqr.readers.cleaning.stalls import without_stalls
from torchlqr.readers.clock import Clock
from torchlqr.readers.columns import find_columns
from torchlqr.readers.rows import Findings, Rows, thinned


@dataclass(frozen=True)
class Cleaned:
    rows: Rows
    periods: Array  # of each measurement, or 0
    dt: float | None


def cleaned(rows: Rows, keys: Keys, roles: Roles, clock: Clock | None, found: Findings) -> Cleaned:
    y_names = roles.names_of(roles.y)
    angles = find_columns(y_names, keys.angles, "angles") if keys.angles else []
    said = len(found.notes)
    try:
        aligned = _aligned(rows, angles, keys.dt, roles, clock, found)
    except NoClockError as problem:
        assert clock is not None
        if keys.time:
            raise InputError(
                f"{found.name} has a column {clock.name} that {problem}. Choose another as "
                "plant.time, or set plant.time=false and give the sample time as plant.dt."
            ) from None
        del found.notes[said:]
        found.note(
            f"has a column {clock.name} that {problem}, so it is not used. The rows are taken "
            "as evenly spaced; plant.dt gives their step."
        )
        aligned = _aligned(replace(rows, time=None), angles, keys.dt, roles, None, found)
    rows = aligned.rows
    if rows.first.all():
        return aligned
    unnamed = [i for i in range(rows.p) if i not in angles]
    wrapping = [i for i in unnamed if seems_to_wrap(rows, i, y_names[i], found)]
    if wrapping:  # their jumps are not glitches
        return aligned
    rows = without_glitches(without_stalls(rows, found), roles.names_of(roles.signals), found)
    return replace(aligned, rows=rows)


def _aligned(
    rows: Rows,
    angles: list[int],
    dt: float | None,
    roles: Roles,
    clock: Clock | None,
    found: Findings,
) -> Cleaned:
    """Complete rows, in order and evenly spaced."""
    scattered = is_scattered(rows)
    if clock:
        rows = in_order(rows, scattered, found)
        rows = with_restarts(without_empty(rows, scattered), found)
    periods = np.zeros(rows.p)
    if angles:
        rows = replace(rows, signals=rows.signals.copy())
    for i in angles:
        periods[i] = unwrap(rows, i, roles.names_of(roles.y)[i], found)
    if scattered:
        rows = gathered(rows, found)
    rows = without_missing(rows, roles, found)
    if clock and not rows.first.all():
        stamps = thinned(rows.stamps)
        rows, step = evenly_spaced(rows, roles.is_state, found)
        dt = clock.sample_time(step, stamps, dt, found)
    return Cleaned(rows, periods, dt)


def without_missing(rows: Rows, roles: Roles, found: Findings) -> Rows:
    """Split where a value is missing. The last row of a stretch needs no input."""
    missing: Array = np.isnan(rows.signals)
    if not missing.any():
        return rows
    is_input = np.isin(roles.signals, roles.u)
    unmeasured = np.any(missing[:, ~is_input], axis=1)
    no_input = np.any(missing[:, is_input], axis=1)
    is_last = np.append(rows.first[1:], True)
    broken = unmeasured | (no_input & ~is_last)
    if len(lines := np.setdiff1d(rows.lines[broken], found.garbled)):
        found.note(
            f"has a missing value in {len(lines):,} of its rows ({found.places(lines)}). It is "
            "split there."
        )
    return rows.split(np.roll(no_input, 1)).without(unmeasured)
