"""A process model for each output of a log, joined into one model."""

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.excitation import FEW_MOVES, moves_of
from torchlqr.identification.plausible import Contender, Fits
from torchlqr.identification.process.model import Stretch
from torchlqr.identification.process.search import ProcessSearch
from torchlqr.identification.realisation import Tapped
from torchlqr.linalg import Array

MOST_STRETCHES = 8  # each adds columns to every regression
NEARBY = 20  # rows on each side of a break, which show how fast the outputs move there
# Noise of this size is added to the scaled output. Without any, the noise's filter would take up
# the model's own error, and the fit would look at nothing but the first rows of a step.
DITHER = 1e-4
EARLY = 0.05  # of a stretch. A step within it cannot be told from a free first state
LEAST_STEP = 1 / 3  # of an input's scale, in one row


def process_fits(signals: Signals, order: int | None, delays: tuple[int, ...] | None) -> Contender:
    """The errors are those of the likeliest structure, also where a simpler one is preferred."""
    random, parts = np.random.default_rng(0), _telling_parts(signals)
    rows = np.concatenate(parts)
    y, u = np.hsplit(signals.z, [signals.p])
    dither = DITHER * random.standard_normal(y.shape)
    errors, residuals = np.full((2, *y.shape), np.nan)
    searches = []
    for i, output in enumerate((y + dither).T):
        stretches = [
            Stretch(
                output[part],
                u[part],
                _steps_early(u[part]),
                np.flatnonzero(moves_of(u[part]) > FEW_MOVES),
            )
            for part in parts
        ]
        searches.append(search := ProcessSearch(stretches, order, delays))
        residuals[rows, i] = search.best.residuals - dither[rows, i]
        errors[rows, i] = search.best.process.whitened(residuals[rows, i, None], stretches)[:, 0]

    parameters = sum(search.best.parameters for search in searches)
    innovations = np.column_stack([search.best.errors for search in searches])
    S = innovations.T @ innovations / max(len(rows) - parameters / signals.p, 1)
    found = [search.fits(random) for search in searches]
    others = [
        _joined([each.others[k % len(each.others)] for each in found], S)
        for k in range(max(len(each.others) for each in found))
    ]
    best = _joined([each.best for each in found], S)
    fits = Fits(best, others, max(each.required for each in found))
    return Contender(fits, errors, parameters, residuals, max(each.inflation for each in searches))


def _telling_parts(signals: Signals) -> list[Array]:
    """The rows of the stretches that vary most.

    Stretches are joined where the outputs go on as they did, as they do after one lost row.
    """
    z, p, starts = signals.z, signals.p, []
    for row in np.flatnonzero(signals.age == 0)[1:]:
        near = np.arange(max(row - NEARBY, 1), min(row + NEARBY, len(z)))
        near = near[signals.age[near] > 0]
        usual = np.abs(z[near, :p] - z[near - 1, :p]).max(0, initial=0)
        if (np.abs(z[row, :p] - z[row - 1, :p]) > 2 * usual).any():
            starts.append(row)
    parts = np.split(np.arange(len(z)), starts)
    shortest = min(max(map(len, parts)), NEARBY)
    variety = [len(part) * z[part].var(0).sum() * (len(part) >= shortest) for part in parts]
    return [parts[i] for i in sorted(np.argsort(variety)[-MOST_STRETCHES:]) if variety[i] > 0]


def _steps_early(u: Array) -> bool:
    """Whether an input makes its one move at the start. Only a start from rest explains that."""
    later = u[int(EARLY * len(u)) + 1 :] - u[0]
    is_step = np.abs(np.diff(u, axis=0)).max(0) > LEAST_STEP
    return bool((is_step & (later.var(0) < EARLY * (later**2).mean(0))).any())


def _joined(outputs: list[Tapped], S: Array) -> Tapped:
    models = [each.model for each in outputs]
    A, B, C, L = (
        scipy.linalg.block_diag(*(getattr(each, name) for each in models)) for name in "ABCL"
    )
    dead_times = np.vstack([each.dead_times for each in models])  # type: ignore[misc]
    model = Model(
        A,
        B,
        C,
        L,
        S,
        np.concatenate([each.y0 for each in models]),
        models[0].u0,
        dead_times=dead_times,
    )
    taps = [tap for each in outputs for tap in each.taps]
    return Tapped(model, taps, np.concatenate([each.drift for each in outputs]))
