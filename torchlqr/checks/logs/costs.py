"""The cost of a controller on a log's models, beside that of what came before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlqr.checks.logs.blemishes import has_feedback
from torchlqr.checks.logs.rivals import History
from torchlqr.checks.verdict import cost_record
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Linear, Loop
from torchlqr.control.model import Model
from torchlqr.intervals import mean_and_margin
from torchlqr.linalg import Array

FEEDBACK_LAGS = 12  # at least: they must describe the test signal as well as the controller


def estimated(
    history: History, models: list[Model], goal: Goal, controller: Controller, K0: Array | None
) -> dict[str, Any]:
    """Both sides meet the same noise, about the operating point and without a test signal.

    The first of the `models` is the log's own, and the others are drawn by chance.
    """
    assert goal.W is not None
    if K0 is not None:
        start = _cost("starting gain", [Controller.of_gain(K0, goal).linear()], models, goal.W)
    elif has_feedback(history):
        feedback = _feedback(history, len(models))
        start = _cost("as logged, without its test signal", feedback, models, goal.W)
        if start["unstable"]:  # the log was not, so its feedback is lost in its test signal
            start = _as_logged(history, goal.W)
    else:
        none = Controller.of_gain(0 * controller.D, goal).linear()
        start = _cost("without feedback, as logged", [none], models, goal.W)
    return {
        "kind": "estimated",
        "method": "on a linear model of the log, under its noise; not tried on the plant",
        "start": start,
        "learned": _cost("learned controller", [controller.linear()], models, goal.W),
    }


def _cost(label: str, each: Sequence[Linear], models: list[Model], W: Array) -> dict[str, Any]:
    """The interval is symmetric in the logarithm, so it stays above zero."""
    cost, *others = (Loop(model, each[i % len(each)]).cost(W) for i, model in enumerate(models))
    with np.errstate(all="ignore"):
        factor = np.exp(2 * np.sqrt(np.mean(np.log(np.divide(others, cost)) ** 2)))
    known = factor if np.isfinite(factor) else np.nan
    return cost_record(label, cost, cost / known, cost * known)


def _as_logged(history: History, W: Array) -> dict[str, Any]:
    z = history.now * history.signals.scale
    batches = np.array([part.mean() for part in np.array_split((z @ W * z).sum(1), 10)])
    cost, margin = mean_and_margin(batches, 0)
    factor = np.exp(margin / cost)
    return cost_record("as logged, with its test signal", cost, cost / factor, cost * factor)


def _feedback(history: History, count: int) -> list[Linear]:
    """The linear controller that acted in the log, and then others that it may have been."""
    signals, random = history.signals, np.random.default_rng(0)
    p, m = signals.p, signals.m
    lags = max(history.lags, min(FEEDBACK_LAGS, signals.most_lags()))
    rows = np.flatnonzero(signals.age >= lags)
    R = signals.factor(rows, lags)
    controllers = []
    for i in range(count):
        noise = random.standard_normal((len(R) - m, m)) @ R[-m:, -m:] / len(rows) ** 0.5
        fit = np.linalg.lstsq(R[:-m, :-m], R[:-m, -m:] + noise * (i > 0))[0].T[:, 1:]
        fit *= signals.scale[p:, None] / np.resize(signals.scale, fit.shape[1])
        G, D, C = np.vstack(np.hsplit(fit[:, :-p], lags)), fit[:, -p:], np.eye(m, m * lags)
        controllers.append((np.eye(m * lags, k=m) + G[:, p:] @ C, G[:, :p] + G[:, p:] @ D, C, D))
    return controllers
