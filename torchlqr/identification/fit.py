"""A state-space model with its noise, from measured outputs and inputs. Nothing needs tuning."""

from dataclasses import replace

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.contest import best_fits
from torchlqr.identification.excitation import require_distinct
from torchlqr.identification.plausible import DRAWS, SPREAD, Fits
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import Regression, log_det
from torchlqr.linalg import Array


def fit_outputs(
    y: Array,
    u: Array,
    first: Array,
    order: int | None = None,
    delays: tuple[int, ...] | None = None,
    *,
    d: Array | None = None,
    every: int = 1,
) -> Model:
    """Fit y, (rows, p), and u, (rows, m), with or without feedback between them.

    Row t holds a measurement and the input that was chosen after it. `first` marks the rows that
    begin an unbroken stretch. The order and the delays are found unless they are given. d holds
    measured disturbances. One step of the model is `every` rows.
    """
    signals, m = _signals(y, u, first, d), u.shape[1]
    if delays is not None:
        delays += (0,) * (signals.m - m)
    fits = best_fits(signals, order, delays, m)
    best, *others = (each.slowed(every).in_units(signals, m) for each in fits.chosen(m, len(y)))
    return replace(best, plausible=tuple(others))


def fit_states(
    y: Array, u: Array, first: Array, *, d: Array | None = None, every: int = 1
) -> Model:
    """Each row's states from the row before. The arguments are those of `fit_outputs`."""
    signals, p, m = _signals(y, u, first, d), y.shape[1], u.shape[1]
    rows = np.flatnonzero(signals.age)
    past, now = np.hsplit(signals.factor(rows, 1), [1 + signals.z.shape[1]])
    fit = replace(Regression.of(past, now[:, :p]), rows=len(rows))
    S = fit.residual_root.T @ fit.residual_root / len(rows)

    def tapped(coefficients: Array) -> Tapped:
        drift, A, B = np.hsplit(coefficients, [1, 1 + p])
        return Tapped(Model.of_state(A, B, S), [(j, 0) for j in range(signals.m)], drift[:, 0])

    def in_units(fast: Tapped) -> Model:
        slow = fast.slowed(every)
        found = signals.in_units(slow.untapped(signals.m, m)[0], slow.drift)
        C = found.C  # diagonal: it holds the units
        A = C @ found.A / C.diagonal()
        E = None if found.E is None else C @ found.E
        return replace(found, A=A, B=C @ found.B, C=np.eye(p), L=A, E=E, is_state=True)

    draws = fit.draws(np.random.default_rng(0), DRAWS, SPREAD)
    fits = Fits(tapped(fit.coefficients), [*map(tapped, draws)])
    best, *others = map(in_units, fits.chosen(m, len(y)))
    return replace(best, plausible=tuple(others))


def misfit_of(y: Array, u: Array, first: Array) -> float:
    """Minus twice the log likelihood of a row under a long autoregression, up to a constant."""
    signals = Signals.of(y, u, first).thinned(20_000)
    lags, width = signals.most_lags(), signals.z.shape[1]
    R = signals.factor(np.flatnonzero(signals.age >= lags), lags)
    return log_det(R[-width:, -width:][:, : signals.p])


def _signals(y: Array, u: Array, first: Array, d: Array | None) -> Signals:
    """To a fit, a measured disturbance is one more input."""
    if d is not None and d.shape[1]:
        require_distinct(u, d)
        u = np.hstack([u, d])
    return Signals.of(y, u, first)
