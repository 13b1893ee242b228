"""A recorded log. One of whole states is replayed to a learner; any other is identified."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchlqr.checks.logs.check import evidence_of
from torchlqr.control.design import Design, design_for
from torchlqr.control.equilibrium import with_operating_point
from torchlqr.control.goal import Goal
from torchlqr.control.matrices import cost_matrix, has_weights
from torchlqr.control.model import Model
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.recorded import Dataset, RecordedEnv
from torchlqr.identification.excitation import require_variety
from torchlqr.identification.weights import fit_weights, subsample
from torchlqr.linalg import Array
from torchlqr.problems.illustrations import log_and_model
from torchlqr.problems.keys import refuse, starting_gain, tracked
from torchlqr.problems.problem import Outcome, Problem, digest, from_gain
from torchlqr.problems.steps import STRUCTURE_KEYS, as_applied, identify, rows_per_step
from torchlqr.readers.logs import Log, Recording
from torchlqr.training.session import Session


@dataclass(frozen=True, kw_only=True)
class LogProblem(Problem):
    log: Log
    structure: Mapping[str, Any]  # the keywords of `identify`
    _outcomes: dict[bytes, Outcome] = field(default_factory=dict)

    @property
    def is_replayed(self) -> bool:
        """Whether a learner can take the rows as they are, as transitions of the whole state."""
        return self.log.is_state and not self.log.d_names and self.goal.dt == self.log.dt

    @property
    def cleaning(self) -> list[str]:
        return self.log.notes

    @cached_property
    def model(self) -> Model:
        return identify(self.log, **self.structure)

    def budget(self, samples: int | None) -> int:
        rows = len(self.source.recording.z)
        return min(rows, samples or rows)

    def fitted_outcome(self, samples: int) -> Outcome:
        """Of a model of the first so many transitions. It is checked against all of them."""
        whole = samples == self.budget(None)
        model = self.model if whole else identify(_first(self.log, samples), **self.structure)
        goal = with_operating_point(self.goal, model)
        design = design_for(model, goal)
        gain = None
        if goal.is_state:
            plain = design_for(model, replace(goal, track=[], max_sensitivity=None))
            gain = plain.controller.D[:, : len(goal.y_names)]
        return self._checked(design, goal, gain, model)

    def outcome(self, session: Session, seed: int, again: bool = False) -> Outcome:
        K = session.gain(seed)
        if K.tobytes() not in self._outcomes:  # seeds see the same log, and mostly learn the same
            goal, fitted = with_operating_point(self.goal, self.model), session.learner.model(seed)
            if fitted:  # the learner saw deviations
                fitted = replace(self.model, A=fitted.A, B=fitted.B, L=fitted.A, S=fitted.S)
            self._outcomes[K.tobytes()] = self._checked(from_gain(K, fitted, goal), goal, K, fitted)
        return self._outcomes[K.tobytes()]

    def free_run(self, outcome: Outcome) -> dict[str, Any]:
        every = rows_per_step(self.log, self.structure["control_dt"])
        return log_and_model(self.log, outcome.fitted or self.model, every)

    def _checked(
        self, design: Design, goal: Goal, K: Array | None, fitted: Model | None
    ) -> Outcome:
        model = self.model if self.is_replayed or fitted is None else fitted
        found = evidence_of(self.log, model, goal, design.controller, self.K0)
        return Outcome(design, goal, found.evidence, K, fitted, found.costs)


def from_log(name: str, data: Log, given: Mapping[str, Any], as_it_stands: bool = False) -> Problem:
    """`as_it_stands` leaves the operating point in the samples, as runs of format 1 had it."""
    refuse(given, ("A", "B", "D0", "discrete"), "a log")
    if data.is_state:
        refuse(given, ("order", "delay"), "plant.states, only to plant.outputs")
    else:
        refuse(given, ("K0",), "plant.outputs")
    y, u = data.y_names, data.u_names
    W = cost_matrix(given, len(y), len(u)) if has_weights(given) or data.cost is None else None
    if W is None and given.get("own_weights") is None:  # a cost column asks for its optimum
        given = {**given, "own_weights": True}
    dt = data.dt and data.dt * rows_per_step(data, given.get("control_dt"))
    facts: dict[str, Any] = {"periods": data.periods, "dt": dt, "is_state": data.is_state}
    goal = Goal.of(given, y, u, W, tracked(given, y), **facts)
    data, K0 = as_applied(data, goal.u_min, goal.u_max), starting_gain(given, len(y), len(u))

    recording = data.transitions(use_cost=W is None)
    require_variety(recording.z, y, u, data.is_state, fits_weights=W is None)
    arrays = [*vars(recording).values(), W, K0]
    arrays += [] if as_it_stands else [np.array(data.is_state), data.d]
    if W is None:
        z, some = recording.z, subsample(*recording.z.shape)
        cost = np.asarray(recording.cost)[some]
        goal = replace(goal, W=fit_weights(z[some] - z.mean(0), cost, z.std(0)))
    else:
        note_default_weights(given)
    problem = LogProblem(
        name,
        RecordedEnv,
        Dataset(recording, W),
        K0,
        digest(*arrays),
        goal,
        log=data,
        structure={key: given.get(key) for key in STRUCTURE_KEYS},
    )
    return _centred(problem) if problem.is_replayed and not as_it_stands else problem


def _centred(problem: LogProblem) -> LogProblem:
    """The learner gets deviations from an equilibrium of the plant."""
    (recording, W), model = problem.source, problem.model
    z = recording.z - np.concatenate([model.y0, model.u0])
    cost = None if W is not None else (z @ problem.goal.W * z).sum(1)
    deviations = Recording(z, recording.x_next - model.y0, cost, recording.first)
    return replace(problem, source=Dataset(deviations, W))


def _first(data: Log, transitions: int) -> Log:
    part, rows = copy.copy(data), (~data.first).cumsum() <= transitions
    for name in ("y", "u", "d", "first", "lines"):
        setattr(part, name, getattr(data, name)[rows])
    part.cost, part.others = None, {}
    return part
