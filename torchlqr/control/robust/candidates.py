"""The controllers that the robust design chooses from: any LQR gain with any observer.

The gains come from multiples of R, and the observers are Kalman filters for made-up noise. Every
pair is stable on the model, by the separation principle. To follow a reference, the observer also
estimates a constant disturbance for each output, and the gain steers to the equilibrium that
cancels it (Pannocchia and Rawlings, AIChE Journal 49, 2003).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.controller import Controller
from torchlqr.control.equilibrium import steady_target
from torchlqr.control.frequency import inverse, powers, responder
from torchlqr.control.riccati import doubling
from torchlqr.control.robust.scaled import Scaled
from torchlqr.linalg import STABILITY_MARGIN, Array, spectral_radius

BANDWIDTHS = np.linspace(0.5, -4.5, 11)  # of the observers tried first: log10 of radians a sample
# Their shapes, in log10. With a reference: the drifts of `_drift_observer`. Without: the noise that
# is added to the sensors', over theirs.
DRIFTS = (-1.4, -1.4), (-0.4, -1.0), (0.7, -1.0), (-0.4, 0.2), (0.7, 0.5)
SENSOR_NOISES = (-1.0,), (0.3,), (1.6,)
TUNING_RANGE = -8, 4  # beyond it only rounding changes
# Of the loads' drift. It lets an error of the model die out also where no load can stand for it.
LEAST_OUTPUT_DRIFT = 0.1


class Gains(NamedTuple):
    """u = -M (As + Le) + F reference, where s is the observer's state. Each is (gains, ...)."""

    softness: Array  # log10 of the multiple of R
    K: Array  # the LQR gain of the model without its delays
    M: Array
    F: Array
    inner: Array  # what u feeds back to itself through the queues, at each frequency
    inverse: Array  # of the return difference under state feedback, at each frequency


