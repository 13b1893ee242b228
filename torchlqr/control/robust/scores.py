"""How good a pair of gain and observer is. The score is a logarithm, and lower is better.

It starts from the error after a load step, or without a reference from the cost under noise. All
else is a price on top, so a price of 1 is worth a factor e in that error.
"""

from typing import NamedTuple

import numpy as np

from torchlqr.control.frequency import balanced_gain, determinant, inverse, product
from torchlqr.control.robust.actuators import failures
from torchlqr.control.robust.candidates import Gains
from torchlqr.control.robust.scaled import Scaled
from torchlqr.linalg import Array

# The share of its tolerable effort by which sensor noise may move an input: a tenth, less a margin
# for the estimate of the noise. Without a reference the cost weighs the noise that the log has, and
# only what that lacks of the noise floor is bounded.
NOISE_SHARE, FLOOR_SHARE = 0.095, 0.3
RATE_SHARE = 0.5  # of its most change in a sample, by which sensor noise may change an input
PLAUSIBLE_SLACK = 1.5  # on the peak's excess over 1: a bound of 1.6 is 1.9 on the other models
GRID_MARGIN = 0.997  # of the bound, for a peak that lies between two frequencies

# A broken bound has a fixed price, and one for each factor e beyond it. Where no pair keeps both,
# doubling the noise or a tenfold error must lower the peak by about 10%.
PEAK_PRICES, NOISE_PRICES = (5.0, 30.0), (1.0, 5.0)
NEEDLESS_PRICE = 200.0  # of breaking either on a stable plant, where a gentle loop keeps both
PLAUSIBLE_PRICE = 8.0  # for each factor e on each such model; an unstable one counts as one
LIMITS_PRICE = 3.0  # for each trial with a limited input that the gain fails
UNSTABLE_PRICE = 1.0  # of a controller that is unstable by itself
SHARP = 2.0  # radians from one frequency to the next: such a pole may lie on either side
# Without a bound, a peak beyond this must pay its way, as the verdict doubts one above 3.
UNBOUNDED_PEAK, UNBOUNDED_PRICE = 2.5, 2.0
# The gain alone sets the reference response: these weigh its error, and its resonance or overshoot.
REFERENCE_PRICE, RESONANCE_PRICE = 0.2, 2.0
# For each decade by which R is lowered, since the weights say how hard a new reference is chased.
# Beyond BOLDEST decades a step of one tolerable error asks for over five tolerable efforts, and the
# price is higher. For an unstable plant with limits, which falls if it saturates, it is so at once.
BOLDER_PRICE, KICK_PRICE, BOLDEST = 0.3, 1.5, 1.4


class Pairs(NamedTuple):
    """One observer with each gain, as U u = -V y."""

    U: Array
    V: Array
    S: Array  # the sensitivity
    errors: Array
    merits: Array  # the scores, but for the bounds
    peaks: Array  # of the diagonal of S, which no choice of units lowers
    noises: Array  # over what is allowed


