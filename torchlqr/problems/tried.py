"""Makes a seed's controller for a simulator, and tries it beside the one that it began with."""

from dataclasses import replace
from functools import partial

import numpy as np

from torchlqr.checks.judge import Evidence
from torchlqr.checks.simulators.check import findings_of
from torchlqr.checks.simulators.trial import Trial
from torchlqr.control.controller import Controller
from torchlqr.control.design import Design, lqg, tracking
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.envs.gym import GymEnv
from torchlqr.identification.local.observed import observed_models
from torchlqr.identification.local.survey import Survey
from torchlqr.problems.problem import Outcome
from torchlqr.training.session import Session

CHOOSING, CONFIRMING, DESIGNING, STARTS = 0, 1, 2, 3  # series of episodes
MOST_STARTS = 100
LARGER_MODEL = 0.98  # it must cost less than this share to be preferred


def on_simulator(session: Session, seed: int, again: bool) -> Outcome:
    """The outcome of the seed at this place. With `again`, it is tried on new episodes."""
    env, problem, samples = session.env, session.task, session.config.evaluation_samples
    assert isinstance(env, GymEnv)
    simulator, copy = env.simulator, env.copies[seed]
    enough = len(copy.history.rows().y) >= 10 * (env.num_states + env.num_inputs)
    survey = copy.survey() if enough else None
    goal = replace(problem.goal, u0=survey.u0 if survey else copy.u0)
    K0, K = (each[seed].double().cpu().numpy() for each in (session.K0, session.learner.actor.K))
    series = CONFIRMING if again else CHOOSING
    measure = partial(Trial.of, simulator, series=series, samples=samples)

    plain, model = Controller.of_gain(K, goal), survey.fit.model() if survey else None
    if survey and not goal.is_state:
        plain, model = _observer(env, survey, goal, samples) or (plain, model)
    model = model and replace(model, y0=plain.y0, u0=plain.u0)
    label, given = "starting gain", [Controller.of_gain(K0, goal)]
    if problem.K0 is None:
        label = "first gain found" if goal.is_state else "no feedback"
        given = [Controller.of_gain(K0 * goal.is_state, goal)]
    elif problem.goal.u0 is None and given[0].u0.any() and not simulator.first_input.any():
        given.append(replace(given[0], u0=simulator.first_input))  # as u = -K0 (y - y0)
    start, trial = min(map(measure, given), key=lambda each: each.rank), measure(plain)

    notes = []
    if simulator.nonlinear and problem.K0 is not None and start.rank < trial.rank:
        trial = start
        notes.append("The learned gain measured worse than plant.K0, so the result is plant.K0.")
    gain = trial.controller.D
    if survey and model and goal.track:
        jolted = replace(model, S=model.S + survey.resets * goal.is_state)
        trial = measure(tracking(trial.controller, jolted, goal))
    length = _settling(model, trial.controller, samples)
    starts = measure(trial.controller, series=STARTS + series, longest=length)
    evidence = {
        "kind": "measured",
        "method": f"{samples:,} more steps each, on the same episodes, without exploration",
        "start": start.record(label),
        "learned": trial.record("learned gain" if goal.is_state else "learned controller"),
        "falls_while_learning": copy.falls,
    }
    findings = findings_of(trial, starts, gain, survey)
    fitted = model if session.learner.fits_model else None
    found = Evidence("simulator", model, findings=findings, remarks=notes)
    return Outcome(
        Design(trial.controller), goal, found, gain if goal.is_state else None, fitted, evidence
    )


def _observer(
    env: GymEnv, survey: Survey, goal: Goal, samples: int
) -> tuple[Controller, Model] | None:
    """The best LQG controller of the survey's models, by a trial of its own."""
    found = []
    for place, model in enumerate(observed_models(survey)):
        if controller := lqg(model, goal):
            *failures, cost = Trial.of(env.simulator, controller, DESIGNING, samples).rank
            found.append(((*failures, cost / LARGER_MODEL**place), controller, model))
    return min(found, key=lambda each: each[0])[1:] if found else None


def _settling(model: Model | None, controller: Controller, samples: int) -> int:
    """Steps within which a bad start shows as a fall: the loop's slowest time constant."""
    radius = abs(Loop(model, controller.linear()).poles[0]) if model else 1.0
    return int(np.clip(1 / max(1 - radius, 1e-9), samples / MOST_STARTS, samples / 8)) or 1
