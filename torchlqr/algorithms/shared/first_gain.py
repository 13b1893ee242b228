"""Finds a first stabilising gain from samples, for a run without K0."""

import torch
from torch import Tensor

from torchlqr.algorithms.shared.blocks import BlockLearner, above_the_noise, where_finite
from torchlqr.algorithms.shared.least_squares import Dynamics
from torchlqr.algorithms.shared.lqr import lqr_gain
from torchlqr.envs.base import Env
from torchlqr.envs.recorded import RecordedEnv
from torchlqr.errors import InputError
from torchlqr.linalg import lyapunov

ROLLOUT = 5  # steps between looks at the state
GROWTH = 100.0  # an episode ends when the state is this many times the size of a first step
ROUNDS = 10
MOST_SAMPLES = 500  # for each state and input
# The noise hides what the inputs do to a slow mode, though they show well in the states. So while
# the fitted loop's radius is over SLOW the exploration rises, up to MOST_EXPLORATION times the
# noise. Large inputs then look cheap, so the last gain weighs them GENTLER times more.
SLOW, MOST_EXPLORATION, GENTLER = 0.98, 1e6, 1e4


class FirstGain(BlockLearner):
    """Short rollouts, least squares, and a gain for the fit; ten rounds, each under the last gain.

    The budget is the same for every seed, so that seeds stay in step. The result is zero if the
    fitted plant is clearly stable on its own.
    """

    divergence_advice = "Give a stabilising gain as plant.K0, or raise samples."

    @staticmethod
    def least_budget(env: Env) -> int:
        return 20 * (env.num_states + env.num_inputs)

    @classmethod
    def share(cls, env: Env, budget: int) -> int:
        """The samples that the search takes from a run's budget: a tenth, within limits."""
        size = env.num_states + env.num_inputs
        if budget < (least := cls.least_budget(env)):
            raise InputError(
                f"Without K0, {budget} samples are too few: the search for a first gain needs a "
                f"budget of {least} or more. Raise samples, or give a stabilising plant.K0."
            )
        return min(max(budget // 10, 20 * size), MOST_SAMPLES * size, budget // 2)

    def setup(self) -> None:
        env = self.env
        self.dynamics = Dynamics(env.zeros(), env.num_states, env.num_inputs)
        self.exploration = env.limit_exploration(env.zeros(env.num_inputs) + 1)
        self.first_step = env.zeros(dtype=torch.float64)  # the size of the state after one step

    def step_samples(self) -> int:
        return max(min(ROLLOUT, self.budget - self.samples), 1)

    def step(self) -> None:
        env, steps = self.env, self.step_samples()
        z, _, x_next, first = self.collect(self.actor.K, self.exploration, steps)
        sizes = torch.linalg.vector_norm(x_next, dim=-1)
        self.dynamics.add(z, x_next, keep=sizes.isfinite())
        starts = torch.where(first, sizes, 0.0).amax(1)
        self.first_step = torch.maximum(self.first_step, starts)
        env.restart(~(sizes[:, -1] < GROWTH * self.first_step))

        done = self.samples + steps
        enough = done >= 4 * (env.num_states + env.num_inputs)
        if enough and done * ROUNDS // self.budget > self.samples * ROUNDS // self.budget:
            self.design(last=done == self.budget)
            env.restart(torch.ones_like(self.alive))

    def design(self, last: bool) -> None:
        A, B, noise = self.dynamics.model()
        scales = self.dynamics.scales()[:, :-1]
        weights = scales**-2
        K = lqr_gain(A, B, weights.diag_embed(), scales)
        slow = self.is_slow(A - B @ K)
        if last:
            weights[:, self.env.num_states :] *= torch.where(slow, GENTLER, 1.0)[:, None]
            K = lqr_gain(A, B, weights.diag_embed(), scales)
            # Least squares puts a pole that lies on the unit circle about 5 / samples inside it.
            K = torch.where(_stable((1 + 50 / self.budget) * A)[:, None, None], 0.0, K)
        self.set_gain(where_finite(K, self.actor.K))
        sigma = above_the_noise(self.exploration, B, noise)
        raised = (10 * self.exploration).minimum(MOST_EXPLORATION * noise.amax(1, keepdim=True))
        sigma = torch.where(slow[:, None], sigma.fmax(raised.to(sigma.dtype)), sigma)
        self.exploration = self.env.limit_exploration(sigma)

    def is_slow(self, F: Tensor) -> Tensor:
        """A method that fits a model corrects a poor first gain by itself, so no loop counts."""
        return torch.zeros_like(self.alive)


class SureFirstGain(FirstGain):
    """For a model-free method, which is lost if its first gain is unstable."""

    def is_slow(self, F: Tensor) -> Tensor:
        return ~_stable(F / SLOW)


def _stable(F: Tensor) -> Tensor:
    identity = torch.ones_like(F[:, 0]).diag_embed()
    return lyapunov(F, identity, stop_early=F.is_cpu).isfinite().all(2).all(1)


def first_gain_from_log(env: RecordedEnv, budget: int) -> Tensor:
    """The search on a log's first rows. It takes no samples away, as a log can be read twice."""
    search = FirstGain(env, None, min(budget, MOST_SAMPLES * (env.num_states + env.num_inputs)))
    search.advance(search.budget)
    env.rewind()
    return search.actor.K
