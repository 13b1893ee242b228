"""A plant whose matrices are known: a benchmark, or a user's plant file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.checks.evidence import Evidence
from torchlqr.control.design import require_trackable
from torchlqr.control.goal import Goal, numbered
from torchlqr.control.model import Model
from torchlqr.control.plant import Plant
from torchlqr.envs.linear import LinearEnv
from torchlqr.errors import InputError
from torchlqr.problems.keys import tracked
from torchlqr.problems.problem import Outcome, Problem, digest, from_gain
from torchlqr.readers.columns import as_names
from torchlqr.training.session import Session
from torchlqr.training.task import MATRICES


@dataclass(frozen=True)
class KnownProblem(Problem):
    @classmethod
    def of(
        cls,
        name: str,
        plant: Plant,
        dt: float | None,
        given: Mapping[str, Any] | None = None,
        doubts: Sequence[str] = (),
    ) -> "KnownProblem":
        """`given` holds the goal's keys. A and B describe deviations from its operating point."""
        given = dict(given or {})
        if given.get("track") is not None:  # the states go by x1 as well as by y1
            given["track"] = [re.sub(r"^y(?=\d*$)", "x", name) for name in as_names(given["track"])]
        x, u = numbered("x", plant.num_states), numbered("u", plant.num_inputs)
        goal = Goal.of(given, x, u, plant.W, tracked(given, x), dt=dt)
        if goal.u0 is None and goal.y0 is not None and not np.allclose(plant.A @ goal.y0, goal.y0):
            raise InputError(
                "A and B are taken as linearised about (y0, u0), so they cannot tell u0. Give "
                "plant.u0 too, or follow a set point with plant.track."
            )
        if goal.u0 is None and ((goal.u_min > 0) | (goal.u_max < 0)).any():
            raise InputError("The input's limits leave out 0. Give the input at rest as plant.u0.")
        if goal.track:
            require_trackable(Model.of_state(plant.A, plant.B, plant.D0), goal)
        arrays = [getattr(plant, key) for key in MATRICES]
        return cls(name, LinearEnv, plant, plant.K0, digest(*arrays), goal, doubts)

    def outcome(self, session: Session, seed: int, again: bool = False) -> Outcome:
        plant, K, fitted = self.source, session.gain(seed), session.learner.model(seed)
        design = from_gain(K, fitted, self.goal)
        point: dict[str, Any] = {"y0": design.controller.y0, "u0": design.controller.u0}
        truth = replace(Model.of_state(plant.A, plant.B, plant.D0), **point, dt=self.goal.dt)
        return Outcome(design, self.goal, Evidence("known", truth, plant=plant), K, fitted)
