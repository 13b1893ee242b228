"""The check of a controller against the log that it was learned from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.judge import Evidence
from torchlqr.checks.logs import blemishes, costs, drives
from torchlqr.checks.logs.held_out import held_out
from torchlqr.checks.logs.rivals import History, cost_gap, without_hum
from torchlqr.checks.verdict import Finding, Level, percent, worst
from torchlqr.control.controller import Controller
from torchlqr.control.design import lqg
from torchlqr.control.equilibrium import nearest_equilibrium
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.fit import LEAST_DISTURBANCE
from torchlqr.linalg import Array
from torchlqr.readers.logs import Log

MOST_ROWS = 40_000  # of a longer log, pieces from all over are used
DRAWS = 16  # of models by chance; a large plant has fewer
PRICED = 8  # so many of them are asked for the cost gap, and the rest for stability
# Cost gaps on the log's own model: the most that is trusted with a blemish and without one.
BLEMISHED_GAP, TRUSTED_GAP, REJECTED_GAP = 0.08, 0.25, 2.0
RIVAL_GAP = 0.5  # the same on the other models
CHANGE = 0.15  # what the gap may grow by on a part of the log, unless chance explains more
# A gain on the state is meant for disturbances, and a quiet log may show sensor noise alone.
STATE_DISTURBANCE = 0.05
MORE = "Record a longer log with a larger, quicker test signal, or raise R to ask for less."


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

    judge, unseen = _Judge(history, goal, plain, controller), held_out(history)
    level, reason = judge.finding(bool(fault or causes))
    if fault:
        findings = [Finding(worst(fault.level, level), fault.reason)]
    else:  # a blemish is the likely cause where the controller does badly, and a remark where not
        findings = [Finding(level, each) for each in (*causes, reason)]
        if unseen.finding.level == "trusted":
            findings.append(unseen.finding)
        else:
            findings.insert(0, unseen.finding)
    estimated = costs.estimated(history, judge.models, goal, controller, K0)
    model = replace(judge.models[0] if goal.is_state else model, y0=controller.y0, u0=controller.u0)
    evidence = Evidence("log", model, judge.models, [*off_equilibrium, *findings], log.doubts)
    return LogEvidence(evidence, estimated, {"held_out": unseen.record})


def _fault(history: History, goal: Goal) -> Finding | None:
    """What makes every model of the log suspect, so that none can vouch for the controller."""
    if reason := blemishes.unexcited(history, goal):
        return Finding("rejected", reason)
    backwards = goal.dt is None and blemishes.runs_backwards(history)
    reason = backwards or blemishes.input_is_late(history, goal)
    reason = reason or blemishes.unseen_input(history, goal)
    return Finding("doubtful", reason) if reason else None


class _Judge:
    """Tries the controller on the log's own model, and on its rivals."""

    def __init__(self, history: History, goal: Goal, plain: Controller, controller: Controller):
        assert goal.W is not None
        self.history, self.goal, self.plain, self.controller = history, goal, plain, controller
        y, u = np.split(history.signals.scale, [history.signals.p])
        Q = goal.W[: len(y), : len(y)]
        self.noise = history.sensor_noise(Q * np.outer(y, y)) if history.lags > 1 else 0.0
        draws = history.by_chance(DRAWS if history.lags * len(y) <= 200 else 4)
        self.models = [without_hum(each, plain.linear()) for each in (history.model(), *draws)]
        own, push = self.models[0], (STATE_DISTURBANCE if goal.is_state else LEAST_DISTURBANCE) * u
        matters = (own.disturbed(push).S.diagonal() > 1.01 * own.S.diagonal()).any()
        self.push = push if matters else None

    def gap(self, model: Model, priced: bool = True) -> float:
        if not Loop(model, self.controller.linear()).stable:
            return np.inf
        if not priced:
            return 0.0
        model = model if self.push is None else model.disturbed(self.push)
        return cost_gap(model, self.goal, self.plain.linear(), self.noise)

    def finding(self, blemished: bool) -> Finding:
        own = self.gap(self.models[0])
        if own > (BLEMISHED_GAP if blemished else TRUSTED_GAP):
            what = "is unstable" if np.isinf(own) else f"costs {percent(own)} more than the best"
            reason = f"The controller {what} on the fullest model that the log supports."
            level: Level = "rejected" if own > REJECTED_GAP else "doubtful"
            return Finding(level, reason if blemished else f"{reason} {MORE}")
        gaps = np.array([self.gap(model, i < PRICED) for i, model in enumerate(self.models[1:])])
        if (bad := (gaps > RIVAL_GAP).sum()) > 1 or np.isinf(gaps).any():
            return Finding(
                "rejected" if np.isinf(gaps).mean() > 0.25 else "doubtful",
                "The log has too little excitation to pin the plant down: the controller is "
                f"unstable or far from the best on {bad} of {len(gaps)} models that fit it as "
                f"well. {MORE}",
            )
        # A third of the rows leaves more to chance than all of them do.
        typical = float(np.median(gaps[:PRICED]))
        allowed = min(own + max(CHANGE, 8 * (typical - own)), RIVAL_GAP)
        if self._worst(self.history.by_time()) > allowed:
            return Finding(
                "doubtful",
                "The controller does much worse on a model of the log's first or last third alone. "
                "The plant may have changed: record again, for longer.",
            )
        if self._worst(self.history.by_size()) > RIVAL_GAP:
            return Finding(
                "doubtful",
                "The controller does much worse on a model of the small or the large signals "
                "alone. The plant may be nonlinear: record again, nearer to the operating point.",
            )
        return Finding(
            "trusted",
            f"The controller is stable on all {len(gaps) + 5} models drawn from those that the log "
            f"allows, and typically costs {percent(typical)} more than each one's best.",
        )

    def _worst(self, models: list[Model]) -> float:
        return max(self.gap(without_hum(model, self.plain.linear())) for model in models)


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
