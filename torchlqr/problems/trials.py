"""Chooses a seed's controller for a simulator by trials, and gathers the evidence on it."""

from dataclasses import replace

import numpy as np

from torchlqr.checks.evidence import Measure
from torchlqr.checks.simulators.check import trial_evidence
from torchlqr.checks.simulators.trial import Bench, Trial
from torchlqr.control.controller import Controller
from torchlqr.control.design import Design, design_for
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.envs.gym import GymEnv
from torchlqr.identification.local.models import design_models
from torchlqr.identification.local.survey import Survey
from torchlqr.problems.problem import Outcome
from torchlqr.training.session import Session

CHOOSING, CONFIRMING, DESIGNING, SHORT = 0, 1, 2, 3  # series of episodes
LEAST_ROWS = 10  # for each signal, before a fit means anything
LEAST_STARTS, MOST_STARTS = 8, 100  # of the short episodes
LARGER_MODEL = 0.98  # it must cost less than this share to be preferred


def tried_outcome(session: Session, seed: int, again: bool) -> Outcome:
    """The outcome of the seed at this place. With `again`, it is tried on new episodes."""
    env, samples = session.env, session.config.evaluation_samples
    assert isinstance(env, GymEnv)
    copy, series = env.copies[seed], CONFIRMING if again else CHOOSING
    rows = copy.history.rows()
    enough = len(rows.y) >= LEAST_ROWS * (env.num_states + env.num_inputs)
    survey = copy.survey() if enough else None
    goal = replace(env.simulator.goal, u0=survey.u0 if survey else copy.u0)
    bench = Bench(env.simulator, samples, survey.Q if survey else np.eye(env.num_states), [rows])

    K = session.gain(seed)
    design, model = Design(Controller.of_gain(K, goal)), survey.fit.model() if survey else None
    is_learned = goal.is_state and (goal.wants_optimum or not session.learner.fits_model)
    if survey and not is_learned:
        design, model = _designed(bench, survey, replace(goal, W=survey.W))
        K = K if len(design.controller.A) else design.controller.D
    trial = bench.trial(design.controller, series)

    label, first_gains = _starting_point(session, seed, goal)
    start = min((bench.trial(each, series) for each in first_gains), key=lambda each: each.rank)
    may_return = env.simulator.nonlinear and session.task.K0 is not None
    if may_return and not (goal.track or goal.max_sensitivity) and start.rank < trial.rank:
        remark = "The learned gain measured worse than plant.K0, so the result is plant.K0."
        design, trial, K = Design(start.controller, [remark]), start, start.controller.D

    model = model and replace(model, y0=design.controller.y0, u0=design.controller.u0)
    short = bench.short_trial(trial, SHORT + series, _short_length(model, trial, samples))
    costs = {
        "kind": "measured",
        "method": f"{samples:,} more steps each, on the same episodes, without exploration",
        "start": start.record(label),
        "learned": trial.record("learned gain" if goal.is_state else "learned controller"),
        "falls_while_learning": copy.falls,
    }
    return Outcome(
        design,
        goal,
        trial_evidence(trial, short, survey, model, is_learned),
        gain=K if goal.is_state else None,
        fitted=model if session.learner.fits_model else None,
        costs=costs,
    )


def _designed(bench: Bench, survey: Survey, goal: Goal) -> tuple[Design, Model]:
    """The best of the designs for the survey's models, by a trial of their own."""
    candidates = []
    for place, model in enumerate(design_models(survey)):
        for design in _with_starts(design_for(model, goal)):
            candidates.append((design, model, LARGER_MODEL**-place))

    def rank(design: Design, model: Model, handicap: float) -> tuple[float, ...]:
        if design.failure:
            return (np.inf,)
        *failures, cost = bench.trial(design.controller, DESIGNING).rank
        peak = Measure("peak", Loop(model, design.controller.linear()).peak, "")
        return *failures, peak.level != "trusted", handicap * cost

    best = candidates[0] if len(candidates) == 1 else min(candidates, key=lambda each: rank(*each))
    return best[:2]


def _with_starts(design: Design) -> list[Design]:
    """An observer that starts at y0 takes the first measurement for a violent move, and kicks the
    plant. So it starts at that measurement, unless it would take it for a load and do worse."""
    if not len(design.controller.A):
        return [design]
    at_y = design._replace(controller=replace(design.controller, starts_at_y=True))
    return [at_y, design] if design.controller.track else [at_y]


def _starting_point(session: Session, seed: int, goal: Goal) -> tuple[str, list[Controller]]:
    """What the result is compared with. A user's K0 may be meant with the u0 found, or without."""
    K0 = session.K0[seed].double().cpu().numpy()
    if session.task.K0 is None:
        label = "first gain found" if goal.is_state else "no feedback"
        return label, [Controller.of_gain(K0 * goal.is_state, goal)]
    controller, first_input = Controller.of_gain(K0, goal), session.task.source.first_input
    if controller.u0.any() and not first_input.any():
        return "starting gain", [controller, replace(controller, u0=first_input)]
    return "starting gain", [controller]


def _short_length(model: Model | None, trial: Trial, samples: int) -> int:
    """Steps within which a bad start shows: the loop's slowest time constant."""
    radius = abs(Loop(model, trial.controller.linear()).poles[0]) if model else 1.0
    steps = 1 / max(1 - radius, 1e-9)
    return int(np.clip(steps, samples / MOST_STARTS, samples / LEAST_STARTS)) or 1
