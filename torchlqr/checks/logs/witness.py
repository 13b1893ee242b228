"""A long autoregression of a log: a witness that owes nothing to the fitted model's structure.

It assumes no order, so it sees what the fit has missed. For the same reason it is vague, or biased,
where the log is poor. So each of its models comes with those that it would have given by chance, if
the fitted model were the truth: a wild bootstrap that keeps the regressors as they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchlqr.control.loop import Linear, Loop
from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals, best_lags, input_prior
from torchlqr.identification.predictor import Predictor
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import Regression
from torchlqr.linalg import Array, psd_root

DRAWS = 8  # by chance
AKAIKE = 2.0  # what a coefficient must gain, in twice the log likelihood
FAINT = 0.03  # the weight of the rows outside a part: they decide only what the part leaves open
LEANING = 0.1  # the weight of the earlier rows, in the model that has seen the last third
TONE = 5e-4  # how near to the unit circle the pole of a steady tone lies


class Autoregression:
    """It has as many lags as are of use, or with `one_step` one, unless more are beyond doubt."""

    def __init__(self, signals: Signals, one_step: bool) -> None:
        most = signals.most_lags()
        rows = np.flatnonzero(signals.age >= most)
        R = signals.factor(rows, most)
        enough = one_step and best_lags(R, signals, len(rows), np.log(len(rows))) == 1
        self.signals, self.lags = signals, 1 if enough else best_lags(R, signals, len(rows), AKAIKE)
        self.rows = np.flatnonzero(signals.age >= self.lags)
        self.past, self.now = np.hsplit(signals.table(self.rows, self.lags), [-signals.z.shape[1]])
        self.y = self.now[:, : signals.p]
        self.fit = Regression.of(self.past, self.y)
        self.S = self.fit.covariance
        R, target = np.hsplit(self.fit.R[: self.fit.k], [self.fit.k])
        self.ridge = input_prior(R, target, psd_root(self.S), signals)[0]
        self.coefficients = self.fit.with_ridge(self.ridge).coefficients
        self.basis = self.past @ self.fit.root  # orthonormal
        self.errors = self.unexplained(self.y)

    def unexplained(self, columns: Array) -> Array:
        """What the past does not tell of these columns."""
        return columns - self.basis @ (self.basis.T @ columns)

    def of_part(self, fit: Regression, targets: Array, part: Array | None) -> Array:
        """The coefficients for some of the rows, from the `fit` of these targets on all of them."""
        if part is not None:
            fit = fit.with_rows(self.past[part], targets[part], forgetting=FAINT)
        return fit.with_ridge(self.ridge).coefficients

    def sensor_noise(self, weight: Array) -> float:
        """The most that white sensor noise v can add to v' weight v: the floor of the spectrum."""
        if self.lags == 1:  # sensor noise would show as more lags
            return 0.0
        p, width = self.signals.p, self.signals.z.shape[1]
        own = self.coefficients[:, 1:].reshape(p, self.lags, width)[..., :p]
        turns = np.exp(-1j * np.outer(np.linspace(0.1, np.pi, 16), np.arange(1, self.lags + 1)))
        H = np.linalg.pinv(np.eye(p) - np.einsum("wk,ikj->wij", turns, own))
        return float((H @ self.S @ H.conj().mT * weight).real.sum((1, 2)).min())


