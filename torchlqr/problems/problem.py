"""What every kind of source provides: a task to train on, and then a controller with evidence."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torchlqr.checks.evidence import Evidence
from torchlqr.control.controller import Controller
from torchlqr.control.design import Design, design_for
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model
from torchlqr.linalg import Array
from torchlqr.training.session import Session
from torchlqr.training.task import Task


@dataclass(frozen=True)
class Outcome:
    """One seed's controller, and all that is known of it before the judge decides."""

    design: Design
    goal: Goal  # with the operating point
    evidence: Evidence
    gain: Array | None = None  # on the whole state, where that is measured
    fitted: Model | None = None  # the model that the method fitted, in the user's units
    costs: dict[str, Any] | None = None  # the seed's "evidence" in the summary


@dataclass(frozen=True)
class Problem(Task, ABC):
    # Whether evidence varies from trial to trial, so that the best of several seeds was lucky.
    varies: ClassVar[bool] = False

    @abstractmethod
    def outcome(self, session: Session, seed: int, again: bool = False) -> Outcome:
        """Of the seed at this place. With `again`, evidence that varies is gathered anew."""

    def free_run(self, outcome: Outcome) -> dict[str, Any] | None:
        """The source's data beside the model, where there are any to show."""
        return None

    @property
    def cleaning(self) -> list[str]:
        """What was done to the source's data before learning."""
        return []


def from_gain(K: Array, model: Model | None, goal: Goal) -> Design:
    """The learned gain itself, unless the goal asks for more than the optimum."""
    if goal.wants_optimum or model is None:
        return Design(Controller.of_gain(K, goal))
    return design_for(model, goal)


def digest(*arrays: Array | None) -> str:
    content = hashlib.sha256()
    for array in arrays:
        content.update(b"none" if array is None else array.tobytes())
    return content.hexdigest()
