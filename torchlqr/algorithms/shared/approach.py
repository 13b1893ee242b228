"""Approaches a nonlinear simulator's goal: the input that holds it, a gain, the exploration."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlqr.algorithms.shared.blocks import BlockLearner
from torchlqr.envs.gym import Copy, GymEnv
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array

SIGMA_STEP = 2.0  # a fit lowers the exploration by this factor at most, and raises it by its square
MOST_SIGMA = 1e9  # for an input without bounds or effect
LONGEST_HOLD = 32  # steps: half a block
CURVED = 1e-3  # curvature beyond this share of a step's variance lowers the exploration
BOLDER = 9.0  # times more room for exploration beside the noise, while no curvature shows
REFIT = 1.2  # the samples grow by this factor between fits, so all cost six times the last
REACH = 5.0  # times the largest measurement so far: an episode ends beyond it


class Approach(BlockLearner):
    """Certainty equivalence on a local fit of all that the simulator has done so far.

    It finds the first gain for every method, and then goes on as `certainty_equivalence`.
    """

    fits_model = True
    divergence_advice = "Give a stabilising gain as plant.K0, or raise samples."
    env: GymEnv

    @classmethod
    def reads(cls, settings: object) -> set[str]:
        return {"weights"}  # through the survey, which otherwise fits them to the costs

    def depends_on_budget(self) -> bool:
        return False  # the budget only cuts the last block short

    def setup(self) -> None:
        self._shortest = 2 * (self.env.num_states + self.env.num_inputs)
        # On y and the samples before it. Where y is the state, that is the actor's gain.
        self.gain = self.env.zeros(self.env.num_inputs, len(self.env.copies[0].recent))
        self.hold = self.env.zeros(self.env.num_inputs, dtype=torch.int64) + 1
        self.before = 0  # samples of an earlier stage
        self._keeps_gain = False

    def start(self, K0: Tensor) -> None:
        super().start(K0)
        self.gain[..., : K0.shape[2]] = K0

    def keep(self, K0: Tensor) -> None:
        """Act under K0 throughout, and find only the rest."""
        self.start(K0)
        self._keeps_gain = True

    def follow(self, earlier: "Approach") -> None:
        self.gain.copy_(earlier.gain)
        self.hold.copy_(earlier.hold)
        self.before = earlier.samples

    def step_samples(self) -> int:
        size = min(max((self.before + self.samples) // 5, self._shortest), self.env.largest_block)
        return max(min(size, self.budget - self.samples), 1)

    def step(self) -> None:
        env, steps = self.env, self.step_samples()
        env.act(self.gain, self.test_signal(steps))
        done = self.before + self.samples
        earlier, now = (int(math.log(max(each, 1), REFIT)) for each in (done, done + steps))
        is_due = now > earlier and done + steps >= 2 * self._shortest
        if is_due or self.samples + steps == self.budget:
            for i, copy in enumerate(env.copies):
                self.adjust(i, copy, copy.survey())
            self.set_gain(self.gain[..., : env.num_states])

    def test_signal(self, steps: int) -> Tensor:
        """(seeds, steps, m). Half of its power keeps its value for `hold` steps."""
        white, held = self.env.noise.take(2 * steps * self.hold.shape[1]).chunk(2, 1)
        shape, times = (len(white), steps, -1), torch.arange(steps, device=white.device)[:, None]
        held = held.reshape(shape).gather(1, times // self.hold[:, None] * self.hold[:, None])
        sigma = self.env.tensor(np.array([copy.sigma for copy in self.env.copies]))
        return sigma[:, None] * (white.reshape(shape) + held) / 2**0.5

    def adjust(self, i: int, copy: Copy, survey: Survey) -> None:
        """Set the gain, u0, the exploration and the reach of the seed at place i."""
        if not self._keeps_gain and (K := survey.gain) is not None:
            self.gain[i] = self.env.tensor(np.pad(K, ((0, 0), (0, len(copy.recent) - K.shape[1]))))
        copy.u0 = survey.u0
        wanted = _exploration(copy, survey)
        limited = wanted.clip(copy.sigma / SIGMA_STEP, copy.sigma * SIGMA_STEP**2)
        copy.sigma = limited.clip(max=copy.most_sigma)
        # A plant that is sampled fast averages white noise away. It feels a slower signal.
        hold = np.where(copy.sigma < copy.most_sigma, 1, np.nan_to_num((wanted / copy.sigma) ** 2))
        longest = (2 * self.hold[i]).clamp(max=LONGEST_HOLD).cpu().numpy()
        self.hold[i] = torch.tensor(hold.clip(1, longest))
        seen = np.abs([survey.rows.y, survey.rows.y_next])
        largest = np.nan_to_num(seen, posinf=0.0).max((0, 1))
        copy.reach = np.where(survey.fit.redundant, np.inf, REACH * largest)


def _exploration(copy: Copy, survey: Survey) -> Array:
    """The deviation of white noise that each input should have."""
    fit, sigma = survey.fit, copy.sigma
    # An input that has shown no effect grows, unless it only raises what looks like noise.
    calm = survey.calm_noise.diagonal() > fit.S.diagonal() / 4
    silent = calm[~fit.idle].all() & (sigma < MOST_SIGMA) & ~fit.effective
    unseen = np.where(silent, np.minimum(SIGMA_STEP**2 * sigma, copy.most_sigma), sigma)
    if not survey.regulator or not len(survey.starts):
        return unseen
    starts = np.atleast_2d(np.cov(survey.starts.T, bias=True))
    gentler = np.clip(CURVED / max(fit.curvature_share.max(), 1e-300), 0.1, 1)
    straight = (fit.curvature_share <= np.maximum(fit.noise_share, CURVED / 10)).all()
    bolder = 1 + straight * BOLDER / (1 + copy.falls) ** 2
    wanted = survey.regulator.excitation(gentler**2 * starts, bolder**2 * survey.calm_noise)
    wanted = wanted / (1 + copy.falls / 2)
    if (starts.diagonal() <= 1e-12 * fit.sizes[: copy.p] ** 2).all():
        wanted = np.maximum(wanted, sigma)  # without noise too, matching would mean silence
    return np.where(fit.effective & np.isfinite(wanted), wanted, unseen)
