"""The models that a log cannot rule out, and how a controller fares on each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from torchlqr.control.loop import Linear, Loop
from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals, as_model, best_lags, input_prior
from torchlqr.linalg import Array, psd_root

TONE = 5e-4  # how near to the unit circle the pole of a steady tone lies
FAINT = 0.03  # the weight of the rows outside a part: they decide only what the part leaves open


class History:
    """The autoregression of a log, which takes nothing from the design's model.

    It has as many lags as are of use. With `one_step` it has one, unless more are beyond doubt.
    """

    def __init__(self, signals: Signals, one_step: bool) -> None:
        most = signals.most_lags()
        rows = np.flatnonzero(signals.age >= most)
        R = signals.factor(rows, most)
        enough = one_step and best_lags(R, signals, len(rows), np.log(len(rows))) == 1
        self.signals, self.lags = signals, 1 if enough else best_lags(R, signals, len(rows), 2)
        self.rows = np.flatnonzero(signals.age >= self.lags)
        self.table = signals.table(self.rows, self.lags)
        self.past, self.now = np.hsplit(self.table, [-signals.z.shape[1]])
        self.y = self.now[:, : signals.p]
        self.Q, self.R = scipy.linalg.qr(self.past, mode="economic", check_finite=False)
        self.errors = self.y - self.Q @ (self.Q.T @ self.y)
        self.freedom = max(len(self.rows) - len(self.R), 1)
        self.S = self.errors.T @ self.errors / self.freedom
        self.root = psd_root(self.S)
        pulls, self.shown = input_prior(self.R, self.Q.T @ self.y, self.root, signals)
        self.prior = np.linalg.solve(
            self.R.T, np.diag(pulls)[:, pulls > 0]
        ).T  # for Q's coordinates

    def coefficients(self, weights: Array | None = None, noise: Array | float = 0.0) -> Array:
        """(p, regressors), with these weights on the rows. `noise` adds to Q'y."""
        Q = self.Q if weights is None else self.Q * weights[:, None]
        information = np.eye(len(self.R)) if weights is None else Q.T @ self.Q
        fit = np.linalg.solve(information + self.prior.T @ self.prior, Q.T @ self.y + noise)
        return np.linalg.solve(self.R, fit).T

    def model(self, weights: Array | None = None, noise: Array | float = 0.0) -> Model:
        return as_model(self.signals, self.coefficients(weights, noise), self.S)

    def by_chance(self, count: int) -> Iterator[Model]:
        """The models that other draws of the noise would have given: a wild bootstrap."""
        random = np.random.default_rng(0)
        errors = self.errors * np.sqrt(len(self.rows) / self.freedom)
        for _ in range(count // 2):
            noise = self.Q.T @ (errors * random.choice([-1.0, 1.0], (len(errors), 1)))
            noise += (
                self.prior.T @ random.standard_normal((len(self.prior), len(self.S))) @ self.root
            )
            yield from (self.model(noise=sign * noise) for sign in (1, -1))

    def by_time(self) -> list[Model]:
        """The models of the log's first third, and of its last."""
        return self._parts(np.arange(len(self.rows)))

    def by_size(self) -> list[Model]:
        """The models of the rows near the operating point, and of those far from it."""
        return self._parts((self.past[:, 1 : 1 + self.signals.z.shape[1]] ** 2).sum(1))

    def _parts(self, key: Array) -> list[Model]:
        low, high = np.quantile(key, [1 / 3, 2 / 3])
        return [self.model(np.where(part, 1.0, FAINT)) for part in (key <= low, key >= high)]

    def sensor_noise(self, weight: Array) -> float:
        """The most that white sensor noise v can add to v' weight v: the floor of the spectrum."""
        p, width = self.signals.p, self.signals.z.shape[1]
        own = self.coefficients()[:, 1:].reshape(p, self.lags, width)[..., :p]
        turns = np.exp(-1j * np.outer(np.linspace(0.1, np.pi, 16), np.arange(1, self.lags + 1)))
        H = np.linalg.inv(np.eye(p) - np.einsum("wk,ikj->wij", turns, own))
        return float((H @ self.S @ H.conj().mT * weight).real.sum((1, 2)).min())


def without_hum(model: Model, controller: Linear) -> Model:
    """A steady tone fits as a pole on the unit circle, by chance just outside. Move it inside.

    It is told from a mode of the plant by the feedback leaving it exactly where it is.
    """
    poles, modes = np.linalg.eig(model.A)
    tones = (np.abs(np.abs(poles) - 1) < TONE) & (np.abs(np.angle(poles)) > 100 * TONE)
    if tones.any():
        tones &= np.abs(poles[:, None] - Loop(model, controller).poles).min(1) < TONE / 2
    if not tones.any():
        return model
    shift = modes[:, tones] * poles[tones] @ np.linalg.pinv(modes)[tones]
    return replace(model, A=model.A - 4 * TONE * shift.real)
