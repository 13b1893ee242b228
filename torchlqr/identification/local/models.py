"""The models of a simulator that a controller with an observer can be designed for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchlqr.control.model import Model
from torchlqr.identification.fit import fit_outputs
from torchlqr.identification.local.survey import Survey

LATEST_ROWS = 5000  # they have the longest episodes and the best test signal; more take too long
SHORTEST_EPISODE = 20  # rows: a shorter one tells little more than its own first state
LEAST_ROWS = 30  # for each signal


def design_models(survey: Survey) -> list[Model]:
    """The small model that a log of the same samples would get, and then the local fit."""
    fit, rows = survey.fit, survey.rows.take(slice(-LATEST_ROWS, None))
    if survey.goal.is_state and not fit.lags:
        return [replace(fit.model(), is_state=True)]
    first = np.append(True, rows.age[1:] == 0)
    episode = np.cumsum(first)
    failed = episode[rows.fell | ~np.isfinite(rows.y_next).all(1)]
    good = (np.bincount(episode)[episode] >= SHORTEST_EPISODE) & ~np.isin(episode, failed)
    if good.sum() >= LEAST_ROWS * len(fit.sizes) and not fit.redundant.any():
        with suppress(np.linalg.LinAlgError):
            return [fit_outputs(rows.y[good], rows.u[good], first[good]), fit.model()]
    return [fit.model()]
