"""The best of the candidate controllers under the bounds on sensitivity, noise and rate."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchlqr.control.candidates import Candidates, Gains, inverse
from torchlqr.control.frequency import balanced_gain
from torchlqr.linalg import Array, spectral_radius

NOISE_SHARE = 0.1  # of its tolerable effort, by which sensor noise may move an input
FLOOR_SHARE = 0.3  # the same without a reference, for the part of the floor that the log lacks
RATE_SHARE = 0.5  # of its most change in a sample, by which sensor noise may change an input
PLAUSIBLE_SLACK = 1.4  # on the peak's excess over 1: a bound of 1.6 is 1.84 on the other models
GRID_MARGIN = 0.997  # of the bound, for a peak that lies between two frequencies
SWING = 10.0  # tolerable efforts that an input without limits is taken to swing by

# The score is the logarithm of the error, so a price of 1 is worth a factor e in it. A broken bound
# has a fixed price and one for each factor e beyond it. Where no candidate keeps them all, these
# say what gives way: doubling the noise or a tenfold error must lower the peak by about 10%.
PEAK_PRICE, NOISE_PRICE = (5.0, 30.0), (1.0, 5.0)
PLAUSIBLE_PRICE = 8.0  # for each model; an unstable one counts as a factor e
LAG_PRICE = 3.0  # for each halving of the actuator's lag that the gain needs
UNSTABLE_PRICE = 1.0  # of a controller that is unstable by itself
# For each decade by which R is lowered, since the weights say how hard a new reference is chased.
# An unstable plant that saturates falls, so there the weights are all but binding.
BOLDER_PRICE, FALLING_PRICE = 0.3, 2.0
# The gain alone sets the reference response. Its error counts this much beside the load's, and its
# resonance, which shows as overshoot, this much.
REFERENCE_PRICE, RESONANCE_PRICE = 0.2, 2.0
UNBOUNDED_PEAK = 2.5  # without a bound, a peak beyond this must pay its way

FIRST_GAINS, LATER_GAINS = 10, 7
EVALUATIONS = 9  # in each refinement, for each number of the observer's tuning


class Choice(NamedTuple):
    score: float
    penalty: float  # the part of the score that broken bounds add
    error: float  # after a load step, or without a reference the cost under noise
    peak: float
    others: Array  # the peak on each plausible model
    noise: float  # over what is allowed
    lags: int  # see `_lags_lost`
    softness: float
    tuning: Array
    matrices: tuple[Array, Array, Array]  # as `Candidates.controller` takes them


class Tuner:
    """Tries a coarse grid of pairs, and refines the best by the simplex method."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.scaled = candidates, candidates.scaled
        scaled, goal = self.scaled, self.scaled.goal
        self.best: Choice | None = None
        self.bound = goal.max_sensitivity or np.inf
        self.others_bound = 1 + PLAUSIBLE_SLACK * (self.bound - 1)

        span, step = (goal.u_max - goal.u_min) / scaled.efforts, goal.u_step / scaled.efforts
        self._swing_time = np.where(np.isfinite(span), span, SWING) / step
        falls = np.isfinite([goal.u_min, goal.u_max]).any() and scaled.model_is_unstable
        self._bolder_price = FALLING_PRICE if falls else BOLDER_PRICE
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
        for tuning in self.candidates.tunings():
            self.score(tuning, self.best.score if self.best else np.inf)
        reach = softnesses[1] - softnesses[0]
        for step in 0.4, 0.15, 0.04:  # decades
            if self.best is None:
                break
            self.use(self.best.softness + reach * np.linspace(-1, 1, LATER_GAINS))
            start, reach = self.best.tuning, reach / 2.5
            if not len(start):
                self.score(start)
                continue
            simplex = start + step * np.vstack([0 * start, np.eye(len(start))])
            options = {"initial_simplex": simplex, "maxfev": EVALUATIONS * len(start)}
            scipy.optimize.minimize(self.score, start, method="Nelder-Mead", options=options)
        return self.best

    def use(self, softnesses: Array) -> None:
        """Prepare these gains, to be paired with each observer."""
        self.gains = self.candidates.gains(softnesses)
        self._lags = self._lags_lost(self.gains)
        if track := self.scaled.goal.track:
            closed = _product(self.scaled.P[:, track], self.gains.inverse)
            self._steps = closed / self._difference[:, None, None]
            follows = _product(closed, self.gains.F[:, None])
            misses = np.abs(follows - np.eye(len(track))) / self._difference[:, None, None]
            self._reference_merits = (
                REFERENCE_PRICE * np.log(misses.max(1).sum((1, 2)))
                + RESONANCE_PRICE * np.log(np.abs(follows).max((1, 2, 3)))
                - self._bolder_price * self.gains.softness.clip(max=0)
            )

    def score(self, tuning: Array, cutoff: float = np.inf, L: Array | None = None) -> float:
        """Of this observer with its best gain. A score beyond `cutoff` need not be exact."""
        gains, tracks = self.gains, self.candidates.tracks
        L = self.candidates.observer(tuning.clip(-8, 4)) if L is None else L
        factors = self.candidates.factors(gains, L) if len(gains.M) else None
        if factors is None:
            return 1e9
        U, V = factors
        S, to_input = _product(gains.inverse, U), _product(gains.inverse, V)
        spectra = _squares(to_input) @ self._sensors**2
        noises = np.sqrt(np.einsum("gwi,kwi->gki", spectra, self._noise_weights).max((1, 2)))
        if tracks:
            # The peak of the load step's spectrum is the summed error, unless that oscillates
            # (the criterion Jv of Kristiansson and Lennartson, 2002).
            errors = np.abs(_product(self._steps, U)).max(1).sum((1, 2))
            merits = np.log(errors) + self._reference_merits
        else:
            errors = self._costs(to_input)
            merits = np.log(errors.clip(min=1e-300))
        penalties = _price(noises, NOISE_PRICE) + LAG_PRICE * self._lags

        # The dear parts are computed for the most promising gains only. No balancing lowers S_ii.
        peaks = np.abs(S.diagonal(axis1=2, axis2=3)).max((1, 2))
        hopes = np.nan_to_num(merits + penalties + self._peak_price(peaks), nan=np.inf)
        best = min(cutoff, 1e9)
        for i in hopes.argsort():
            if hopes[i] >= best:
                break
            peak = balanced_gain(S[i]).max()
            penalty, merit = penalties[i] + self._peak_price(peak), merits[i]
            if tracks and self._unstable_alone(U[i]):
                merit += UNSTABLE_PRICE
            if merit + penalty >= best:
                continue
            others = self._plausible_peaks(U[i], V[i])
            excess = np.log((others / min(self.others_bound, 1e3)).clip(1, np.e))
            penalty += PLAUSIBLE_PRICE * excess.sum()
            best = min(best, merit + penalty)
            if self.best is None or merit + penalty < self.best.score:
                found = errors[i], peak, others, noises[i], self._lags[i], gains.softness[i]
                matrices = gains.M[i], gains.F[i], L
                self.best = Choice(merit + penalty, penalty, *found, tuning.copy(), matrices)
        return float(best)

    def _peak_price(self, peaks: Array) -> Array:
        if np.isfinite(self.bound):
            return _price(peaks / max(GRID_MARGIN * self.bound, (1 + self.bound) / 2), PEAK_PRICE)
        return 2 * np.log(np.maximum(peaks / UNBOUNDED_PEAK, 1)) * self.candidates.tracks

    def _costs(self, to_input: Array) -> Array:
        scaled = self.scaled
        u = -_product(to_input, scaled.noise_response)
        z = np.concatenate([scaled.noise_response + _product(scaled.P, u), u], 2)
        weighted = np.tensordot(z, scaled.W, (2, 0)).swapaxes(2, 3)
        return (z.conj() * weighted).real.sum((2, 3)) @ scaled.widths

    def _plausible_peaks(self, U: Array, V: Array) -> Array:
        """Infinite where the loop is unstable, which Nyquist's criterion tells."""
        responses, turns = self.scaled.plausible
        if not len(responses):
            return np.zeros(0)
        difference = U + _product(V, responses)
        S = _product(inverse(difference), U)
        # The Frobenius norm bounds the gain, so most frequencies need no balancing.
        sizes = np.abs(S.diagonal(axis1=2, axis2=3)).max(2)
        if len(U[0]) > 1:
            near = sizes >= 0.85 * sizes.max(1, keepdims=True)
            sizes[near] = balanced_gain(S[near])
        return np.where(np.abs(_turn(difference) + turns) < np.pi / 2, sizes.max(1), np.inf)

    def _unstable_alone(self, U: Array) -> bool:
        """The zeros of det U are the controller's poles: each integrator takes a quarter turn."""
        return bool(_turn(U) < -np.pi / 2 * (len(self.scaled.goal.track) + 1))

    def _lags_lost(self, gains: Gains) -> Array:
        """How often the actuator's time for a full swing must be halved for each gain to be safe.

        An input that runs at its rate limit lags by up to half that time, and the gain must stay
        stable behind a lag of all of it. The observer is told the limited input, so it has no part.
        """
        A, B = self.scaled.core.A, self.scaled.core.B
        lost = np.zeros(len(gains.K), int)
        for halvings in range(6):
            if (times := self._swing_time / 2**halvings).max() <= 1:
                break
            share = 1 / times.clip(min=1)
            kept = np.tile(np.diag(1 - share), (len(lost), 1, 1))
            applied = np.concatenate([-share[:, None] * gains.K, kept], 2)
            state = np.pad(A, ((0, 0), (0, len(share)))) + B @ applied
            lost += spectral_radius(np.concatenate([state, applied], 1)) >= 1
        return lost


def _price(ratios: Array, price: tuple[float, float]) -> Array:
    return price[0] * (ratios > 1) + price[1] * np.log(np.maximum(ratios, 1))


def _product(left: Array, right: Array) -> Array:
    """`@`, which is slow for many tiny matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


def _squares(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _turn(M: Array) -> Array:
    """How far the phase of the determinant turns over the frequencies."""
    values = M[..., 0, 0] if M.shape[-1] == 1 else np.linalg.det(M)
    return np.angle(values[..., 1:] * values[..., :-1].conj()).sum(-1)
