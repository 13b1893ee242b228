"""All that the transitions of a simulator tell of its plant near the goal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.identification.local.fit import LocalFit, fitted_weights
from torchlqr.identification.local.holding import Holding
from torchlqr.identification.local.rows import Rows
from torchlqr.linalg import Array

MOST_LAGS = 8  # earlier samples that stand in for a state that is not measured
STRETCH = 25  # rows: the two halves of the samples take turns in such stretches


@dataclass(frozen=True)
class Survey:
    rows: Rows
    goal: Goal
    about: Array  # the input that the fit is made about
    guess: Array  # of u0, for what the samples leave open

    @cached_property
    def fit(self) -> LocalFit:
        return LocalFit.of(self.rows, self.about, 0 if self.goal.is_state else MOST_LAGS)

    @cached_property
    def W(self) -> Array | None:
        return fitted_weights(self.rows, self.about) if self.goal.W is None else self.goal.W

    @cached_property
    def holding(self) -> Holding | None:
        return Holding.of(self.fit, self.W)

    @cached_property
    def u0(self) -> Array:
        """The input that holds the goal: the user's, or the one that the fit finds."""
        goal = self.goal
        if goal.u0 is not None or not self.holding:
            return self.about
        return self.holding.resting_input(self.guess).clip(goal.u_min, goal.u_max)

    @cached_property
    def starts(self) -> Array:
        """y at each reset."""
        return self.rows.y[(self.rows.age == 0) & np.isfinite(self.rows.y).all(1)]

    @cached_property
    def resets(self) -> Array:
        """The covariance of a noise that disturbs y as much in the long run as the resets do."""
        starts = self.starts * ~self.fit.idle
        return starts.T @ starts / max(len(starts), 1) / (1 + self.rows.age.max())

    @cached_property
    def calm_noise(self) -> Array:
        """The fit's S, held near that of the first samples.

        Those are the quietest. A hidden state turns louder inputs into what looks like more noise.
        """
        fit = self.fit
        early = Rows(*(field[: 20 * len(fit.sizes)] for field in self.rows))
        quiet = LocalFit.of(early, early.u.mean(0), fit.lags).S.diagonal()
        shares = np.sqrt(np.minimum(2 * quiet / fit.S.diagonal(), 1.0))
        return fit.S * np.outer(shares, shares)

    @cached_property
    def centre(self) -> Array:
        return np.nanmedian(self.rows.y, axis=0)

    @cached_property
    def spread(self) -> Array:
        """The deviation of y about its centre, as the nearer half of the samples has it."""
        return 1.5 * np.nanmedian(np.abs(self.rows.y - self.centre), axis=0)

    @cached_property
    def weighted(self) -> Array:
        """Which entries of y have a cost."""
        p = len(self.centre)
        return np.ones(p, bool) if self.W is None else self.W.diagonal()[:p] > 0

    def gap(self, holding: Holding, K: Array) -> float:
        """How much more the gain K costs than the holding's own, over the starts and the noise."""
        cost, best = (holding.cost(each, self.resets) for each in (K, holding.gain))
        return cost / best - 1 if best > 0 else 0.0

    def open_gap(self) -> float:
        """The cost gap that the samples leave open: that of a gain which has seen half of them."""
        if not self.holding:
            return np.inf
        turn, gaps = np.arange(len(self.rows.y)) // STRETCH % 2, []
        for half in (0, 1):
            fit = LocalFit.of(self.rows, self.about, self.fit.lags, keep=turn == half)
            other = Holding.of(fit, self.W)
            gaps.append(self.gap(self.holding, other.gain) if other else np.inf)
        return float(np.mean(gaps))
