"""Feels its way to a nonlinear simulator's goal: the input at rest, a gain, the exploration."""

import numpy as np
import torch

from torchlqr.algorithms.shared.blocks import BlockLearner
from torchlqr.control.survey import Survey
from torchlqr.envs.gym import Copy, GymEnv
from torchlqr.linalg import Array

LOUDER = 2.0  # the most that a fit raises the exploration; twice that for an input that is unseen
LOUDEST = 1e9  # for an input without bounds or effect
REACH = 5.0  # times the largest measurement so far: an episode ends beyond it


class Approach(BlockLearner):
    """Certainty equivalence on a local fit of all that the simulator has done so far.

    It finds the first gain for every method, and then goes on as `certainty_equivalence`.
    """

    fits_model = True
    divergence_advice = "Give a stabilising gain as plant.K0, or raise samples."
    env: GymEnv

    def setup(self) -> None:
        self._shortest = 2 * (self.env.num_states + self.env.num_inputs)
        # On y and the samples before it. Where y is the state, that is the actor's gain.
        self.gain = self.env.zeros(self.env.num_inputs, len(self.env.copies[0].recent))
        self.before = 0  # samples of an earlier stage
        self._keeps_gain = False

    def start(self, K0: torch.Tensor) -> None:
        super().start(K0)
        self.gain[..., : K0.shape[2]] = K0

    def keep(self, K0: torch.Tensor) -> None:
        """Act under K0 throughout, and find only the rest."""
        self.start(K0)
        self._keeps_gain = True

    def follow(self, earlier: "Approach") -> None:
        self.gain.copy_(earlier.gain)
        self.before = earlier.samples

    def step_samples(self) -> int:
        size = min(max((self.before + self.samples) // 5, self._shortest), self.env.largest_block)
        return max(min(size, self.budget - self.samples), 1)

    def step(self) -> None:
        env, steps = self.env, self.step_samples()
        env.rollout(self.gain, env.limit_exploration(env.zeros(env.num_inputs) + np.inf), steps)
        done = self.before + self.samples
        due = int(np.log(done + steps) / np.log(1.2)) > int(np.log(max(done, 1)) / np.log(1.2))
        if (due and done + steps >= 2 * self._shortest) or self.samples + steps == self.budget:
            for i, copy in enumerate(env.copies):
                if (K := self.adjust(copy)) is not None and not self._keeps_gain:
                    self.gain[i] = 0.0
                    self.gain[i, :, : K.shape[1]] = env.tensor(K)
            self.set_gain(self.gain[..., : env.num_states])

    def adjust(self, copy: Copy) -> Array | None:
        """Refit, set the copy's u0, exploration and reach, and return the fit's optimal gain."""
        survey = copy.survey()
        copy.u0 = survey.u0
        copy.sigma = np.minimum(copy.sigma * self.change(copy, survey), copy.loudest)
        seen = np.abs([survey.rows.y, survey.rows.y_next])
        largest = np.nan_to_num(seen, posinf=0.0).max((0, 1))
        copy.reach = np.where(survey.fit.redundant, np.inf, REACH * largest)
        return survey.holding.gain if survey.holding else None

    def change(self, copy: Copy, survey: Survey) -> Array:
        """The factor for each input's exploration."""
        fit = survey.fit
        calm = survey.calm_noise.diagonal() > fit.S.diagonal() / 4
        silent = calm[~fit.idle].all() & (copy.sigma < LOUDEST)
        factors = np.where(silent & ~fit.shown(), 2 * LOUDER, 1.0)
        if not survey.holding or not len(survey.starts):
            return factors
        starts = np.atleast_2d(np.cov(survey.starts.T, bias=True))
        wanted = survey.holding.loudness(starts, survey.calm_noise) / (1 + copy.falls / 2)
        # Where all starts are the same and there is no noise, matching them would mean silence.
        least = 1 / LOUDER if (starts.diagonal() > 1e-12 * fit.sizes[: copy.p] ** 2).any() else 1.0
        ratios = np.nan_to_num(wanted / copy.sigma, nan=1.0).clip(least, LOUDER)
        return np.where(fit.shown(), ratios, factors)
