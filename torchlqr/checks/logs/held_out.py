"""A model of a log's first two thirds, against the last third, which it has not seen."""

from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.evidence import Measure
from torchlqr.checks.logs.rivals import History
from torchlqr.linalg import Array

HORIZON = 20  # steps that the stored prediction looks ahead
SHOWN = 400  # rows of it that are stored


class HeldOut(NamedTuple):
    measure: Measure
    record: dict[str, Any]


def held_out(history: History) -> HeldOut:
    signals, p = history.signals, history.signals.p
    unseen = np.arange(len(history.rows)) >= 2 * len(history.rows) // 3
    fit = history.coefficients(np.where(unseen, 1e-9, 1.0))
    errors = history.y[unseen] - history.past[unseen] @ fit.T
    own = (
        history.y[unseen] - history.past[unseen] @ history.coefficients(np.where(unseen, 1, 0.1)).T
    )
    ratio = float(np.sqrt((errors**2).sum(0) / (own**2).sum(0)).max())
    reason = (
        f"A model of the log's first two thirds predicts the last third with {ratio:.2g} times the "
        "error of a model of the whole log. The plant changed or is not linear, or the first part "
        "is too quiet. Record again near one operating point, with a test signal throughout."
    )
    rows = history.rows[unseen][:SHOWN]
    measured, predicted = signals.z[rows, :p], _forecast(history, fit, rows)
    record = {
        "error_ratio": ratio,
        "horizon": HORIZON,
        "measured": (signals.mean[:p] + signals.scale[:p] * measured).T[:8],
        "predicted": (signals.mean[:p] + signals.scale[:p] * predicted).T[:8],
    }
    return HeldOut(Measure("held_out", ratio, reason), record)


def _forecast(history: History, fit: Array, rows: Array) -> Array:
    """The model runs on the inputs alone, and starts from the measurements every HORIZON rows."""
    signals, forecasts = history.signals, []
    past = np.empty(0)
    for count, row in enumerate(rows):
        if count % HORIZON == 0 or row != rows[count - 1] + 1:
            past = signals.table(np.array([row]), history.lags)[0, 1 : fit.shape[1]]
        forecasts.append(fit[:, 0] + fit[:, 1:] @ past)
        past = np.concatenate([forecasts[-1], signals.z[row, signals.p :], past])[: len(past)]
    return np.array(forecasts)
