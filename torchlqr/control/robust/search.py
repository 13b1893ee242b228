"""Finds the candidate with the best score: on a coarse grid, and then by the simplex method."""

from itertools import repeat
from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchlqr.control.robust.candidates import Candidates
from torchlqr.control.robust.scores import Pairs, Scores, peak_of, plausible_bound, plausible_peaks
from torchlqr.linalg import Array

# The effort is set so that a model of ten states takes well under half a second.
FIRST_GAINS, LATER_GAINS = 14, 7
STEPS = 0.4, 0.15, 0.04  # decades: the size of the simplex in each refinement
EVALUATIONS = 8  # in each refinement, for each number of the observer's tuning
NARROWING = 2.5  # of the range of gains, from one refinement to the next
VALLEY = 1.5  # decades of R between two starts that count as different
WORST = 1e9  # a score


class Choice(NamedTuple):
    score: float
    keeps_bounds: bool
    error: float  # after a load step, or without a reference the cost under noise
    peak: float
    others: Array  # the peak on each plausible model
    noise: float  # over what is allowed
    failures: int  # of the trials with a limited input
    softness: float
    tuning: Array
    matrices: tuple[Array, Array, Array]  # as `Candidates.controller` takes them


class Tuner:
    """Remembers the best pair that it has scored."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.scaled = candidates, candidates.scaled
        self._best: Choice | None = None
        self._binding = np.zeros(len(self.scaled.model.plausible), bool)

    def textbook(self) -> Choice | None:
        """The weights' own gain with the model's own observer."""
        self._try(self._scores(np.zeros(1)), np.zeros(0), self.scaled.core.L, WORST)
        found, self._best = self._best, None
        return found

    def search(self) -> Choice | None:
        softnesses = self.candidates.softnesses(FIRST_GAINS)
        starts = self._coarse(self._scores(softnesses))
        if (first := self._best) is None:
            return None
        reach = softnesses[1] - softnesses[0]
        self._refine(first.softness, first.tuning, reach, STEPS[0])
        # A quick gain with a slow observer and the reverse are two valleys. Try the other one too.
        far = [each for each in starts if abs(each[1] - first.softness) > VALLEY]
        if near_best := [each for each in far if each[0] < first.score + 1]:
            _, softness, tuning = min(near_best, key=lambda each: each[0])
            self._refine(softness, tuning, reach, STEPS[0])
        for count, step in enumerate(STEPS[1:], 1):
            best = self._best or first
            self._refine(best.softness, best.tuning, reach / NARROWING**count, step)
        return self._best

    def _scores(self, softnesses: Array) -> Scores:
        return Scores(self.scaled, self.candidates.gains(softnesses))

    @property
    def _record(self) -> float:
        return self._best.score if self._best else WORST

    def _coarse(self, scores: Scores) -> list[tuple[float, float, Array]]:
        """Each pair's softness and tuning, after a guess of its score once it keeps the bounds."""
        starts: list[tuple[float, float, Array]] = []
        for tunings in self.candidates.tunings():
            for tuning in tunings:
                pairs, _ = self._try(scores, tuning, self.candidates.observer(tuning), self._record)
                if pairs is None:
                    continue
                # The error grows about as much as the excess must shrink.
                excess = np.maximum((pairs.peaks - 1) / (self.scaled.bound - 1), pairs.noises)
                guesses = pairs.merits + np.log(excess.clip(min=1))
                starts += zip(guesses, scores.gains.softness, repeat(tuning))
                if scores.track and pairs.merits.min() > self._record:
                    break  # a slower observer of this shape can only take up a load more slowly
        return starts

    def _refine(self, softness: float, start: Array, reach: float, step: float) -> None:
        scores = self._scores(softness + reach * np.linspace(-1, 1, LATER_GAINS))

        def score(tuning: Array) -> float:
            return self._try(scores, tuning.copy(), self.candidates.observer(tuning), WORST)[1]

        if not len(start):
            score(start)
            return
        simplex = start - step * np.vstack([0 * start, np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": EVALUATIONS * len(start)}
        scipy.optimize.minimize(score, start, method="Nelder-Mead", options=options)

    def _try(
        self, scores: Scores, tuning: Array, L: Array, cutoff: float
    ) -> tuple[Pairs | None, float]:
        """The observer with each gain, and their least score if that is below `cutoff`.

        The dear parts of a score are computed only where they can matter.
        """
        gains = scores.gains
        factors = self.candidates.factors(gains, L) if len(gains.M) else None
        if factors is None:
            return None, cutoff
        pairs = scores.pairs(*factors)
        least = pairs.merits + scores.on_bounds(pairs.peaks, pairs.noises)
        for i in least.argsort():
            if not least[i] < cutoff:
                break
            U, V, peak = pairs.U[i], pairs.V[i], peak_of(pairs.S[i])
            price = float(scores.on_bounds(peak, pairs.noises[i]))
            merit = pairs.merits[i] + scores.on_own_poles(U)
            if merit + price >= cutoff:
                continue
            # Few of the plausible models ever bind. Only a new best pair meets them all.
            others = plausible_peaks(self.scaled, U, V, self._binding)
            if merit + price + scores.on_plausible(others) < self._record:
                others = plausible_peaks(self.scaled, U, V, np.ones_like(self._binding))
                self._binding |= others >= max(others.max(initial=0), plausible_bound(self.scaled))
            price += scores.on_plausible(others)
            cutoff = min(cutoff, merit + price)
            if merit + price < self._record:
                self._best = Choice(
                    score=merit + price,
                    keeps_bounds=not (price or scores.failures[i]),
                    error=pairs.errors[i],
                    peak=float(peak),
                    others=others,
                    noise=pairs.noises[i],
                    failures=scores.failures[i],
                    softness=gains.softness[i],
                    tuning=tuning,
                    matrices=(gains.M[i], gains.F[i], L),
                )
        return pairs, cutoff
