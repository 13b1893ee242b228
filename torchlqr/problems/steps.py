"""The three steps of textbook control as users call them: identify, design, check. No torch."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.checks.evidence import Evidence
from torchlqr.checks.judge import judge
from torchlqr.checks.logs.check import evidence_of
from torchlqr.checks.verdict import Verdict
from torchlqr.control.controller import Controller
from torchlqr.control.design import design_for
from torchlqr.control.equilibrium import with_operating_point
from torchlqr.control.feedforward import count_outputs
from torchlqr.control.goal import BRYSON, GOAL_KEYS, Goal, numbered, with_bryson
from torchlqr.control.matrices import cost_matrix, has_weights
from torchlqr.control.model import Model
from torchlqr.control.plant import Plant, note_default_weights
from torchlqr.control.systems import as_model, is_system
from torchlqr.errors import InputError, suggestion
from torchlqr.identification.excitation import require_variety
from torchlqr.identification.fit import fit_outputs, fit_states, misfit_of
from torchlqr.problems.keys import refuse, tracked
from torchlqr.readers.choice import LOG_KEYS
from torchlqr.readers.logs import Log
from torchlqr.settings import Count, Index, Positive, build

log = logging.getLogger(__name__)

STRUCTURE_KEYS = ("order", "delay", "control_dt")
_WISHES = ("Q", "R", "N", *BRYSON, "max_sensitivity")  # beside what a controller knows


@dataclass(frozen=True)
class _Structure:
    order: Count | None = None
    delay: Index | None = None
    control_dt: Positive | None = None


def identify(
    log: Any,
    order: int | None = None,
    delay: Any = None,
    control_dt: float | None = None,
    *,
    u_min: Any = None,
    u_max: Any = None,
    **columns: Any,
) -> Model:
    """A linear model of the logged plant, with its noise and the other models that the log allows.

    log: a `Log`, or what `Log` reads. `columns` then holds its keywords, such as outputs=.
    order, delay: found unless they are given. The delay counts the log's samples.
    control_dt: the model's sample time, a multiple of the log's.
    u_min, u_max: the drive's limits, if the log holds commands beyond them.
    """
    data = _as_log(log, columns)
    limits = Goal.of({"u_min": u_min, "u_max": u_max}, data.y_names, data.u_names, None, [])
    data = as_applied(data, limits.u_min, limits.u_max)
    if data.is_state:
        refuse({"order": order, "delay": delay}, ("order", "delay"), "plant.states")
    order = build(_Structure, {"order": order}, "plant.").order
    delays, every = _delays(delay, len(data.u_names)), rows_per_step(data, control_dt)
    require_variety(data.transitions(use_cost=False).z, data.y_names, data.u_names, data.is_state)
    if data.is_state:
        model = fit_states(data.y, data.u, data.first, d=data.d, every=every)
    else:
        model = fit_outputs(data.y, data.u, data.first, order, delays, d=data.d, every=every)
    return replace(
        model,
        dt=data.dt and data.dt * every,
        y_names=tuple(data.y_names),
        u_names=tuple(data.u_names),
        d_names=tuple(data.d_names),
        periods=data.periods,
    )


def design(model: Any, *, dt: float | None = None, **wishes: Any) -> Controller:
    """The controller for a model from `identify`, or a system of SciPy or python-control.

    dt: the sample time, for a continuous system.
    wishes: Q, R, N or max_error, max_effort; track, max_sensitivity, y0, u0, u_min, u_max, u_rate.
    """
    _require_known(wishes, {*_WISHES, *GOAL_KEYS}, "design")
    given = with_bryson(wishes)
    model = as_model(model, dt)
    p, m = len(model.y0), len(model.u0)
    y, u = [*model.y_names] or numbered("y", p), [*model.u_names] or numbered("u", m)
    note_default_weights(given)
    facts: dict[str, Any] = {"periods": model.periods, "dt": model.dt, "is_state": model.is_state}
    goal = Goal.of(given, y, u, cost_matrix(given, p, m), tracked(given, y), **facts)
    found = design_for(model, with_operating_point(goal, model))
    if found.failure:
        raise InputError(found.failure)
    for remark in found.remarks:
        log.log(logging.WARNING if remark in found.warnings else logging.INFO, remark)
    return found.controller


def check(controller: Controller, log_or_model: Any, **keys: Any) -> Verdict:
    """Whether to trust any controller on a log, a model from `identify`, a system or a `Plant`.

    Stability, margins and limits are judged. Given Q and R, so is the cost of a controller that
    does not track. `keys` also takes max_sensitivity, and the keywords of `Log`. The controller
    keeps its latest verdict, and states it in the files that it writes.
    """
    if not isinstance(controller, Controller):
        raise InputError(
            f"check takes a torchlqr.Controller first, not a {type(controller).__name__}. Use "
            "result.controller, design(...) or Controller.load(path)."
        )
    _require_known(keys, {*_WISHES, *LOG_KEYS}, "check")
    wishes = with_bryson({key: keys.pop(key) for key in _WISHES if key in keys})
    if isinstance(plant := log_or_model, Plant):
        log_or_model = replace(Model.of_state(plant.A, plant.B, plant.D0), dt=plant.dt)
    if isinstance(log_or_model, Model) or is_system(log_or_model):
        refuse(keys, [key for key in keys if key != "dt"], "a model")
        model = as_model(log_or_model, keys.get("dt"), usual_dt=controller.dt)
        _require_same_signals(controller, model)
        goal = _goal_of(controller, model, wishes)
        if model.scale is None:  # a known system has no operating point of its own
            model = replace(model, y0=controller.y0[: len(model.y0)], u0=controller.u0)
        evidence = Evidence("log" if model.plausible else "known", model, model.plausible)
        return _judged(controller, goal, evidence, wishes)
    data = _as_log(log_or_model, keys, controller)
    slower = controller.dt if controller.dt and data.dt else None
    try:
        rows_per_step(data, slower)
    except InputError:
        raise InputError(
            f"The controller runs every {slower:g} s, which is no multiple of the log's "
            f"{data.dt:g} s. Check it against a log at its own rate, or a faster one."
        ) from None
    if (len(data.y_names) + len(data.d_names), len(data.u_names)) != controller.D.shape[::-1]:
        raise _other_signals(controller, len(data.y_names) + len(data.d_names), len(data.u_names))
    data = as_applied(data, controller.u_min, controller.u_max)
    model = identify(data, control_dt=slower)
    goal = _goal_of(controller, model, wishes)
    return _judged(controller, goal, evidence_of(data, model, goal, controller).evidence, wishes)


def rows_per_step(data: Log, control_dt: Any) -> int:
    """How many of the log's rows pass in one step of the controller."""
    control_dt = build(_Structure, {"control_dt": control_dt}, "plant.").control_dt
    if control_dt is None:
        return 1
    if data.dt is None:
        raise InputError("plant.control_dt needs the log's own sample time. Give it as plant.dt.")
    every = max(round(control_dt / data.dt), 1)
    if abs(control_dt / (every * data.dt) - 1) > 0.01:  # a measured sample time is seldom round
        raise InputError(
            f"plant.control_dt={control_dt:g} must be a multiple of the log's sample time, "
            f"{data.dt:g} s. The nearest is {every * data.dt:g}."
        )
    return every


