"""The check of a controller against the log that it was learned from."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchlqr.checks import blemishes
from torchlqr.checks.held_out import held_out
from torchlqr.checks.rivals import History, Trial, trial
from torchlqr.checks.verdict import Check, Finding, Level, cost_record, percent
from torchlqr.control.autoregression import Signals
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.identification import LEAST_DISTURBANCE
from torchlqr.control.loop import Linear, Loop
from torchlqr.control.model import Model
from torchlqr.linalg import Array

MOST_ROWS = 40_000  # of a longer log, pieces from all over are used
DRAWS = 16  # of models by chance; a large plant has fewer
DOUBTFUL_GAP, REJECTED_GAP = 0.25, 1.0  # on the log's own model
RIVAL_GAP = 0.5  # on the others
# A gain on the state is meant for disturbances, and a quiet log may show sensor noise alone.
STATE_DISTURBANCE = 0.05
MORE = "Record a longer log, with a larger test signal that changes more often."


def check(
    signals: Signals, goal: Goal, plain: Controller, controller: Controller, K0: Array | None
) -> Check:
    """`controller` is `plain`, or its version that follows a reference and so costs a bit more."""
    assert goal.W is not None
    history = History(signals.thinned(MOST_ROWS), goal.is_state)
    findings, causes = [], []
    if reason := blemishes.unexcited(history, goal):
        findings.append(Finding("rejected", reason))
    elif reason := blemishes.input_is_late(history, goal):
        findings.append(Finding("rejected" if goal.is_state else "doubtful", reason))
    else:
        if found := blemishes.saturation(history, goal):
            history = History(found[0], goal.is_state)
            causes.append(found[1])
        if goal.is_state and (reason := blemishes.hidden_state(history)):
            causes.append(reason)

    p, scale = signals.p, signals.scale
    push = (STATE_DISTURBANCE if goal.is_state else LEAST_DISTURBANCE) * scale[p:]
    noise = history.sensor_noise(goal.W[:p, :p] * np.outer(scale[:p], scale[:p]))

    def tried(model: Model) -> Trial:
        if controller.track and not Loop(model, controller.linear()).stable:
            return Trial(np.inf, np.inf)
        return trial(model, goal, plain.linear(), push, noise * (history.lags > 1))

    model = history.model()
    draws = list(history.by_chance(DRAWS if len(model.A) <= 200 else 4))
    own, unseen = tried(model), held_out(history)
    if not findings:
        level, reason = _judge(own, history, draws, tried)
        # A blemish is the likely cause where the controller does badly, and a remark where not.
        findings += [Finding(level, each) for each in causes] + [Finding(level, reason)]
        findings.append(unseen.finding)
    start = (
        ("as logged, without its test signal", blemishes.logged_feedback(history))
        if K0 is None
        else ("starting gain", Controller.of_gain(K0, goal).linear())
    )
    evidence = {
        "kind": "estimated",
        "method": "on a linear model of the log, under its noise; not tried on the plant",
        "start": _costs(*start, [model, *draws], goal.W),
        "learned": _costs("learned controller", controller.linear(), [model, *draws], goal.W),
    }
    model = replace(model, y0=controller.y0, u0=controller.u0)
    return Check(controller, findings, evidence, model, details={"held_out": unseen.record})


def _judge(own: Trial, history: History, draws: list[Model], tried: Any) -> tuple[Level, str]:
    chance = np.array([tried(model).gap for model in draws])
    if own.gap > DOUBTFUL_GAP:
        what = "is unstable" if np.isinf(own.gap) else f"costs {percent(own.gap)} too much"
        level: Level = "rejected" if own.gap > REJECTED_GAP else "doubtful"
        return level, f"The controller {what} on the fullest model that the log supports. {MORE}"
    if (bad := chance > RIVAL_GAP).sum() > 1 or np.isinf(chance).any():
        return "rejected" if np.isinf(chance).mean() > 0.25 else "doubtful", (
            f"The log has too little excitation to pin the plant down: the controller is unstable "
            f"or far from the best on {bad.sum()} of {len(draws)} models that fit it as well. "
            f"{MORE}"
        )
    for parts, which, advice in (
        (history.by_time(), "one half of the log", "The plant may have changed. Record again"),
        (
            history.by_size(),
            "the small or the large signals",
            "The plant may be nonlinear. Stay near the operating point",
        ),
    ):
        if max(tried(model).gap for model in parts) > RIVAL_GAP:
            return "doubtful", (
                f"The controller is unstable or far from the best on a model of {which} alone. "
                f"{advice}, and log for longer."
            )
    return "trusted", (
        f"The controller is stable on all {len(draws) + 5} models drawn from those "
        f"the log allows, and typically within {percent(float(np.median(chance)))} of the best."
    )


def _costs(label: str, controller: Linear, models: list[Model], W: Array) -> dict[str, Any]:
    """The cost on the first model. Its interval is symmetric in the logarithm, so above zero."""
    cost, *others = (Loop(model, controller).cost(W) for model in models)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.mean(np.log(np.divide(others, cost)) ** 2))
        return cost_record(label, cost, cost * np.exp(-2 * spread), cost * np.exp(2 * spread))


def operating_point(goal: Goal, model: Model, signals: Signals) -> tuple[Goal, list[Finding]]:
    """The goal with the point of rest nearest to what it gives, or else to the log's mean."""
    p, target, sizes = signals.p, signals.mean.copy(), signals.scale.copy()
    for given, part in (goal.y0, slice(p)), (goal.u0, slice(p, None)):
        if given is not None:
            target[part], sizes[part] = given, sizes[part] / 100
    rest = model.at_rest(target, sizes)
    y0 = rest.y0 if goal.y0 is None else goal.y0
    u0 = rest.u0 if goal.u0 is None else goal.u0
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
    return replace(goal, y0=y0, u0=u0), findings


def _text(values: Array) -> str:
    return f"[{', '.join(f'{each:.4g}' for each in values)}]"