class Witness:
    """Models of a log or of a part of it, at the rate of the controller.

    skipped: the samples of each input's dead time that lie before the autoregression's first lag.
    fitted: the model to test, or None to take the autoregression itself as the truth.
    """

    def __init__(
        self,
        regression: Autoregression,
        skipped: Sequence[int],
        fitted: Model | None,
        controller: Linear,
        every: int,
    ) -> None:
        self.regression, self.skipped, self.fitted = regression, skipped, fitted
        self.controller, self.every = controller, every

    def model(self, part: Array | None = None) -> Model:
        """`part` marks the rows."""
        own = self.regression
        return self._realised(own.of_part(own.fit, own.y, part))

    def by_chance(self, part: Array | None = None) -> Iterator[Model]:
        coefficients = self.regression.of_part(self._redrawn_fit, self._redrawn, part)
        return map(self._realised, np.split(coefficients, DRAWS))

    def held_out(self) -> float:
        """On the last third: the error of a model that has not seen it, over that of one that has.

        It is divided by what chance gives, as when the first two thirds are quiet.
        """
        own, end = self.regression, [2 * len(self.regression.y) // 3]
        targets = np.hstack([own.y, self._redrawn[:, : 2 * own.signals.p]])
        (past, later_past), (y, later_y) = np.split(own.past, end), np.split(targets, end)
        earlier = Regression.of(past, y)
        without, leaning = (
            np.linalg.norm(later_y - later_past @ fit.with_ridge(own.ridge).coefficients.T, axis=0)
            for fit in (earlier, earlier.with_rows(later_past, later_y, forgetting=LEANING))
        )
        # A coarse sensor at rest has no error at all, so the whole log's is the least.
        usual = np.sqrt(len(later_y) * own.S.diagonal())
        ratios = without.reshape(3, -1) / np.maximum(leaning.reshape(3, -1), usual)
        return float((ratios[0] / ratios[1:].max(0).clip(min=1)).max())

    @cached_property
    def _redrawn_fit(self) -> Regression:
        return Regression.of(self.regression.past, self._redrawn)

    @cached_property
    def _redrawn(self) -> Array:
        """The fitted model's predictions, with the errors under random signs: (rows, DRAWS p)."""
        own, random = self.regression, np.random.default_rng(0)
        predicted = own.y - own.errors
        if self.fitted:
            predicted = own.y - _innovations(self.fitted, own.signals, self.skipped)[own.rows]
        # A row that decides a coefficient alone, as at a single step, shows none of its error.
        leverage = (own.basis**2).sum(1, keepdims=True)
        errors = own.errors / np.sqrt((1 - leverage).clip(min=1e-12))
        signs = random.choice([-1.0, 1.0], (DRAWS // 2, len(errors), 1))
        return np.hstack([predicted + side * each * errors for each in signs for side in (1, -1)])

    def _realised(self, coefficients: Array) -> Model:
        """The regression y = coefficients [1; z(t - 1); z(t - 2); ...] + e, in observer form."""
        own, m = self.regression, len(self.controller[3])
        signals, p = own.signals, own.signals.p
        L, B = np.hsplit(np.vstack(np.hsplit(coefficients[:, 1:], own.lags)), [p])
        C = np.eye(p, len(L))
        A = np.eye(len(L), k=p) + L @ C
        fast = Model(A, B, C, L, own.S, np.zeros(p), np.zeros(signals.m))
        slow = Tapped(fast, [*enumerate(self.skipped)], C.T @ coefficients[:, 0]).slowed(self.every)
        core, delays = slow.untapped(signals.m, m)
        drift = np.pad(slow.drift, (0, len(core.A) - len(slow.drift)))
        return _without_hum(signals.in_units(core, drift), delays, self.controller)


def _innovations(model: Model, signals: Signals, skipped: Sequence[int]) -> Array:
    """The model's one-step errors on the rows, in their scale."""
    core, p = model.undelayed(), signals.p
    delays = np.pad(np.array(model.delays, int), (0, signals.m - len(model.delays))) - skipped
    point = np.concatenate([model.y0, model.u0, [] if model.d0 is None else model.d0])
    z = signals.delayed(tuple(delays)).z + (signals.mean - point) / signals.scale
    gains = np.hstack([core.L, core.inputs()]) * signals.scale
    C = core.C / signals.scale[:p, None]
    predictor = Predictor(core.A - core.L @ core.C, gains, C, np.zeros(p))
    return np.vstack([predictor.errors(z[piece])[0] for piece in signals.pieces()])


def _without_hum(core: Model, delays: tuple[int, ...], controller: Linear) -> Model:
    """A steady tone fits as a pole on the unit circle, by chance just outside. Move it inside.

    It is told from a mode of the plant by the feedback leaving it exactly where it is.
    """
    poles, modes = np.linalg.eig(core.A)
    tones = (np.abs(np.abs(poles) - 1) < TONE) & (np.abs(np.angle(poles)) > 100 * TONE)
    if tones.any():
        closed = Loop(core.delayed(delays), controller).poles
        tones &= np.abs(poles[:, None] - closed).min(1) < TONE / 2
    if tones.any():
        shift = modes[:, tones] * poles[tones] @ np.linalg.pinv(modes)[tones]
        core = replace(core, A=core.A - 4 * TONE * shift.real)
    return core.delayed(delays)
