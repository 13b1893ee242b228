"""A state-space model with its noise, from measured outputs and inputs. Nothing needs tuning."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals, as_model
from torchlqr.identification.predictor import LEAST_BLUR, Predictor, refinements
from torchlqr.identification.regression import log_det, regress
from torchlqr.identification.structure import STEPS, Search
from torchlqr.linalg import Array

SEARCH_ROWS = 10_000  # order and delays are chosen on about so many
# A quiet log must not give a deaf observer. So the model has at least this much noise at each
# input, as a share of the input's deviation in the log.
LEAST_DISTURBANCE = 0.002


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
    begin an unbroken stretch. The order and the delays are found unless they are given.
    """
    signals = Signals.of(y, u, first)

    def progress(_: str) -> None:
        pass

    _, predictor, delays = Search(signals.thinned(SEARCH_ROWS), order, delays, progress).best()
    rows = signals.delayed(delays).after(max(delays))
    steps = STEPS if len(rows.z) < 10 * SEARCH_ROWS else 2
    for predictor, S in itertools.islice(refinements(predictor, rows), 1 + steps):  # noqa: B007, B020
        progress("refining")
    model = _with_delays(signals, predictor, S, delays)
    floor = LEAST_DISTURBANCE * signals.scale[signals.p :]
    return replace(model.disturbed(floor, LEAST_BLUR), delays=delays, scale=signals.scale)


def fit_states(
    y: Array, u: Array, first: Array, *, d: Array | None = None, every: int = 1
) -> Model:
    """Each row's states from the row before."""
    signals = Signals.of(y, u, first)
    rows = np.flatnonzero(signals.age)
    past, now = np.hsplit(signals.factor(rows, 1), [1 + signals.z.shape[1]])
    fit, root = regress(past, now[:, : signals.p])
    found = as_model(signals, fit, root.T @ root / len(rows))
    model = Model.of_state(found.C @ found.L, found.C @ found.B, found.S)
    return replace(model, y0=found.y0, u0=found.u0, scale=signals.scale)


def misfit_of(y: Array, u: Array, first: Array) -> float:
    """Minus twice the log likelihood of a row under a long autoregression, up to a constant."""
    signals = Signals.of(y, u, first).thinned(20_000)
    lags, width = signals.most_lags(), signals.z.shape[1]
    R = signals.factor(np.flatnonzero(signals.age >= lags), lags)
    return log_det(R[-width:, -width:][:, : signals.p])


def _with_delays(
    signals: Signals, predictor: Predictor, S: Array, delays: tuple[int, ...]
) -> Model:
    """The model in the user's units, with a chain of states that delays each input."""
    p, C = signals.p, predictor.C
    L, direct = np.hsplit(predictor.G, [p])
    A = scipy.linalg.block_diag(predictor.F + L @ C, *(np.eye(k, k=1) for k in delays))
    B, n, start = np.zeros((len(A), len(delays))), len(L), len(L)
    for i, delay in enumerate(delays):
        if delay:
            A[:n, start], B[start + delay - 1, i] = direct[:, i], 1.0
        else:
            B[:n, i] = direct[:, i]
        start += delay
    C, L = np.pad(C, ((0, 0), (0, len(A) - n))), np.pad(L, ((0, len(A) - n), (0, 0)))
    model = Model(A, B, C, L, S, predictor.offset, np.zeros(signals.m))
    return signals.in_units(model, L @ predictor.offset)
