"""Where the fit of a process model starts: the simplest on a grid, and each one's neighbours."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlqr.identification.process.fit import ProcessFit
from torchlqr.identification.process.model import NONE, Process, Stretch
from torchlqr.identification.regression import regress
from torchlqr.linalg import Array

MOST_ORDER, MOST_ZEROS = 4, 2
GRID = 9  # times, from one row to the length of the log
LEAST_LAG = 0.3  # in rows: a fit that starts from a shorter one hardly feels it
APART = 5  # the factor between a new lag and one that is there


def first_guesses(stretches: list[Stretch], delays: Array | None) -> Iterator[ProcessFit]:
    """The best on a grid: of a lag, a pair, an integrator, and an integrator with a lag."""
    rows, m = max(len(each.y) for each in stretches), stretches[0].u.shape[1]
    times = np.log(np.geomspace(1, rows, GRID))
    pairs = [*itertools.product(times[:-1], np.log([1.0, 0.3])), *_ringing(stretches)]
    grids = (False, times[:, None]), (False, pairs), (True, [()]), (True, times[:-2, None])
    for integrates, grid in grids:
        guesses = []
        for poles in grid:
            process = Process(np.array(poles), integrates, 0, np.zeros(m), NONE, NONE)
            late = _best_delays(ProcessFit.of(process, stretches)) if delays is None else delays
            guesses.append(ProcessFit.of(replace(process, delays=late), stretches))
        yield min(guesses, key=lambda fit: fit.misfit)


def _ringing(stretches: list[Stretch]) -> list[Array]:
    """A lightly damped pair where the output's rate has the most power. No grid is that fine."""
    y = max((each.y for each in stretches), key=len)
    power = np.abs(np.fft.rfft(np.diff(y), 4 * len(y)))[4 : len(y)]
    return [np.log([2 * len(y) / (np.pi * (4 + np.argmax(power))), 0.05])] if len(power) else []


def _best_delays(fit: ProcessFit) -> Array:
    """For each input in turn, the shift of its undelayed response that explains the most."""
    m, rows = len(fit.process.delays), len(fit.table)
    lags = np.arange(max(len(each.y) for each in fit.stretches) // 2 + 1)
    table, delays = fit.table.copy(), np.zeros(m)
    for j in range(m):
        others = np.delete(table[:, :-1], j, axis=1) if m > 1 else np.ones((rows, 1))
        both = np.column_stack([table[:, j], others])
        y = table[:, -1] - others @ regress(both, table[:, -1:])[0][0, 1:]
        y, x = y - y.mean(), table[:, j].copy()
        products = np.fft.irfft(np.fft.rfft(y, 2 * rows) * np.fft.rfft(x, 2 * rows).conj())[lags]
        sums, squares = (np.cumsum(each)[::-1][lags] for each in (x, x**2))
        left = y @ y - products**2 / (squares - sums**2 / rows).clip(min=1e-9 * squares[0] + 1e-300)
        # A periodic input fits as well half a period later, with the other sign.
        delays[j] = lag = int(np.argmin(left * (1 + 2 * lags / rows)))
        table[:, j] = np.append(np.zeros(lag), x)[:rows]
    return delays


def neighbours(process: Process, delays_move: bool) -> Iterator[Process]:
    """With one more lag, zero, or both. Either may stand for some of the dead time."""
    times, delays = process.times, process.delays
    spare = delays.max() / 2 * delays_move
    sooner = replace(process, delays=(delays - spare).clip(min=0))
    if process.order < MOST_ORDER:
        yield sooner.with_lag(
            spare if spare > LEAST_LAG else max(times[:1].sum() / APART, LEAST_LAG)
        )
    if process.zeros < min(process.order - 1, MOST_ZEROS):
        yield replace(process, zeros=process.zeros + 1)
        if spare > 1:
            yield replace(sooner, zeros=process.zeros + 1)
    if process.order < MOST_ORDER and process.zeros < MOST_ZEROS and len(times):
        for time in APART * times[-1], times[-1] / APART:
            yield replace(process.with_lag(time), zeros=process.zeros + 1)
    # The slowest pole and a zero that cancels it may only have led the way.
    if process.zeros and process.integrates:
        yield replace(process, integrates=False, zeros=process.zeros - 1)
    elif process.zeros and len(times) > 2:
        fewer = replace(process, poles=NONE, zeros=process.zeros - 1)
        yield functools.reduce(Process.with_lag, times[:-1], fewer)
    for j in np.flatnonzero(delays > 1) if delays_move and len(delays) > 1 else ():
        yield replace(process, delays=delays * (np.arange(len(delays)) != j))
