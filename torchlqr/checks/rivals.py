"""The models that a log cannot rule out, and how a controller fares on each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.autoregression import Signals, as_model, best_lags
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Linear, Loop
from torchlqr.control.model import Model
from torchlqr.linalg import Array

FAINT = 0.05  # the weight of the rows outside a part: they decide only what the part leaves open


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

    def coefficients(self, weights: Array | None = None, y: Array | None = None) -> Array:
        """(p, regressors), with these weights on the rows, or for other targets."""
        Q = self.Q if weights is None else self.Q * weights[:, None]
        fit = Q.T @ (self.y if y is None else y)
        fit = fit if weights is None else np.linalg.solve(Q.T @ self.Q, fit)
        return np.linalg.solve(self.R, fit).T

    def model(self, weights: Array | None = None, y: Array | None = None) -> Model:
        return as_model(self.signals, self.coefficients(weights, y), self.S)

    def by_chance(self, count: int) -> Iterator[Model]:
        """The models that other draws of the noise would have given: a wild bootstrap."""
        random = np.random.default_rng(0)
        errors = self.errors * np.sqrt(len(self.rows) / self.freedom)
        for _ in range(count // 2):
            draw = errors * random.choice([-1.0, 1.0], (len(errors), 1))
            yield from (self.model(y=self.y + sign * draw) for sign in (1, -1))

    def by_time(self) -> list[Model]:
        """The models of the log's two halves."""
        return self._parts(np.arange(len(self.rows)))

    def by_size(self) -> list[Model]:
        """The models of the rows near the operating point, and of those far from it."""
        return self._parts((self.past[:, 1 : 1 + self.signals.z.shape[1]] ** 2).sum(1))

    def _parts(self, key: Array) -> list[Model]:
        low = key <= np.median(key)
        return [self.model(np.where(part, 1.0, FAINT)) for part in (low, ~low)]

    def sensor_noise(self, weight: Array) -> float:
        """The most that white sensor noise v can add to v' weight v: the floor of the spectrum."""
        p, width = self.signals.p, self.signals.z.shape[1]
        own = self.coefficients()[:, 1:].reshape(p, self.lags, width)[..., :p]
        turns = np.exp(-1j * np.outer(np.linspace(0.1, np.pi, 16), np.arange(1, self.lags + 1)))
        H = np.linalg.inv(np.eye(p) - np.einsum("wk,ikj->wij", turns, own))
        return float((H @ self.S @ H.conj().mT * weight).real.sum((1, 2)).min())


class Trial(NamedTuple):
    """A controller on one model."""

    cost: float
    gap: float  # its cost over that of the model's own optimal controller, less 1


def trial(model: Model, goal: Goal, controller: Linear, push: Array, noise: float) -> Trial:
    """`push` disturbs the inputs for the gap. `noise` is the cost that no controller can touch."""
    assert goal.W is not None
    cost = Loop(model, controller).cost(goal.W)
    if np.isinf(cost):
        return Trial(np.inf, np.inf)
    model = model.disturbed(push)
    pushed, best = Loop(model, controller).cost(goal.W), lqg(model, goal)
    least = min(Loop(model, best.linear()).cost(goal.W), pushed) if best else pushed
    return Trial(cost, (pushed - least) / max(least - noise, least / 10))