def as_applied(data: Log, u_min: Any, u_max: Any) -> Log:
    """The log with its inputs clipped to their limits, if that explains it better.

    If not, the limits are only meant for the controller.
    """
    beyond = ((data.u < u_min) | (data.u > u_max)).any(1)
    if not beyond.any():
        return data
    clipped = copy.copy(data)
    clipped.u = data.u.clip(u_min, u_max)
    if misfit_of(data.y, clipped.u, data.first) >= misfit_of(data.y, data.u, data.first):
        return data
    note = (
        f"The logged input lies beyond its limits in {beyond.sum():,} rows. The plant responds as "
        "if it was clipped there, so the fit takes it as clipped."
    )
    log.warning(note)
    clipped.notes = [*data.notes, note]
    return clipped


def _judged(
    controller: Controller, goal: Goal, evidence: Evidence, wishes: Mapping[str, Any]
) -> Verdict:
    is_given = wishes.get("max_sensitivity", "auto") not in ("auto", None)
    verdict = judge(controller, goal, replace(evidence, bound_is_binding=is_given))
    controller.verdict = verdict.record()
    return verdict


def _as_log(data: Any, columns: Mapping[str, Any], controller: Controller | None = None) -> Log:
    """Without keys that choose them, the columns are those that the controller names."""
    _require_known(columns, {*LOG_KEYS}, "Log")
    if isinstance(data, Log):
        refuse(columns, LOG_KEYS, "a Log that is already read, but to Log(...) itself")
        return data
    if controller and not {"states", "outputs"} & columns.keys():
        p, names = count_outputs(controller), controller.y_names
        own = {"outputs": names[:p], "disturbances": names[p:] or None}
        columns = {**own, "inputs": controller.u_names, **columns}
    return Log(data, **columns)


def _delays(delay: Any, m: int) -> tuple[int, ...] | None:
    if delay is None:
        return None
    delays = np.ravel(delay).tolist()
    if len(delays) not in (1, m):
        raise InputError(f"plant.delay must be one count of samples, or {m}: one for each input.")
    checked = [build(_Structure, {"delay": each}, "plant.").delay or 0 for each in delays]
    return tuple(checked * (m // len(checked)))


def _goal_of(c: Controller, model: Model, wishes: Mapping[str, Any]) -> Goal:
    """What the controller says of its own purpose. Without weights, its cost is not judged."""
    p, m = len(model.y0), len(model.u0)
    W = cost_matrix(wishes, p, m) if has_weights(wishes) else None
    own = {"y0": c.y0[:p], "u_min": c.u_min, "u_max": c.u_max}
    facts: dict[str, Any] = {"periods": c.periods[:p], "dt": c.dt, "is_state": not len(c.A)}
    goal = Goal.of({**wishes, **own}, c.y_names[:p], c.u_names, W, c.track, **facts)
    return replace(goal, u0=c.u0, u_step=c.u_step)


def _require_same_signals(c: Controller, model: Model) -> None:
    """A model may lack the disturbances that the controller measures: they are outside the loop."""
    p, m = len(model.y0), len(model.u0)
    if m != len(c.u0) or p not in (count_outputs(c), len(c.y0)):
        raise _other_signals(c, p + len(model.d_names), m)
    if c.dt and model.dt and abs(c.dt / model.dt - 1) > 0.01:
        raise InputError(
            f"The controller runs every {c.dt:g} s, but the model's sample time is {model.dt:g} s. "
            "Give a model with the controller's sample time."
        )


def _other_signals(c: Controller, p: int, m: int) -> InputError:
    return InputError(
        f"The controller measures {', '.join(c.y_names)} and sets {', '.join(c.u_names)}, but this "
        f"plant has {p} measured signals and {m} inputs. Give the same ones, in the same order."
    )


def _require_known(given: Mapping[str, Any], known: set[str], function: str) -> None:
    for key in sorted(given.keys() - known):
        raise InputError(f"{function} has no keyword '{key}'. {suggestion(key, known)}")
