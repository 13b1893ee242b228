"""Certainty equivalence on a log of mere outputs: fit a state-space model with its noise."""

import logging
from functools import cached_property
from typing import Any

from tqdm import tqdm

from torchlqr.algorithms.certainty_equivalence import CertaintyEquivalence
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.control.fitting.identification import identify
from torchlqr.control.model import Model
from torchlqr.envs.recorded import LEAST_ROWS, RecordedEnv

log = logging.getLogger(__name__)


class OutputFeedback(Learner):
    """Its one step takes all the samples. The controller is then designed from its model."""

    Settings = CertaintyEquivalence.Settings
    fits_model = True
    env: RecordedEnv

    @classmethod
    def needs(cls, settings: Any) -> set[str]:
        return set()

    def prepare(self) -> None:
        """Nothing is compiled."""

    def setup(self) -> None:
        self.require_budget(LEAST_ROWS * (self.env.num_states + self.env.num_inputs))

    def step_samples(self) -> int:
        return self.budget

    def step(self) -> None:
        self.env.rollout(self.actor.K, 0.0, self.budget)
        self.model(0)

    @cached_property
    def _found(self) -> Model:
        """A function of the log alone, so a checkpoint need not hold it."""
        data = self.env.data
        with tqdm(desc="Fitting", unit=" models", delay=1, leave=False, disable=None) as bar:

            def progress(stage: str) -> None:
                bar.set_postfix_str(stage, refresh=False)
                bar.update()

            if len(data.log.y) > 10**5:
                log.info(f"Fitting a model to {len(data.log.y):,} rows.")
            rows = (~data.log.first).cumsum() <= self.budget
            signals = data.log.y[rows], data.log.u[rows], data.log.first[rows]
            return identify(*signals, data.order, data.delays, progress)

    def model(self, seed: int) -> Model:
        return self._found
