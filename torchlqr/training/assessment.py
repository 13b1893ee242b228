"""Makes each seed's controller from what its method learned, and has it checked."""

from dataclasses import replace

import numpy as np

from torchlqr.checks import known
from torchlqr.checks.logs import check as logged
from torchlqr.checks.verdict import Check, Finding, Level
from torchlqr.control.controller import Controller
from torchlqr.control.design import lqg, tracking
from torchlqr.envs.gym import GymEnv
from torchlqr.envs.recorded import Dataset
from torchlqr.linalg import Array
from torchlqr.training.session import Session
from torchlqr.training.tried import on_simulator


def assess(session: Session, gains: Array, gaps: list[float | None]) -> list[Check]:
    """`gains` is (seeds, m, n), and `gaps` holds their true cost gaps on a known plant."""
    problem = session.problem
    if isinstance(problem.source, Dataset):
        checks: list[Check] = []
        for i, K in enumerate(gains):  # seeds see the same log, so mostly learn the same gain
            same = i and np.array_equal(K, gains[i - 1])
            checks.append(checks[-1] if same else _on_log(session, i, K))
    elif isinstance(session.env, GymEnv):
        checks = [on_simulator(session, i) for i in range(len(gains))]
    else:
        checks = [
            known.check(problem.source, K, _controller(session, i, K), gaps[i])
            for i, K in enumerate(gains)
        ]
    doubts = [Finding("doubtful", reason) for reason in problem.doubts]
    return [_with_doubts(check, doubts) for check in checks]


def confirm(session: Session, seed: int, check: Check) -> Check:
    """The last look at the check of the seed that was chosen. `seed` counts from 0."""
    if isinstance(session.env, GymEnv):  # the luck that made it win must not flatter it
        return on_simulator(session, seed, check) if session.config.num_seeds > 1 else check
    return check if check.fitted else replace(check, fitted=session.learner.model(seed))


def _with_doubts(check: Check, doubts: list[Finding]) -> Check:
    """A doubt about the source is the likely cause of whatever else was found, so it goes first."""
    level: Level = "rejected" if check.verdict.level == "rejected" else "doubtful"
    return replace(check, findings=[each._replace(level=level) for each in doubts] + check.findings)


def _controller(session: Session, seed: int, K: Array) -> Controller:
    goal = session.problem.goal
    plain = Controller.of_gain(K, goal)
    model = session.learner.model(seed) if goal.track else None
    return tracking(plain, model, goal) if model else plain


def _on_log(session: Session, seed: int, K: Array) -> Check:
    data, goal, model = session.problem.source, session.problem.goal, session.learner.model(seed)
    rest = model if model and not goal.is_state else data.one_step
    goal, findings = logged.operating_point(goal, rest, data.signals)
    model = model and replace(model, y0=rest.y0, u0=rest.u0)
    plain = lqg(model, goal) if model and not goal.is_state else Controller.of_gain(K, goal)
    if plain is None:
        reason = (
            "No controller stabilises the fitted model: a mode that does not decay is out of the "
            "inputs' reach, or has no weight in Q. Check Q, or record with a larger test signal."
        )
        return Check(Controller.of_gain(0 * K, goal), [Finding("rejected", reason)], fitted=model)
    controller = tracking(plain, model, goal) if model and goal.track else plain
    check = logged.check(data.signals, goal, plain, controller, session.problem.K0)
    plant = check.plant if goal.is_state else model
    return replace(check, findings=findings + check.findings, plant=plant, fitted=model)
