"""The check of a controller against the log that it was learned from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.evidence import Evidence, Part
from torchlqr.checks.logs import blemishes, costs, drives
from torchlqr.checks.logs.held_out import held_out
from torchlqr.checks.logs.rivals import History, without_hum
from torchlqr.checks.verdict import Finding
from torchlqr.control.controller import Controller
from torchlqr.control.design import lqg
from torchlqr.control.equilibrium import nearest_equilibrium
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.fit import LEAST_DISTURBANCE
from torchlqr.linalg import Array
from torchlqr.readers.logs import Log

MOST_ROWS = 40_000  # of a longer log, pieces from all over are used
DRAWS = 16  # of models by chance; a large plant has fewer
# A gain on the state is meant for disturbances, and a quiet log may show sensor noise alone.
STATE_DISTURBANCE = 0.05
CHANGED = "The plant may have changed: record again, for longer."
CURVED = "The plant may be nonlinear: record again, nearer to the operating point."
PARTS = (
    ("the log's first third", CHANGED, True),
    ("the log's last third", CHANGED, True),
    ("the small signals", CURVED, False),
    ("the large signals", CURVED, False),
)


class LogEvidence(NamedTuple):
    evidence: Evidence
    costs: dict[str, Any] | None  # the seed's "evidence" in a summary
    details: dict[str, Any]  # more keys for the stored verdict


def evidence_of(
    log: Log, model: Model, goal: Goal, controller: Controller, K0: Array | None = None
) -> LogEvidence:
    """What the log tells of its plant. `model` is the one that `identify` found in it."""
    if goal.W is None:
        assert model.scale is not None
        goal = replace(goal, W=np.diag(1 / model.scale**2))
    signals = replace(Signals.of(log.y, log.u, log.first), delay=max(model.delays or [0]))
    plain = (lqg(model, goal) if goal.track else None) or controller
    off_equilibrium = _operating_point(goal, model, signals)
    history = History(signals.thinned(MOST_ROWS), goal.is_state)
    fault = _fault(history, goal)
    felt, causes = (history.signals, []) if fault else drives.as_felt(history, goal.u_names)
    history = History(felt, goal.is_state) if causes else history
    if not fault and goal.is_state and (reason := blemishes.hidden_state(history)):
        causes.append(reason)

    p, unseen = signals.p, held_out(history)
    y, u = np.split(history.signals.scale, [p])
    noise = history.sensor_noise(goal.W[:p, :p] * np.outer(y, y)) if history.lags > 1 else 0.0
    draws = history.by_chance(DRAWS if history.lags * p <= 200 else 4)
    own, *others = (without_hum(each, plain.linear()) for each in (history.model(), *draws))
    push = (STATE_DISTURBANCE if goal.is_state else LEAST_DISTURBANCE) * u
    matters = (own.disturbed(push).S.diagonal() > 1.01 * own.S.diagonal()).any()
    models = (*history.by_time(), *history.by_size())
    parts = [
        Part(without_hum(each, plain.linear()), *words)
        for each, words in zip(models, PARTS, strict=True)
    ]
    estimated = costs.estimated(history, [own, *others], goal, controller, K0)
    evidence = Evidence(
        "log",
        replace(own, y0=controller.y0, u0=controller.u0, scale=signals.scale),
        others,
        parts,
        [] if fault else [unseen.measure],
        [*([fault] if fault and fault.level == "rejected" else []), *off_equilibrium],
        [*log.doubts, *([fault.reason] if fault else [])],
        causes,
        sensor_cost=noise,
        disturbance=push if matters else None,
    )
    return LogEvidence(evidence, estimated, {"held_out": unseen.record})


def _fault(history: History, goal: Goal) -> Finding | None:
    """What makes every model of the log suspect, so that none can vouch for the controller."""
    if reason := blemishes.unexcited(history, goal):
        return Finding("rejected", reason)
    backwards = goal.dt is None and blemishes.runs_backwards(history)
    reason = backwards or blemishes.input_is_late(history, goal)
    reason = reason or blemishes.unseen_input(history, goal)
    return Finding("doubtful", reason) if reason else None


def _operating_point(goal: Goal, model: Model, signals: Signals) -> list[Finding]:
    rest, y0, u0 = nearest_equilibrium(goal, model), goal.y0, goal.u0
    assert y0 is not None and u0 is not None
    target = np.concatenate([y0, u0])
    findings = []
    missed = np.abs(np.concatenate([y0 - rest.y0, u0 - rest.u0]))
    if (missed > signals.scale / 2 + np.abs(target - signals.mean) / 10).any():
        reason = (
            f"By the log, the plant cannot rest at the given operating point. The nearest is y0 = "
            f"{_text(rest.y0)} with u0 = {_text(rest.u0)}. Change plant.y0, or leave plant.u0 out."
        )
        findings.append(Finding("doubtful", reason))
    if ((u0 < goal.u_min) | (u0 > goal.u_max)).any():
        reason = (
            f"The operating point needs u0 = {_text(u0)}, which lies outside the input's limits. "
            "Check plant.u_min and plant.u_max, or choose another plant.y0."
        )
        findings.append(Finding("rejected", reason))
    return findings


def _text(values: Array) -> str:
    return f"[{', '.join(f'{each:.4g}' for each in values)}]"
