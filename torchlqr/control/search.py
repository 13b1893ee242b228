"""The best of the candidate controllers under the bounds on sensitivity, noise and rate."""

from itertools import repeat
from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchlqr.control.actuators import failures
from torchlqr.control.candidates import Candidates
from torchlqr.control.frequency import balanced_gain, determinant, inverse, product
from torchlqr.linalg import Array

NOISE_SHARE = 0.1  # of its tolerable effort, by which sensor noise may move an input
FLOOR_SHARE = 0.3  # the same without a reference, for the part of the floor that the log lacks
RATE_SHARE = 0.5  # of its most change in a sample, by which sensor noise may change an input
PLAUSIBLE_SLACK = 1.5  # on the peak's excess over 1: a bound of 1.6 is 1.9 on the other models
GRID_MARGIN = 0.997  # of the bound, for a peak that lies between two frequencies

# The score is the logarithm of the error, so a price of 1 is worth a factor e in it. A broken bound
# has a fixed price and one for each factor e beyond it. Where no candidate keeps them all, these
# say what gives way: doubling the noise or a tenfold error must lower the peak by about 10%.
PEAK_PRICE, NOISE_PRICE = (5.0, 30.0), (1.0, 5.0)
STRICTNESS = (
    20.0  # times the fixed prices, where a gentle enough controller always keeps the bounds
)
PLAUSIBLE_PRICE = 8.0  # for each model; an unstable one counts as a factor e
LIMITS_PRICE = 3.0  # for each trial with a limited input that the gain fails
UNSTABLE_PRICE = 1.0  # of a controller that is unstable by itself
# For each decade by which R is lowered, since the weights say how hard a new reference is chased.
# Beyond BOLDEST decades a step of one tolerable error asks for over five tolerable efforts, and the
# price is higher. For an unstable plant with limits, which falls if it saturates, it is so at once.
BOLDER_PRICE, KICK_PRICE, BOLDEST = 0.3, 1.5, 1.4
# The gain alone sets the reference response. Its error counts this much beside the load's, and its
# resonance, which shows as overshoot, this much.
REFERENCE_PRICE, RESONANCE_PRICE = 0.2, 2.0
UNBOUNDED_PEAK = 2.5  # without a bound, a peak beyond this must pay its way

FIRST_GAINS, LATER_GAINS = 14, 7
WORST = 1e9  # a score
VALLEY = 1.5  # decades of R between two starts that count as different
STEPS = 0.4, 0.15, 0.04  # decades: the size of the simplex in each refinement
EVALUATIONS = 8  # in each refinement, for each number of the observer's tuning


class Pairs(NamedTuple):
    """One observer with each gain, as U u = -V y."""

    tuning: Array
    L: Array
    U: Array
    V: Array
    S: Array  # the sensitivity
    errors: Array
    merits: Array  # the scores without any broken bound
    peaks: Array  # of the diagonal of S, which no choice of units lowers
    noises: Array


class Choice(NamedTuple):
    score: float
    penalty: float  # the part of the score that broken bounds add
    error: float  # after a load step, or without a reference the cost under noise
    peak: float
    others: Array  # the peak on each plausible model
    noise: float  # over what is allowed
    failures: int  # of the trials with a limited input
    softness: float
    tuning: Array
    matrices: tuple[Array, Array, Array]  # as `Candidates.controller` takes them