class Candidates:
    """The observer's state is the model's, and then the disturbances'. All is in scaled units."""

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, core = scaled, scaled.core
        n, m = core.B.shape
        self.tracks = bool(scaled.goal.track)
        self.pushes, self.offsets, self.loaded = _disturbances(scaled)
        k = self.offsets.shape[1]
        self.A = np.block([[core.A, self.pushes], [np.zeros((k, n)), np.eye(k)]])
        self.B = np.vstack([core.B, np.zeros((k, m))])
        self.C = np.hstack([core.C, self.offsets])
        # The model's states keep their places, queues included, and the disturbances follow.
        self.places = np.append(scaled.plant.places, scaled.plant.size + np.arange(k))
        self.target = steady_target(core, scaled.W, scaled.goal.track, self.pushes, self.offsets)

        delays = scaled.plant.delays
        self._z = np.exp(1j * scaled.grid)[:, None, None]
        self._lags = powers(scaled.grid, np.arange(delays.max() + 1))
        self._late = self._lags[:, None, delays]
        self._states = responder(core.A, core.B, np.eye(n))(scaled.grid) * self._late * self._z
        heard = np.linalg.norm(scaled.P / scaled.sensor_noise[:, None], axis=1)
        self._envelope = np.log10(np.maximum.accumulate(heard[::-1])[::-1].clip(min=1e-30))

    def softnesses(self, count: int) -> Array:
        """From a gain that acts on all that the plant passes to one that hardly acts; 0 is one."""
        gains = 2 * np.log10(np.linalg.norm(self.scaled.P, axis=(1, 2)).clip(min=1e-30))
        low, high = gains[-1], gains[self.scaled.grid > 10 ** BANDWIDTHS[-1]].max()
        low, high = max(low - 2, min(high, 0) - 4), min(high + 3, max(low, 0) + 8)
        step = (high - low) / (count - 1)
        return step * np.arange(round(low / step), round(high / step) + 1)

    def gains(self, softnesses: Array) -> Gains:
        """Those of them that stabilise the model."""
        scaled = self.scaled
        A, B, C = scaled.core.A, scaled.core.B, scaled.core.C
        Q = C.T @ scaled.W[: len(C), : len(C)] @ C
        R = 10.0 ** softnesses[:, None, None] * scaled.W[len(C) :, len(C) :]
        P = np.array([_solved(A, B @ np.linalg.solve(each, B.T), Q) for each in R])
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        good = spectral_radius(A - B @ K) < 1 - STABILITY_MARGIN
        M = scaled.delayed.gains(Q, R[good], P[good])

        # u = target u - M (w - target w), where w is the next state without this sample's input.
        x, u = self.target
        entry = scaled.model.B.copy()  # a queue holds its input in the scaled unit already
        entry[scaled.plant.places] *= scaled.efforts
        w = scaled.delayed.at_rest(x, u) - entry @ u
        feed, k = u + M @ w, self.offsets.shape[1]
        inner = np.zeros((len(M), len(scaled.grid), *R.shape[1:]), complex)
        inner -= (M @ entry)[:, None]
        for i, queue in enumerate(scaled.plant.queues):
            if len(queue):  # the newest place of w's queue will hold this sample's input
                inner[..., i] += self._lags[:, : len(queue)] @ M[..., queue[::-1]].mT
        outer = M[:, None][..., scaled.plant.places] @ self._states
        difference = np.eye(B.shape[1]) + inner + outer
        M = np.concatenate([M, -feed[..., :k]], 2)
        return Gains(softnesses[good], K[good], M, feed[..., k:], inner, inverse(difference))

    def tunings(self) -> list[list[Array]]:
        """A coarse grid of what `observer` takes: for each shape, from quick to slow."""
        if self.scaled.core.is_state:
            return [[*BANDWIDTHS[:, None]] if self.tracks else [np.zeros(0)]]
        shapes, m = DRIFTS if self.tracks else SENSOR_NOISES, self.B.shape[1]
        return [[np.array([*[each] * m, *shape]) for each in BANDWIDTHS] for shape in shapes]

    def observer(self, tuning: Array) -> Array:
        """Its gain L. `tuning` holds logarithms: each input's bandwidth, then the noise's shape.

        The made-up noise at an input is so large that it matches the sensors' at that bandwidth.
        """
        core, m, tuning = self.scaled.core, self.B.shape[1], tuning.clip(*TUNING_RANGE)
        if core.is_state and not self.tracks:
            return core.L
        if core.is_state:  # the state is taken as measured, and the disturbance is a running mean
            mean = min(10 ** tuning[0], 1.0) * np.diag(self.scaled.errors)
            return np.vstack([core.L + mean, mean])
        logs = np.log10(self.scaled.grid)
        heard = np.array([np.interp(tuning[i], logs, self._envelope[:, i]) for i in range(m)])
        bandwidths, shape = np.split(10**tuning, [m])
        if self.tracks:
            return self._drift_observer(10**-heard, bandwidths, *shape)
        # The model's own noise stays, so that the textbook optimum is a limit of these observers.
        pushes = self.B * bandwidths / 10**heard
        noise = pushes @ pushes.T + core.L @ core.S @ core.L.T
        sensors = core.S + np.diag(shape**2 * core.S.diagonal())
        return _kalman(self.A, self.C, noise, sensors, core.L @ core.S)

    def _drift_observer(self, sizes: Array, bandwidths: Array, load: float, output: float) -> Array:
        """For white noise at the inputs, and random walks of the loads and of the outputs.

        At the bandwidth, a load's walk is `load` times the white noise, and an output's `output`
        times its sensor's noise.
        """
        n, sensors = len(self.scaled.core.A), self.scaled.sensor_noise
        white = sizes * np.maximum(bandwidths / np.pi, 1) / np.hypot(1, load)
        loads = np.eye(len(self.A))[:, n : n + len(self.loaded)]
        walks = (white * load * bandwidths)[self.loaded]
        output += LEAST_OUTPUT_DRIFT * load / np.hypot(1, load)
        outputs = self._equilibria * sensors * output * bandwidths.min()
        root = np.hstack([self.B * white, loads * walks, outputs])
        return _kalman(self.A, self.C, root @ root.T, np.diag(sensors**2), 0 * self.C.T)

    @cached_property
    def _equilibria(self) -> Array:
        """For each output, the observer's state that is at rest with that output alone at 1."""
        n, p = len(self.scaled.core.A), len(self.C)
        rest = np.vstack([(np.eye(len(self.A)) - self.A)[:n], self.C])
        return np.linalg.solve(rest, np.eye(n + p, p, -n))

    def factors(self, gains: Gains, L: Array) -> tuple[Array, Array] | None:
        """The controller as U u = -V y, each (gains, frequencies, ...). None for a bad observer."""
        F, m = self.A - L @ self.C, self.B.shape[1]
        if not spectral_radius(F) < 1 - STABILITY_MARGIN:
            return None
        M = gains.M[..., self.places].reshape(-1, len(F))
        seen = responder(F, np.hstack([self.B, L]), M)(self.scaled.grid) * self._z
        seen = seen.reshape(len(seen), len(gains.M), m, -1).swapaxes(0, 1)
        return np.eye(m) + gains.inner + seen[..., :m] * self._late, seen[..., m:]

    def controller(self, M: Array, F: Array, L: Array) -> Controller:
        """One pair, in the user's units. The model's own matrices keep their zeros."""
        scaled, model, k = self.scaled, self.scaled.model, self.offsets.shape[1]
        errors, efforts, track = scaled.errors, scaled.efforts, scaled.goal.track
        A = scipy.linalg.block_diag(model.A, np.eye(k))
        A[: len(model.A), len(model.A) :] = scaled.plant.spread(self.pushes)
        gain = np.zeros((len(A), len(errors)))
        gain[self.places] = L / errors
        M = M * efforts[:, None]
        for i, queue in enumerate(scaled.plant.queues):
            M[:, queue] /= efforts[i]
        plain = Controller.of_gain(M @ gain, scaled.goal)
        if model.is_state and not track:
            return plain
        return replace(
            plain,
            A=A,
            B=np.pad(model.B, ((0, k), (0, 0))),
            C=np.hstack([model.C, self.offsets * errors[:, None]]),
            L=gain,
            K=M @ A,
            F=F * efforts[:, None] / errors[track],
            track=track,
        )


