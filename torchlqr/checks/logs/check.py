"""Gathers what a log tells of its plant, and of its own faults, for the judge."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.evidence import Evidence, Measure, Part
from torchlqr.checks.logs import costs, diagnoses, drives
from torchlqr.checks.logs.witness import Autoregression, Witness
from torchlqr.control.controller import Controller
from torchlqr.control.equilibrium import nearest_equilibrium
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.contest import moves
from torchlqr.identification.realisation import LEAST_DISTURBANCE
from torchlqr.identification.regression import ages
from torchlqr.linalg import Array
from torchlqr.readers.logs import Log

MOST_ROWS = 20_000  # more would cost seconds, and sharpen no check that matters
SINGLE_STEP = 2.5  # moves of an input. One step there and back determines no long autoregression
FEW_STEPS = 8
EARLY_LAGS = 15  # of a long dead time, the witness looks at the last so many samples
# A gain on the state is meant for disturbances, and a quiet log may show sensor noise alone. So
# costs are compared with this much more noise at each input, as a share of its deviation.
STATE_DISTURBANCE = 0.05


class LogEvidence(NamedTuple):
    evidence: Evidence
    costs: dict[str, Any] | None  # the seed's "evidence" in a summary


def evidence_of(
    log: Log, model: Model, goal: Goal, controller: Controller, K0: Array | None = None
) -> LogEvidence:
    """`model` is the one that `identify` found in the log."""
    whole = Signals.of(log.y, np.hstack([log.u, log.d]), log.first)
    kept = _sample(whole)
    first = (whole.age[kept] == 0) | (np.diff(kept, prepend=-2) > 1)
    regression = Autoregression(replace(whole, z=whole.z[kept], age=ages(first)), log.is_state)
    others = {name: column[kept] for name, column in log.others.items()}
    measures = [*_operating_point(goal, model, whole)]
    if len(controller.track) == len(log.u_names):
        measures.append(_beyond_the_log(model, controller, log))
    remarks = [log.dt_guess] if log.dt_guess else []
    evidence = Evidence("log", model, model.plausible, measures=measures, remarks=remarks)

    m = len(log.u_names)
    late = diagnoses.input_is_late(regression, m, log.is_state)
    sine = diagnoses.one_sine(regression.signals, log.u_names)
    # Shifted rows or a sine make the plant's inverse look like a dynamic law. And a true one does
    # not hide the effect of an input on the whole state.
    static = bool(late or sine or (log.is_state and regression.lags == 1))
    # Each of these faults makes every model of the log suspect, so the witness is not heard.
    fault = diagnoses.pure_feedback(regression, log.u_names, static)
    if fault:
        evidence = replace(evidence, measures=[Measure("pure_feedback", 1, fault), *measures])
    fault = (
        fault
        or diagnoses.left_out(regression, m, others)
        or (sine if regression.lags > 1 else None)
        or diagnoses.thinned(regression, m)
        or (None if log.dt else diagnoses.runs_backwards(regression, m))
        or (late if log.is_state else None)
    )
    if not fault:
        evidence = _with_witness(evidence, regression, late, log, goal, controller)
        fault = None if evidence.causes else diagnoses.unseen_input(regression, model, log.u_names)
    evidence = replace(evidence, doubts=[*log.doubts, fault] if fault else log.doubts)

    assert evidence.model is not None
    point: dict[str, Any] = {"y0": controller.y0[: whole.p], "u0": controller.u0}
    evidence = replace(evidence, model=replace(evidence.model, **point))
    start = None if K0 is None else Controller.of_gain(K0, goal)
    estimated = None
    if goal.W is not None:
        estimated = costs.estimated(evidence, goal.W, len(log.y), controller, start)
    return LogEvidence(evidence, estimated)


def _with_witness(
    evidence: Evidence,
    regression: Autoregression,
    late: str | None,
    log: Log,
    goal: Goal,
    controller: Controller,
) -> Evidence:
    """Where a fault is suspected, the witness sees the log as it would be without the fault."""
    model, p, m = evidence.model, len(log.y_names), len(log.u_names)
    assert model is not None
    every = _rows_per_step(model, log)
    if late:
        signals, causes = diagnoses.shifted(regression.signals, m), [late]
    else:
        signals, causes = drives.effective_inputs(regression, log.u_names)
    skipped = [max(delay * every - EARLY_LAGS, 0) for delay in model.delays]
    skipped += [0] * (signals.m - len(skipped))
    if causes or any(skipped):
        regression = Autoregression(signals.delayed(tuple(skipped)), log.is_state)
    if log.is_state and not late and (hidden := diagnoses.hidden_state(regression)):
        causes.append(hidden)

    # Of states, the fit is this regression with one lag. If more lags help, the fit is just wrong.
    # A slower model cannot predict the log's rows, so then only the parts are compared.
    tested = None if log.is_state or every > 1 else model
    witness = Witness(regression, skipped, tested, controller.linear(), every)
    count = moves(signals, m)
    parts = [*_parts(witness)] if count > SINGLE_STEP else []
    if tested and parts:
        # The optimum leans on the whole model, its noise included. Unless the log is a step test,
        # whose few parameters suffice, a vague witness is then a doubt and no excuse.
        is_strict = goal.wants_optimum and goal.W is not None and count > FEW_STEPS
        by_chance = tuple if is_strict else witness.by_chance
        parts.insert(0, Part(witness.model(), "that assumes no order", by_chance, is_whole=True))
    elif log.is_state and (causes or regression.lags > 1):
        fuller = replace(witness.model(), dt=model.dt, y_names=model.y_names, u_names=model.u_names)
        evidence = replace(evidence, model=fuller, plausible=[*witness.by_chance()])

    y, u = np.split(signals.scale[: p + m], [p])
    weight = np.zeros((p, p)) if goal.W is None else goal.W[:p, :p] * np.outer(y, y)
    return replace(
        evidence,
        parts=parts,
        measures=[*evidence.measures, _held_out(witness)] if parts else evidence.measures,
        causes=causes,
        sensor_cost=regression.sensor_noise(weight),
        disturbance=(STATE_DISTURBANCE if log.is_state else LEAST_DISTURBANCE) * u,
    )


def _held_out(witness: Witness) -> Measure:
    ratio = witness.held_out()
    reason = (
        f"A model of the log's first two thirds predicts the last third with {ratio:.2g} times the "
        "usual error, so no one linear model fits the whole log. Record again near one operating "
        "point, or keep only the part that is like the plant today."
    )
    return Measure("held_out", ratio, reason)


def _parts(witness: Witness) -> Iterator[Part]:
    regression = witness.regression
    sizes = (regression.past[:, 1 : 1 + regression.signals.z.shape[1]] ** 2).sum(1)
    choices = (
        (regression.rows, "the log's first third", "the log's last third"),
        (sizes, "the small signals", "the large signals"),
    )
    for key, *names in choices:
        low, high = np.quantile(key, [1 / 3, 2 / 3])
        for name, rows in zip(names, (key <= low, key >= high), strict=True):
            yield Part(witness.model(rows), f"of {name} alone", partial(witness.by_chance, rows))


def _sample(signals: Signals) -> Array:
    """About MOST_ROWS rows, in pieces from all over the log, and those with each input's step."""
    pieces = signals.pieces()
    count = max(len(pieces) * MOST_ROWS // len(signals.z), 2)
    chosen = {*np.linspace(0, len(pieces) - 1, min(count, len(pieces))).round().astype(int)}
    steps = np.abs(np.diff(signals.z[:, signals.p :], axis=0)).argmax(0)
    chosen |= {*np.searchsorted([each.start for each in pieces], steps, "right") - 1}
    return np.concatenate([np.r_[pieces[i]] for i in sorted(chosen)])


def _beyond_the_log(model: Model, controller: Controller, log: Log) -> Measure:
    """Integral action that is slower than the log rests on a steady gain that the log lacks."""
    steps = len(log.y) / _rows_per_step(model, log)
    sensitivity = Loop(model, controller.linear()).sensitivity(np.array([1 / steps]))
    reason = (
        "The loop would take longer to follow a set point than the whole log lasts, so the log "
        "cannot vouch for it. Record for longer, until the plant settles, or allow more effort."
    )
    return Measure("slower_than_log", sensitivity.item(), reason)


def _rows_per_step(model: Model, log: Log) -> int:
    return round(model.dt / log.dt) if model.dt and log.dt else 1


def _operating_point(goal: Goal, model: Model, signals: Signals) -> Iterator[Measure]:
    nearest, y0, u0 = nearest_equilibrium(goal, model), goal.y0, goal.u0
    assert y0 is not None and u0 is not None
    target = np.concatenate([y0, u0])
    mean, scale = signals.mean[: len(target)], signals.scale[: len(target)]
    missed = np.abs(target - np.concatenate([nearest.y0, nearest.u0]))
    # The fit's equilibria are less certain far from the log's mean.
    uncertain = scale + np.abs(target - mean) / 5
    reason = (
        f"By the log, the plant cannot rest at the given operating point. The nearest equilibrium "
        f"is y0 = {_text(nearest.y0)} with u0 = {_text(nearest.u0)}. Change plant.y0, or leave "
        "plant.u0 out."
    )
    yield Measure("off_equilibrium", (missed / uncertain).max(), reason)


def _text(values: Array) -> str:
    return f"[{', '.join(f'{each:.4g}' for each in values)}]"