class Tuner:
    """Tries a coarse grid of pairs, and refines the best by the simplex method."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.scaled = candidates, candidates.scaled
        scaled, goal = self.scaled, self.scaled.goal
        self.best: Choice | None = None
        self._binding = np.zeros(len(scaled.model.plausible), bool)
        self.bound = goal.max_sensitivity or np.inf
        self.others_bound = 1 + PLAUSIBLE_SLACK * (self.bound - 1)

        span, step = scaled.span, scaled.most_change
        falls = np.isfinite([goal.u_min, goal.u_max]).any() and scaled.model_is_unstable
        self._strictness = 1.0 if scaled.model_is_unstable else STRICTNESS
        self._boldest = 0.0 if falls else BOLDEST
        self._difference = 2 * np.sin(scaled.grid / 2)  # the gain of 1 - 1/z
        if goal.track:
            self._sensors, allowed = scaled.sensor_noise, NOISE_SHARE * np.minimum(1, span / 2)
        else:
            self._sensors = np.sqrt(scaled.sensor_noise**2 - scaled.measured_noise**2)
            self._sensors *= not scaled.core.is_state
            allowed = np.full(len(span), FLOOR_SHARE)
        # The mean squares of u and of its change, over what is allowed, from the spectrum of u.
        changes = self._difference[:, None] / (RATE_SHARE * step)
        shares = np.stack([np.ones_like(changes) / allowed, changes])
        self._noise_weights = shares**2 * scaled.widths[:, None]

    def textbook(self) -> Choice | None:
        """The weights' own gain with the model's own observer."""
        self.use(np.zeros(1))
        self.score(np.zeros(0), L=self.scaled.core.L)
        found, self.best = self.best, None
        return found

    def search(self) -> Choice | None:
        softnesses = self.candidates.softnesses(FIRST_GAINS)
        self.use(softnesses)
        starts = []
        for tunings in self.candidates.tunings():
            for tuning in tunings:
                if (pairs := self._pairs(tuning)) is None:
                    continue
                self._choose(pairs, self.best.score if self.best else np.inf)
                starts += zip(self._detuned(pairs), self.gains.softness, repeat(tuning))
                if self.best and self.candidates.tracks and pairs.merits.min() > self.best.score:
                    break  # a slower observer of this shape can only take up a load more slowly
        if (first := self.best) is None:
            return None
        reach = softnesses[1] - softnesses[0]
        self._refine(first.softness, first.tuning, reach, STEPS[0])
        # A quick gain with a slow observer and the reverse are two valleys. Try the other one too.
        far = [each for each in starts if abs(each[1] - first.softness) > VALLEY]
        guess, softness, tuning = min(far, key=lambda each: each[0], default=(np.inf, 0, None))
        if guess < first.score + 1:
            self._refine(softness, tuning, reach, STEPS[0])
        for count, step in enumerate(STEPS[1:], 1):
            assert self.best is not None
            self._refine(self.best.softness, self.best.tuning, reach / 2.5**count, step)
        return self.best

    def _refine(self, softness: float, start: Array, reach: float, step: float) -> None:
        self.use(softness + reach * np.linspace(-1, 1, LATER_GAINS))
        if not len(start):
            self.score(start)
            return
        simplex = start - step * np.vstack([0 * start, np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": EVALUATIONS * len(start)}
        scipy.optimize.minimize(self.score, start, method="Nelder-Mead", options=options)

    def use(self, softnesses: Array) -> None:
        """Prepare these gains, to be paired with each observer."""
        self.gains = self.candidates.gains(softnesses)
        self._failures = failures(self.scaled, self.gains)
        if track := self.scaled.goal.track:
            closed = product(self.scaled.P[:, track], self.gains.inverse)
            self._steps = closed / self._difference[:, None, None]
            follows = product(closed, self.gains.F[:, None])
            misses = np.abs(follows - np.eye(len(track))) / self._difference[:, None, None]
            self._reference_merits = (
                REFERENCE_PRICE * np.log(misses.max(1).sum((1, 2)))
                + RESONANCE_PRICE * np.log(np.abs(follows).max((1, 2, 3)))
                - BOLDER_PRICE * self.gains.softness.clip(max=0)
                - KICK_PRICE * (self.gains.softness + self._boldest).clip(max=0)
            )

    def score(self, tuning: Array, L: Array | None = None) -> float:
        """Of this observer with its best gain."""
        pairs = self._pairs(tuning, L)
        return WORST if pairs is None else self._choose(pairs, WORST)

    def _pairs(self, tuning: Array, L: Array | None = None) -> Pairs | None:
        L = self.candidates.observer(tuning.clip(-8, 4)) if L is None else L
        factors = self.candidates.factors(self.gains, L) if len(self.gains.M) else None
        if factors is None:
            return None
        U, V = factors
        S, to_input = product(self.gains.inverse, U), product(self.gains.inverse, V)
        spectra = (to_input.real**2 + to_input.imag**2) @ self._sensors**2
        noises = np.sqrt(np.einsum("gwi,kwi->gki", spectra, self._noise_weights).max((1, 2)))
        if self.candidates.tracks:
            # The peak of the load step's spectrum is the summed error, unless that oscillates.
            errors = np.abs(product(self._steps, U)).max(1).sum((1, 2))
            merits = np.log(errors) + self._reference_merits
        else:
            errors = self._costs(to_input)
            merits = np.log(errors.clip(min=1e-300))
        peaks = np.abs(S.diagonal(axis1=2, axis2=3)).max((1, 2))
        return Pairs(tuning.copy(), L, U, V, S, errors, merits, peaks, noises)

    def _choose(self, pairs: Pairs, cutoff: float) -> float:
        """The least score, or `cutoff`. Its dear parts are computed only where they can matter."""
        gains = self.gains
        penalties = self._price(pairs.noises, NOISE_PRICE) + LIMITS_PRICE * self._failures
        hopes = np.nan_to_num(pairs.merits + penalties + self._peak_price(pairs.peaks), nan=np.inf)
        for i in hopes.argsort():
            if hopes[i] >= cutoff:
                break
            U, V, peak = pairs.U[i], pairs.V[i], _peaks(pairs.S[i])
            penalty = penalties[i] + self._peak_price(peak)
            merit = pairs.merits[i] + UNSTABLE_PRICE * self._unstable_alone(U)
            if merit + penalty >= cutoff:
                continue
            # Few of the plausible models ever bind. Only a new best pair meets them all.
            record = self.best.score if self.best else np.inf
            others = self._plausible_peaks(U, V, self._binding)
            if merit + penalty + self._others_price(others) < record:
                others = self._plausible_peaks(U, V, np.ones_like(self._binding))
                self._binding |= (others > self.others_bound) & (others == others.max(initial=0))
            penalty += self._others_price(others)
            cutoff = min(cutoff, merit + penalty)
            if merit + penalty < record:
                found = pairs.errors[i], peak, others, pairs.noises[i], self._failures[i]
                place = gains.softness[i], pairs.tuning, (gains.M[i], gains.F[i], pairs.L)
                self.best = Choice(merit + penalty, penalty, *found, *place)
        return float(cutoff)

    def _detuned(self, pairs: Pairs) -> Array:
        """A guess of the scores within the bounds: the error grows as the excess must shrink."""
        excess = np.maximum((pairs.peaks - 1) / (self.bound - 1), pairs.noises).clip(min=1)
        return np.nan_to_num(
            pairs.merits + LIMITS_PRICE * self._failures + np.log(excess), nan=np.inf
        )

    def _price(self, ratios: Array, price: tuple[float, float]) -> Array:
        return self._strictness * price[0] * (ratios > 1) + price[1] * np.log(np.maximum(ratios, 1))

    def _others_price(self, peaks: Array) -> float:
        return PLAUSIBLE_PRICE * np.log((peaks / min(self.others_bound, WORST)).clip(1, np.e)).sum()

    def _peak_price(self, peaks: Array) -> Array:
        if np.isfinite(self.bound):
            return self._price(
                peaks / max(GRID_MARGIN * self.bound, (1 + self.bound) / 2), PEAK_PRICE
            )
        return 2 * np.log(np.maximum(peaks / UNBOUNDED_PEAK, 1)) * self.candidates.tracks

    def _costs(self, to_input: Array) -> Array:
        scaled = self.scaled
        u = -product(to_input, scaled.noise_response)
        z = np.concatenate([scaled.noise_response + product(scaled.P, u), u], 2)
        weighted = np.tensordot(z, scaled.W, (2, 0)).swapaxes(2, 3)
        return (z.conj() * weighted).real.sum((2, 3)) @ scaled.widths

    def _plausible_peaks(self, U: Array, V: Array, which: Array) -> Array:
        """Infinite where the loop is unstable, which Nyquist's criterion tells."""
        if not which.any():
            return np.zeros(0)
        responses, turns = self.scaled.plausible
        difference = U + product(V, responses[which])
        stable = np.abs(_turn(difference) + turns[which]) < np.pi / 2
        return np.where(stable, _peaks(product(inverse(difference), U)), np.inf)

    def _unstable_alone(self, U: Array) -> bool:
        """The zeros of det U are the controller's poles: each integrator takes a quarter turn."""
        integrators = len(self.scaled.goal.track)
        return bool(integrators and _turn(U) < -np.pi / 2 * (integrators + 1))


def _peaks(S: Array) -> Array:
    """Over the frequencies of S, (..., frequencies, m, m)."""
    sizes = np.abs(S)
    least = sizes.diagonal(axis1=-2, axis2=-1).max(-1)
    if S.shape[-1] > 1:  # the gain in any units bounds the balanced one, so most need no balancing
        most = np.sqrt(sizes.sum(-1).max(-1) * sizes.sum(-2).max(-1))
        doubtful = most > least.max(-1, keepdims=True)
        least[doubtful] = balanced_gain(S[doubtful])
    return least.max(-1)


def _turn(M: Array) -> Array:
    """How far the phase of the determinant turns over the frequencies."""
    values = determinant(M)
    return np.angle(values[..., 1:] * values[..., :-1].conj()).sum(-1)