def _disturbances(scaled: Scaled) -> tuple[Array, Array, Array]:
    """What each constant disturbance adds to the state and to the outputs, and the loaded inputs.

    There is one for each output, so that none is left in the innovations at rest: loads at the
    inputs as far as they can be told apart, and then offsets of outputs.
    """
    A, B, C = scaled.core.A, scaled.core.B, scaled.core.C
    (p, n), m = C.shape, B.shape[1]
    if not scaled.goal.track:
        return np.zeros((n, 0)), np.zeros((p, 0)), np.zeros(0, int)
    if scaled.core.is_state:
        return np.eye(n), np.zeros((p, n)), np.zeros(0, int)
    # A disturbance shows by its part that no constant state explains.
    unexplained = np.linalg.svd(np.vstack([np.eye(n) - A, -C]))[0][:, n:].T
    shown = unexplained @ scipy.linalg.block_diag(B, np.eye(p))
    sizes = np.linalg.norm(shown, axis=0)
    loads = shown[:, :m] / sizes[:m].clip(min=1e-9 * sizes[:m].max() + 1e-300)
    offsets = 1e-4 * shown[:, m:] / max(sizes[m:].max(), 1e-9)  # only where the loads hardly differ
    chosen = np.sort(scipy.linalg.qr(np.hstack([loads, offsets]), pivoting=True)[2][:p])
    picks = np.eye(m + p)[:, chosen]
    return B @ picks[:m], picks[m:], chosen[chosen < m]


def _solved(F: Array, G: Array, Q: Array) -> Array:
    """Extreme weights can defeat the doubling. The gain of what it returns is then unstable."""
    P = doubling(F, G, Q)
    return P if np.abs(P).max() < 1e150 else 0 * Q


def _kalman(A: Array, C: Array, noise: Array, V: Array, cross: Array) -> Array:
    """The predictor's gain, for these covariances of the state's noise, the sensors', and both."""
    shared = np.linalg.solve(V, cross.T).T
    P = _solved((A - shared @ C).T, C.T @ np.linalg.solve(V, C), noise - shared @ cross.T)
    return np.linalg.lstsq(C @ P @ C.T + V, C @ P @ A.T + cross.T, rcond=0)[0].T
