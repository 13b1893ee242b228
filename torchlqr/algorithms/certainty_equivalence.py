"""Certainty equivalence: estimate the plant and its weights, then act as if they were exact."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlqr.algorithms.shared.blocks import BlockLearner, above_the_noise, where_finite
from torchlqr.algorithms.shared.least_squares import Costs, Dynamics, definite
from torchlqr.algorithms.shared.lqr import lqr_gain
from torchlqr.control.model import Model
from torchlqr.settings import Positive

RUNAWAY = 1e6  # a sample this many times the usual size ends the episode and is not used
DWARFING = 1e6  # a cost this many times the usual one would drown the others in the weights' fit


class CertaintyEquivalence(BlockLearner):
    """Least squares and the Riccati equation, in epochs under the latest gain.

    It reads Q and R where the source offers them, and otherwise fits them to the observed costs.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/certainty_equivalence.yaml."""

        sigma: Positive | None
        weights: Literal["given", "fitted"] = "fitted"
        epochs: Literal["growing", "doubling"] = "growing"
        tolerance: Positive | None = None

    fits_model = True
    divergence_advice = "Raise samples, or give a stabilising plant.K0."

    @classmethod
    def reads(cls, settings: Settings) -> set[str]:
        return {"weights"} if settings.weights == "given" else set()

    def depends_on_budget(self) -> bool:
        return False  # the budget only cuts the last block short

    def setup(self) -> None:
        env, d = self.env, self.env.num_states + self.env.num_inputs
        self.dynamics = Dynamics(env.zeros(), env.num_states, env.num_inputs)
        self.exploration = env.zeros(env.num_inputs) + (self.settings.sigma or 1.0)
        if self.settings.sigma is None:
            self.exploration = env.limit_exploration(self.exploration)
        self.W = env.zeros(d, d, dtype=torch.float64)
        self._doubling = self.settings.epochs == "doubling"
        self.first_block, self.cost_samples = (4 if self._doubling else 10) * d, 0
        # A log's weights are always read: its test signal may take two values, which hides R.
        wanted = self.reads(self.settings) or "interaction" not in env.offers
        if wanted and "weights" in env.offers:
            self.W += env.weights()
            return
        terms = Costs.terms(d)
        self.require_budget(terms + d)
        self.require_memory(12 * terms**2 + 4 * terms * env.largest_block)
        self.costs = Costs(env.zeros(), d)
        self.usual_cost = env.zeros(1, dtype=torch.float64) + torch.inf
        self.first_block = max(self.first_block, 3 * terms // 2)
        self.cost_samples = Costs.rows_wanted(d)
        if self._doubling:  # its blocks start small, so the first is not enough
            self.cost_samples = max(self.cost_samples, self.first_block)

    def step_samples(self) -> int:
        if self._doubling:
            return self.growing_block(1, self.epoch_end())
        return self.growing_block(10 if self.samples else self.first_block, self.budget)

    def epoch_end(self) -> int:
        """The count of samples at the next fit, with doubling epochs."""
        return min(self.first_block << (self.samples // self.first_block).bit_length(), self.budget)

    def step(self) -> None:
        steps = self.step_samples()
        decay = (self.samples + (steps + 1) / 2) ** -0.25 if self._doubling else 1.0
        z, cost, x_next, _ = self.collect(self.actor.K, decay * self.exploration, steps)
        keep = self.usable(z, x_next) & cost.isfinite()
        self.env.restart(~keep[:, -1])
        self.dynamics.add(z, x_next, keep)
        if self.samples < self.cost_samples:
            self.fit_weights(z, cost, keep)
        if self.time_to_fit(steps):
            self.design()

    def time_to_fit(self, steps: int) -> bool:
        if self._doubling:
            return self.samples + steps == self.epoch_end()
        return super().time_to_fit(steps)

    def usable(self, z: Tensor, x_next: Tensor) -> Tensor:
        """Which samples, (seeds, steps), come before a bad gain let the state run away."""
        sizes = torch.linalg.vector_norm(torch.cat([z, x_next], -1), dim=-1)
        if "interaction" not in self.env.offers:
            return sizes.isfinite()
        usual = self.dynamics.scales().amax(1, keepdim=True) if self.samples else sizes[:, :1]
        return sizes <= RUNAWAY * usual

    def fit_weights(self, z: Tensor, cost: Tensor, keep: Tensor) -> None:
        if "interaction" in self.env.offers:
            if self.samples < self.first_block:
                self.usual_cost = cost.abs().nanmedian(1, keepdim=True).values
            keep = keep & (cost.abs() <= DWARFING * self.usual_cost)
        self.costs.observe(z, cost, keep)
        self.W = self.costs.weights()

    def design(self) -> None:
        A, B, noise = self.dynamics.model()
        scales = self.dynamics.scales()[:, :-1]
        K = lqr_gain(A, B, definite(self.W, scales), scales)
        self.set_gain(where_finite(K, self.actor.K))
        if self.settings.sigma is None and not self._doubling:
            sigma = above_the_noise(self.exploration, B, noise)
            if self.settings.tolerance and "interaction" in self.env.offers:
                sigma = torch.maximum(sigma, self.exploration_for_slow_modes(K, noise))
            self.exploration = self.env.limit_exploration(sigma)

    def model(self, seed: int) -> Model:
        return self.dynamics.as_model(seed)

    def exploration_for_slow_modes(self, K: Tensor, noise: Tensor) -> Tensor:
        """Exploration, raised while the fit leaves the cost more open than it usually would.

        What shows clearly in the states can be far too small to place a slow mode that the inputs
        barely reach, and such a mode can hold nearly all of the cost.
        """
        usual = 10 * sum(K.shape[1:]) / max(self.samples, 1)
        excess = self.dynamics.cost_variance(K, self.W) / max(self.settings.tolerance**2, usual)
        sigma = self.exploration * excess.sqrt().nan_to_num(1.0).clamp(1, 3)[:, None]
        most = torch.finfo(self.env.dtype).eps ** -0.5  # leaves the noise half of the digits
        return sigma.minimum(most * noise.amax(1, keepdim=True)).to(self.env.dtype)
