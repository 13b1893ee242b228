"""The choice between a process model and a state-space model of any order.

A few steps determine only a few parameters, so the process model goes first on such a log. On a
rich one the state-space model goes first. The other is fitted only if the first leaves a doubt.
"""

import numpy as np

from torchlqr.identification.autoregression import Signals
from torchlqr.identification.excitation import FEW_MOVES, moves_of
from torchlqr.identification.free_run import free_run
from torchlqr.identification.plausible import RULED_OUT, Contender, Fits
from torchlqr.identification.predictor import misfit
from torchlqr.identification.process.guesses import MOST_ORDER
from torchlqr.identification.process.outputs import DITHER, process_fits
from torchlqr.identification.regression import Regression, lagged
from torchlqr.identification.structure import Delays, state_space_fits
from torchlqr.linalg import Array

MANY_MOVES, SHORT_HOLD = 80, 15  # a log is rich with so many moves, or one in so many rows
MOST_PAIRS = 9  # of an input and an output. Each has a dead time of its own in a process model
FEW_STATES = 6  # for each output: as many as a few steps can show
# The relative spread of a model's frequency response: under the first in a quarter of the band, the
# log has determined it. Over the second anywhere, even its sign is open.
DETERMINED, OPEN = 0.15, 1.0
# A simulation that leaves less of the output's deviation has found the plant: on a rich log, which
# may be nothing but feedback, and on one of deliberate steps.
EXPLAINS, EXPLAINS_STEPS = 0.15, 0.5
BETTER = 0.7  # or else it must leave at most this share of what the general model leaves
# Its lead on a rich log, as where the dead time is out of the other's reach.
DECISIVE = 20 * RULED_OUT
LAGS = 12  # of the regressions on the errors
JUDGED_ROWS = 50_000


def best_fits(signals: Signals, order: int | None, delays: Delays | None, m: int) -> Fits:
    """The first m inputs are commanded."""
    p = signals.p
    if p * signals.m > MOST_PAIRS or (order or 0) > (MOST_ORDER if p == 1 else 0):
        return state_space_fits(signals, order, delays).fits
    many = np.clip(len(signals.z) / SHORT_HOLD, FEW_MOVES, MANY_MOVES)
    choose = _of_rich_log if moves(signals, m) >= many else _of_steps
    return choose(signals, order, delays, m)


def _of_rich_log(signals: Signals, order: int | None, delays: Delays | None, m: int) -> Fits:
    general = state_space_fits(signals, order, delays)
    is_small = len(general.fits.best.drift) <= MOST_ORDER * signals.p
    if is_small and np.quantile(general.fits.spread(m, len(signals.z)), 0.25) < DETERMINED:
        return general.fits
    process = process_fits(signals, order, delays)
    if np.isnan(process.errors).mean() > 1 / 2:  # it has seen few of many short stretches
        return general.fits
    left = _unexplained(process, signals)
    if not left < max(EXPLAINS, BETTER * _unexplained_by(general, signals)):
        return general.fits
    lead = _lead(process, general, signals, of_steps=False)
    if lead > DECISIVE:
        return process.fits
    return general.fits.joined_by(process.fits) if lead > RULED_OUT else general.fits


def _of_steps(signals: Signals, order: int | None, delays: Delays | None, m: int) -> Fits:
    process = process_fits(signals, order, delays)
    left = _unexplained(process, signals)
    explains = left < EXPLAINS_STEPS
    # Several outputs may share their states, which only the general model can use.
    is_single = signals.p == 1
    if explains and is_single and not _leaves_something(process, signals):
        return process.fits
    general = state_space_fits(signals, order, delays, FEW_STATES * signals.p)
    if explains and general.fits.spread(m, len(signals.z)).max() > OPEN:
        return process.fits
    lead = _lead(process, general, signals, of_steps=True)
    if lead > 0:
        return (
            process.fits if explains and lead > RULED_OUT else process.fits.joined_by(general.fits)
        )
    return general.fits.joined_by(process.fits) if is_single and left < EXPLAINS else general.fits


def moves(signals: Signals, m: int) -> float:
    """Of the least busy input."""
    return float(moves_of(signals.z[:, signals.p :][:, :m]).min())


def _unexplained(process: Contender, signals: Signals) -> float:
    assert process.residuals is not None
    return float((np.nanstd(process.residuals, axis=0) / signals.z[:, : signals.p].std(0)).max())


def _unexplained_by(general: Contender, signals: Signals) -> float:
    """Zero for a model that cannot run free, since a process model is no match for that."""
    some = signals.thinned(JUDGED_ROWS)
    model = general.fits.best.in_units(signals, signals.m)
    y, u = np.hsplit(signals.mean + signals.scale * some.z, [signals.p])
    run = free_run(model, y, u, some.age == 0)
    return float(1 - run.fit.min() / 100) if run.horizon is None else 0.0


def _usable(errors: Array, signals: Signals) -> Array:
    """The rows whose errors are known, back to LAGS rows before."""
    unknown = np.cumsum(~np.isfinite(errors).all(1))
    rows = np.flatnonzero(signals.age > LAGS)
    rows = rows[unknown[rows] == unknown[rows - LAGS - 1]]
    return rows[:JUDGED_ROWS]


def _leaves_something(process: Contender, signals: Signals) -> bool:
    """Whether the log's past tells of the errors what the noise's own past does not."""
    assert process.residuals is not None
    errors, lags = process.errors, range(1, LAGS + 1)
    rows, noise = _usable(errors, signals), np.hstack([errors, process.residuals])
    own, more = lagged(noise, rows, lags), lagged(signals.z, rows, lags)[:, 1:]
    fit = Regression.of(np.hstack([own, more]), errors[rows])
    gain = len(rows) * (misfit(fit.on(own.shape[1]).covariance) - misfit(fit.covariance))
    return gain / process.inflation > 2 * RULED_OUT


def _lead(process: Contender, general: Contender, signals: Signals, of_steps: bool) -> float:
    """Of the process model, in twice the log likelihood of the same rows.

    On a log of steps only the plant counts: the errors are freed of what their own past tells, and
    each parameter has its price in the Bayesian information criterion.
    """
    rows, misfits = _usable(process.errors + general.errors, signals), []
    for each in process, general:
        past = lagged(each.errors, rows, range(1, 1 + LAGS * of_steps))
        S = Regression.of(past, each.errors[rows]).covariance
        misfits.append(misfit(S + DITHER**2 * np.eye(signals.p)))
    stretches = np.sum(np.diff(rows, prepend=-np.inf) > LAGS)
    saved = general.parameters + stretches * len(general.fits.best.drift) - process.parameters
    lead = len(rows) * (misfits[1] - misfits[0]) / process.inflation
    return float(lead + of_steps * saved * np.log(max(len(rows), 2)))
