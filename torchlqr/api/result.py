"""What `learn` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from torchlqr.checks.verdict import Verdict
from torchlqr.control.controller import Controller
from torchlqr.control.model import Model
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.modules import Actor, Critic
from torchlqr.runs import controllers


@dataclass(frozen=True)
class Result:
    """A finished run. The gain, the controller, the model and the verdict are the best seed's."""

    summary: dict[str, Any] = field(repr=False)  # as in summary.json
    curves: dict[str, Array] = field(repr=False)  # "samples", and each column as (points, seeds)
    actor: Actor  # all seeds: its K is (seeds, m, n)
    critic: Critic | None

    @property
    def K(self) -> Array:
        """The gain, (m, n), for u = u0 - K(x - y0)."""
        seed = controllers.chosen(self.summary)
        if self.summary["best_seed"] is None:
            raise InputError(f"Every seed diverged. {seed['message']}")
        if seed["K"] is None:
            raise InputError(
                "No gain acts on mere outputs. Use result.controller, which has a state."
            )
        return np.array(seed["K"])

    @cached_property
    def controller(self) -> Controller:
        return controllers.controller_from(controllers.chosen(self.summary)["controller"])

    @cached_property
    def model(self) -> Model | None:
        """The plant as the method fitted it, in the user's units, or None if it fits none."""
        return controllers.model_from(self.summary["model"])

    @property
    def verdict(self) -> Verdict:
        return Verdict(**controllers.chosen(self.summary)["verdict"])
