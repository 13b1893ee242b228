"""Models of a simulator whose state is not measured, for designing an observer."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.fit import fit_outputs
from torchlqr.identification.local.survey import Survey
from torchlqr.identification.local.transitions import Transitions
from torchlqr.identification.predictor import Predictor
from torchlqr.linalg import psd_root

BLUR = 0.5  # of a measurement's usual change in a step
MOST_ROWS = 5000
HEAD = 20  # the rows of an episode that tell its first state


def design_models(survey: Survey) -> list[Model]:
    """The model that a log of the same samples would get, then two larger ones of the local fit."""
    fit = survey.fit
    if survey.goal.is_state and not fit.lags:
        return [replace(fit.model(), S=fit.S + survey.resets, is_state=True)]
    rows, models = survey.rows, [survey.fit.model(), _blurred(survey)]
    episode = np.cumsum(rows.age == 0)
    lengths = np.bincount(episode)[episode]
    bad = rows.fell | ~np.isfinite(rows.y_next).all(1)
    good = (lengths >= HEAD) & ~np.isin(episode, episode[bad])
    good &= np.arange(len(good)) >= len(good) - MOST_ROWS
    first = (rows.age == 0) | ~np.roll(good, 1)
    if good.sum() >= 30 * len(survey.fit.sizes) and not survey.fit.redundant.any():
        with suppress(np.linalg.LinAlgError):
            models.insert(0, fit_outputs(rows.y[good], rows.u[good], first[good]))
    return [_expecting_starts(model, rows) for model in models]


def _blurred(survey: Survey) -> Model:
    """Fitted as if the sensors were noisy. Exact ones let an observer take the plant's curvature
    for states, and lean on them."""
    rows = survey.rows
    steps = np.nanmedian(np.abs(rows.y_next - rows.y), axis=0)
    noise = BLUR * steps * np.random.default_rng(0).standard_normal((len(rows.y) + 1, len(steps)))
    blurred = rows._replace(y=rows.y + noise[:-1], y_next=rows.y_next + noise[1:])
    return replace(survey, rows=blurred).fit.model()


def _expecting_starts(model: Model, rows: Transitions) -> Model:
    """With each reset as one more noise. An observer tuned to the steps' noise alone reads the
    first measurement as a violent move, and kicks the plant."""
    z = np.hstack([rows.y - model.y0, rows.u - model.u0])
    heads = [z[end - HEAD : end] for end in np.flatnonzero(rows.age == HEAD)]
    if not heads:
        return model
    F, G = model.A - model.L @ model.C, np.hstack([model.L, model.B])
    predictor = Predictor(F, G, model.C, 0 * model.y0)
    first = np.array([predictor.errors(head)[1][0] for head in heads[:100]])
    pushes = psd_root(first.T @ first / len(first) / rows.age.max())
    return replace(replace(model, B=pushes).disturbed(np.ones(len(pushes))), B=model.B)