class Scores:
    """Of these gains, with any observer."""

    def __init__(self, scaled: Scaled, gains: Gains) -> None:
        self.scaled, self.gains, self.track = scaled, gains, scaled.goal.track
        self.failures = failures(scaled, gains)
        difference = 2 * np.sin(scaled.grid / 2)[:, None]  # the gain of 1 - 1/z
        if self.track:
            self._sensors = scaled.sensor_noise
            allowed = NOISE_SHARE * np.minimum(1, scaled.span / 2)
            closed = product(scaled.P[:, self.track], gains.inverse)
            self._steps = closed / difference[..., None]
            self._reference_prices = self._on_reference(product(closed, gains.F[:, None]))
        else:
            lacking = np.sqrt(scaled.sensor_noise**2 - scaled.measured_noise**2)
            self._sensors = lacking * (not scaled.core.is_state)
            allowed = np.full(len(scaled.span), FLOOR_SHARE)
        # The mean squares of u and of its change, over what is allowed, from the spectrum of u.
        changes = difference / (RATE_SHARE * scaled.most_change)
        shares = np.stack([np.ones_like(changes) / allowed, changes])
        self._noise_weights = shares**2 * scaled.widths[:, None]

    def pairs(self, U: Array, V: Array) -> Pairs:
        S, to_input = product(self.gains.inverse, U), product(self.gains.inverse, V)
        spectra = (to_input.real**2 + to_input.imag**2) @ self._sensors**2
        noises = np.sqrt(np.einsum("gwi,kwi->gki", spectra, self._noise_weights).max((1, 2)))
        if self.track:
            # The peak of the load step's spectrum is the summed error, unless that oscillates.
            errors = np.abs(product(self._steps, U)).max(1).sum((1, 2))
            merits = np.log(errors) + self._reference_prices
        else:
            errors = self._costs(to_input)
            merits = np.log(errors.clip(min=1e-300))
        peaks = np.abs(S.diagonal(axis1=2, axis2=3)).max((1, 2))
        return Pairs(U, V, S, errors, merits + LIMITS_PRICE * self.failures, peaks, noises)

    def on_bounds(self, peaks: Array, noises: Array) -> Array:
        """The price of these figures on the model."""
        bound = self.scaled.bound
        over = peaks / max(GRID_MARGIN * bound, (1 + bound) / 2)
        price = NEEDLESS_PRICE * ((over > 1) | (noises > 1)) * (not self.scaled.model_is_unstable)
        for ratios, (fixed, growing) in (over, PEAK_PRICES), (noises, NOISE_PRICES):
            price = price + fixed * (ratios > 1) + growing * np.log(np.maximum(ratios, 1))
        if self.track and bound == np.inf:
            price = price + UNBOUNDED_PRICE * np.log(np.maximum(peaks / UNBOUNDED_PEAK, 1))
        return price

    def on_plausible(self, peaks: Array) -> float:
        excess = np.where(np.isinf(peaks), np.e, peaks / plausible_bound(self.scaled))
        return PLAUSIBLE_PRICE * float(np.log(excess.clip(1, np.e)).sum())

    def on_own_poles(self, U: Array) -> float:
        """They are the zeros of det U. An integrator takes a quarter turn, an unstable one half."""
        turns = _turns(U)
        unstable = turns.sum() < -np.pi / 2 * (len(self.track) + 1) or np.abs(turns).max() > SHARP
        return UNSTABLE_PRICE * bool(self.track and unstable)

    def _on_reference(self, follows: Array) -> Array:
        scaled, boldness = self.scaled, -self.gains.softness
        falls = (
            scaled.model_is_unstable and np.isfinite([scaled.goal.u_min, scaled.goal.u_max]).any()
        )
        errors = np.abs(follows - np.eye(len(self.track))) / np.sin(scaled.grid / 2)[:, None, None]
        return (
            REFERENCE_PRICE * np.log(errors.max(1).sum((1, 2)))
            + RESONANCE_PRICE * np.log(np.abs(follows).max((1, 2, 3)))
            + BOLDER_PRICE * boldness.clip(min=0)
            + KICK_PRICE * (boldness - (0 if falls else BOLDEST)).clip(min=0)
        )

    def _costs(self, to_input: Array) -> Array:
        scaled = self.scaled
        u = -product(to_input, scaled.noise_response)
        z = np.concatenate([scaled.noise_response + product(scaled.P, u), u], 2)
        weighted = np.tensordot(z, scaled.W, (2, 0)).swapaxes(2, 3)
        return (z.conj() * weighted).real.sum((2, 3)) @ scaled.widths


def plausible_bound(scaled: Scaled) -> float:
    return 1 + PLAUSIBLE_SLACK * (scaled.bound - 1)


def plausible_peaks(scaled: Scaled, U: Array, V: Array, which: Array) -> Array:
    """On those of the plausible models. Infinite where Nyquist's criterion finds it unstable."""
    if not which.any():
        return np.zeros(0)
    responses, turns = scaled.plausible
    difference = U + product(V, responses[which])
    stable = np.abs(_turns(difference).sum(-1) + turns[which]) < np.pi / 2
    return np.where(stable, peak_of(product(inverse(difference), U)), np.inf)


def peak_of(S: Array) -> Array:
    """Over the frequencies of S, (..., frequencies, m, m)."""
    sizes = np.abs(S)
    least = sizes.diagonal(axis1=-2, axis2=-1).max(-1)
    if S.shape[-1] > 1:  # the gain in any units bounds the balanced one, so most need no balancing
        most = np.sqrt(sizes.sum(-1).max(-1) * sizes.sum(-2).max(-1))
        doubtful = most > least.max(-1, keepdims=True)
        least[doubtful] = balanced_gain(S[doubtful])
    return least.max(-1)


def _turns(M: Array) -> Array:
    """How far the phase of the determinant turns from each frequency to the next."""
    values = determinant(M)
    return np.angle(values[..., 1:] * values[..., :-1].conj())
