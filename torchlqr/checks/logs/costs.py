"""The cost of a controller on a log's models, beside that of the starting gain."""

from typing import Any

import numpy as np

from torchlqr.checks.evidence import Evidence
from torchlqr.checks.verdict import cost_record
from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.linalg import Array

MOST_STATES = 200  # of a loop whose cost gets an interval: each cost takes their cube


def estimated(
    evidence: Evidence, W: Array, rows: int, controller: Controller, start: Controller | None
) -> dict[str, Any]:
    """Both sides meet the same noise, about the operating point and without a test signal."""
    return {
        "kind": "estimated",
        "method": "on a linear model of the log, under its noise; not tried on the plant",
        "start": start and _cost("starting gain", start, evidence, W, rows),
        "learned": _cost("learned controller", controller, evidence, W, rows),
    }


def _cost(label: str, c: Controller, evidence: Evidence, W: Array, rows: int) -> dict[str, Any]:
    """The interval is symmetric in the logarithm, so it stays above zero."""
    assert evidence.model is not None
    loop = Loop(evidence.model, c.linear())
    cost, models = loop.cost(W), evidence.plausible if len(loop.F) <= MOST_STATES else ()
    with np.errstate(all="ignore"):
        errors = np.log(np.divide([Loop(each, c.linear()).cost(W) for each in models], cost))
        # The plausible models lie about two standard errors out. They share the noise's variance,
        # whose own relative error is sqrt(2 / rows).
        factor = np.exp(np.sqrt(np.sum(errors**2) / len(errors) + 4 * 2 / rows))
    known = factor if np.isfinite(factor) else np.nan
    return cost_record(label, cost, cost / known, cost * known)
