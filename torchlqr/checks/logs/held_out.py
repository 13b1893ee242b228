"""A model of a log's first two thirds, against the last third, which it has not seen."""

from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.logs.rivals import History
from torchlqr.checks.verdict import Finding
from torchlqr.linalg import Array

HORIZON = 20  # steps that the stored prediction looks ahead
SHOWN = 400  # rows of it that are stored
WORSE = 2.0  # the error on unseen rows, over that of a model which leans on them


class HeldOut(NamedTuple):
    finding: Finding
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
    finding = Finding(
        "trusted",
        f"Fitted without the log's last third, the model predicts it with {ratio:.2f} times the "
        "error of a fit that leans on it.",
    )
    if ratio > WORSE:
        reason = (
            f"{finding.reason} The plant changed or is not linear, or the first part is too quiet. "
            "Record again near one operating point, with a test signal throughout."
        )
        finding = Finding("doubtful", reason)
    rows = history.rows[unseen][:SHOWN]
    measured, predicted = signals.z[rows, :p], _forecast(history, fit, rows)
    record = {
        "error_ratio": ratio,
        "horizon": HORIZON,
        "measured": (signals.mean[:p] + signals.scale[:p] * measured).T[:8],
        "predicted": (signals.mean[:p] + signals.scale[:p] * predicted).T[:8],
    }
    return HeldOut(finding, record)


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
