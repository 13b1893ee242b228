"""All that the transitions of a simulator tell of its plant near the goal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.identification.local.fit import LocalFit, fitted_weights
from torchlqr.identification.local.regulator import Regulator
from torchlqr.identification.local.transitions import Transitions
from torchlqr.linalg import Array

MOST_LAGS = 8  # earlier samples that stand in for a state that is not measured
STRETCH = 25  # rows: the two halves of the samples take turns in such stretches
# Entries that are said to be the state get earlier samples too, if more than NOISY of one's change
# is unexplained and those leave less than PREDICTED of it. Sensor noise alone gives 0.5 to 0.6.
NOISY, PREDICTED = 0.01, 0.75


@dataclass(frozen=True)
class Survey:
    rows: Transitions
    goal: Goal
    about: Array  # the input that the fit is made about
    guess: Array  # of u0, for what the samples leave open

    @cached_property
    def declared_fit(self) -> LocalFit:
        """Takes the user's word for whether y is the state."""
        return LocalFit.of(self.rows, self.about, 0 if self.goal.is_state else MOST_LAGS)

    @cached_property
    def fit(self) -> LocalFit:
        """Under feedback, a delay or sensor noise biases a fit that has no earlier samples."""
        declared = self.declared_fit
        noisy = declared.noise_share > NOISY
        if not (self.goal.is_state and noisy.any()):
            return declared
        longer = LocalFit.of(self.rows, self.about, MOST_LAGS)
        predicted = longer.S.diagonal() < PREDICTED * declared.S.diagonal()
        return longer if (noisy & predicted).any() else declared

    @cached_property
    def W(self) -> Array | None:
        return fitted_weights(self.rows, self.about) if self.goal.W is None else self.goal.W

    @cached_property
    def regulator(self) -> Regulator | None:
        return Regulator.of(self.fit, self.W)

    @cached_property
    def gain(self) -> Array | None:
        """The best one: on y if that is said to be the state, and else on earlier samples too."""
        return self._gain_of(self.regulator)

    def _gain_of(self, regulator: Regulator | None) -> Array | None:
        if regulator and self.goal.is_state:
            return regulator.plain_gain(self.resets, regulator.fit.S)
        return regulator.gain if regulator else None

    @cached_property
    def u0(self) -> Array:
        """The input that holds the goal: the user's, or the one that the fit finds."""
        goal = self.goal
        if goal.u0 is not None or not self.regulator:
            return self.about
        return self.regulator.equilibrium_input(self.guess).clip(goal.u_min, goal.u_max)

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

        Those are the quietest. A hidden state turns larger inputs into what looks like more noise.
        """
        fit = self.fit
        early = self.rows.take(slice(20 * len(fit.sizes)))
        quiet = LocalFit.of(early, early.u.mean(0), fit.lags).S.diagonal()
        shares = np.sqrt(np.minimum(2 * quiet / fit.S.diagonal(), 1.0))
        return fit.S * np.outer(shares, shares)

    @cached_property
    def centre(self) -> Array:
        return np.nanmedian(self.rows.y, axis=0)

    @cached_property
    def spread(self) -> Array:
        """The deviation of y about its centre, from the median absolute deviation."""
        return 1.5 * np.nanmedian(np.abs(self.rows.y - self.centre), axis=0)

    @cached_property
    def Q(self) -> Array:
        """The weights on y, or the identity while they are unknown."""
        p = self.rows.y.shape[1]
        return np.eye(p) if self.W is None else self.W[:p, :p]

    def gap(self, K: Array | None, best: Array | None) -> float:
        """How much more one gain costs than another on the fit, over the starts and the noise."""
        if K is None or best is None or self.regulator is None:
            return np.inf
        cost, least = (self.regulator.cost(each, self.resets, self.fit.S) for each in (K, best))
        if cost == np.inf:
            return np.inf
        return cost / least - 1 if least > 0 else 0.0

    def hidden_state_gap(self) -> float:
        """How much more the best plain gain costs than one on earlier samples too, from the starts.

        The noise is left out, so that a gain is not blamed for passing on that of the sensors.
        """
        if self.regulator is None:
            return np.inf
        starts, no_noise = self.resets + 1e-9 * self.fit.S, 0 * self.fit.S
        gains = self.regulator.plain_gain(starts, no_noise), self.regulator.gain
        plain, least = (self.regulator.cost(K, starts, no_noise) for K in gains)
        return plain / least - 1

    def open_gap(self) -> float:
        """The cost gap that the samples leave open: that of a gain which has seen half of them."""
        turn, gaps = np.arange(len(self.rows.y)) // STRETCH % 2, []
        for half in (0, 1):
            fit = LocalFit.of(self.rows, self.about, self.fit.lags, keep=turn == half)
            gaps.append(self.gap(self._gain_of(Regulator.of(fit, self.W)), self.gain))
        return float(np.mean(gaps))
