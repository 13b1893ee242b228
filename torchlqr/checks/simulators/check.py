"""The evidence on a controller that was tried on a simulator: what happened, and why."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlqr.checks.evidence import Evidence, Measure
from torchlqr.checks.simulators import causes
from torchlqr.checks.simulators.causes import listed
from torchlqr.checks.simulators.settling import late_errors, saturation
from torchlqr.checks.simulators.trial import Trial
from torchlqr.checks.verdict import percent
from torchlqr.control.model import Model
from torchlqr.errors import argument
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array

ADVICE = (
    "Check that plant.y0 is an equilibrium, and that episodes start near enough to it for the "
    "inputs' limits. If so, raise samples, or try another algo."
)


def trial_evidence(
    whole: Trial, short: Trial, survey: Survey | None, model: Model | None, is_learned: bool
) -> Evidence:
    """Of one controller's whole and short episodes. A run with next to no samples has no survey.

    `is_learned` says that the controller is the method's own gain, and no design for the model.
    """
    count = len(whole.episodes) + len(short.episodes)
    success = f"Tried from {count} starts that learning never saw, it held the plant every time."
    measures = [*_failures(whole, short, count), saturation(whole)]
    remarks = [_time_limit(short.time_limit)]
    if survey is None:
        reason = "The run holds too few samples to tell how good the gain is. Raise samples."
        measures.append(Measure("too_few_samples", 1, reason))
        return Evidence("simulator", model, measures=measures, remarks=remarks)
    if not whole.runaways:
        measures += late_errors(whole, survey)

    remarks.append(_redundant(survey))
    evidence = Evidence("simulator", model, measures=measures, remarks=remarks, success=success)
    if _fail(measures) and (cause := causes.no_effect(survey) or causes.far_from_linear(survey)):
        return replace(evidence, suspects=[cause])  # the fit can tell no more

    hidden = [] if len(whole.controller.A) else [*_hidden_state(survey)]
    remarks = [*remarks, *(each.reason for each in hidden)]
    diagnoses = [*hidden, *_wrong_u0(survey)]
    suspects = _fail(diagnoses)
    if _fail(measures) and not suspects:
        suspects = [*filter(None, [causes.no_equilibrium(survey), causes.never_near(survey)])]
    if not suspects:
        diagnoses.append(_learning_gap(survey, whole.controller.D if is_learned else None))
        if _fail(measures) and not _fail(diagnoses):
            remarks.insert(0, ADVICE)
    measures = [*measures, *diagnoses, _unreachable(survey)]
    return replace(evidence, measures=measures, suspects=suspects, remarks=remarks)


def _fail(measures: list[Measure]) -> list[str]:
    return [each.reason for each in measures if each.level != "trusted"]


def _failures(whole: Trial, short: Trial, count: int) -> Iterator[Measure]:
    falls, runaways = whole.falls + short.falls, whole.runaways + short.runaways
    reason = f"The plant falls: {falls} of {count} episodes terminated under the controller."
    yield Measure("falls", falls, reason)
    reason = (
        f"The plant runs away under the controller in {runaways} of {count} episodes: they end far "
        "further from the goal than they began."
    )
    yield Measure("runaways", runaways, reason)


def _time_limit(steps: int | None) -> str:
    if steps is None:
        return ""
    return f"No episode gets past step {steps}, so `terminated` is taken as a time limit there."


def _hidden_state(survey: Survey) -> Iterator[Measure]:
    """What the best plain gain loses, where the entries that were given as the state are not."""
    if not (survey.goal.is_state and survey.fit.lags and survey.regulator):
        return
    gap = survey.gap(survey.gain, survey.regulator.gain)
    loss = f"The best plain gain costs about {percent(gap)} more than a controller with an observer"
    if gap == np.inf:
        loss = "No gain was found that holds the plant without an observer"
    reason = (
        "The observation is not the whole state: earlier samples predict the next one much better, "
        f"as with a delay, a hidden state or sensor noise. {loss}, which "
        f"{argument('plant.outputs', survey.goal.y_names)} gives."
    )
    yield Measure("hidden_state_gap", survey.hidden_state_gap(), reason)


def _wrong_u0(survey: Survey) -> Iterator[Measure]:
    """Where u0 was not found, but given or taken as zero."""
    goal, regulator = survey.goal, survey.regulator
    if regulator is None or survey.W is None or goal.u0 is None:
        return
    needed = regulator.equilibrium_input(survey.u0).clip(goal.u_min, goal.u_max)
    own, least = (y @ survey.Q @ y for y in map(regulator.offset, (survey.u0, needed)))
    best = least + regulator.cost(regulator.gain, survey.resets, survey.fit.S)
    reason = (
        f"u0=[{listed(survey.u0)}] does not hold the goal, which needs about [{listed(needed)}]. "
        "Give that as plant.u0, or leave it out to have it found."
    )
    yield Measure("u0_gap", (own - least) / max(best, 1e-300), reason)


def _learning_gap(survey: Survey, K: Array | None) -> Measure:
    gap = survey.open_gap()
    if K is not None:
        gap = max(gap, survey.gap(K, survey.gain))
    much = f"about {percent(gap)} more than" if np.isfinite(gap) else "far more than"
    reason = (
        f"Learning has not converged: by a fit of the samples, the controller may cost {much} the "
        "best one. Raise samples, or try another algo."
    )
    return Measure("learning_gap", gap, reason)


def _redundant(survey: Survey) -> str:
    redundant, names = survey.fit.redundant, np.array(survey.goal.y_names)
    if not redundant.any() or redundant.all():
        return ""
    key = "plant.states" if survey.goal.is_state else "plant.outputs"
    return (
        f"Near the goal, the fit leaves out what is constant or follows from the other entries: "
        f"{listed(names, redundant)}. {argument(key, names[~redundant].tolist())} drops that."
    )


def _unreachable(survey: Survey) -> Measure:
    away: Array = np.abs(survey.centre) > 3 * survey.spread + 1e-9
    away &= survey.fit.idle & (survey.Q.diagonal() > 0)
    reason = (
        f"No input brings {listed(survey.goal.y_names, away)} to plant.y0. Give it the value that "
        f"it keeps, about {listed(survey.centre + survey.goal.y0, away)}, or leave it out."
    )
    return Measure("unreachable_entries", away.sum(), reason)
