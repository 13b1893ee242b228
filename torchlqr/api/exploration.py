"""How much a supervised Agent explores: what the method wants, between a floor and a ceiling."""

import math
from dataclasses import dataclass

import numpy as np

from torchlqr.algorithms.recursive import FIRST_EXPLORATION
from torchlqr.checks.online.running_fit import RunningFit
from torchlqr.control.goal import Goal
from torchlqr.linalg import Array

ACTION_SHARE = 0.5  # of the deviation of K0's action: the ceiling until the first review
# For an input that K0 does not use, its own cost over the peak of the first block. It is small, as
# the input's effect on the state can cost a thousand times more than the input itself.
IDLE_SHARE = 1e-3
# The reviews move the ceiling to where it adds this share to the cost. With 0.1, a hovering
# machine's slow modes were still too uncertain after 3,000 samples.
COST_SHARE = 0.3
RAMP = 3.0  # the most that a review raises it; it may lower it by the square
RISE_LIMIT = 8.0  # times the peak cost at the first review. Chance seldom takes it that far
ROOM_SHARE = 1 / 4  # of the way from the mean input to its nearer limit
DECAY_START = 250  # rows. The floor's variance then falls as 1 / sqrt(t), for a regret of sqrt(t)


@dataclass
class Exploration:
    """All deviations are (m,)."""

    ceiling: Array | None = None  # until the first review, K0's action gives it
    early_limit: Array | float = math.inf  # unless a first, rough fit finds that too costly
    calm_peak: float = 0.0  # of the cost in the first block, which has next to no exploration
    reviewed_peak: float = 0.0  # as it was at the first review

    def bounds(self, fit: RunningFit, K0: Array, goal: Goal, peak: float) -> tuple[Array, Array]:
        """The least and the most. `peak` is that of the cost under K0 so far."""
        self.calm_peak = self.calm_peak or peak
        mean = fit.mean_input()
        room = np.maximum(np.minimum(goal.u_max - mean, mean - goal.u_min), 0.0)
        if (ceiling := self.ceiling) is None:
            ceiling = np.fmin(self._first_ceiling(fit, K0, goal), self.early_limit)
        most = np.minimum(ceiling, ROOM_SHARE * room)
        least = most * (DECAY_START / max(fit.regression.rows, DECAY_START)) ** 0.25
        if self.ceiling is None:  # nothing shows yet that an idle input can bear its ceiling
            least[~K0.any(1)] = 0.0
        return least, most

    def _first_ceiling(self, fit: RunningFit, K0: Array, goal: Goal) -> Array:
        """A machine that stands quite still is stirred just enough to be seen."""
        fading_in = min(fit.regression.rows / (2 * fit.regression.k), 1)
        action = fading_in * ACTION_SHARE * fit.deviations(K0)
        if goal.W is None:
            return np.where(K0.any(1), np.maximum(action, FIRST_EXPLORATION), np.inf)
        unit_cost = goal.W.diagonal()[fit.n :] ** -0.5  # the deviation that costs 1
        idle = unit_cost * math.sqrt(IDLE_SHARE * self.calm_peak / len(K0))
        return np.maximum(np.where(K0.any(1), action, idle), FIRST_EXPLORATION * unit_cost)

    def limit_early(self, doubling_sigma: Array, in_use: Array) -> None:
        """K0's action also answers the exploration, so each can drive the other up."""
        self.early_limit = np.maximum(_affordable(doubling_sigma), in_use / RAMP**2)

    def revise(self, doubling_sigma: Array, in_use: Array, peak: float) -> None:
        """After a review. It stops rising once the cost has: a fit is blind to a long delay."""
        if self.ceiling is None:
            self.ceiling, self.reviewed_peak = in_use.copy(), peak
        last = np.where(self.ceiling > 0, self.ceiling, FIRST_EXPLORATION)
        most = RAMP * last if peak <= RISE_LIMIT * self.reviewed_peak else last
        wanted = _affordable(doubling_sigma)
        self.ceiling = np.where(np.isnan(wanted), last, wanted.clip(last / RAMP**2, most))


def _affordable(doubling_sigma: Array) -> Array:
    return doubling_sigma * math.sqrt(COST_SHARE / len(doubling_sigma))
