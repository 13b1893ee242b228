"""A state-space model with its noise, from measured outputs and inputs. Nothing needs tuning."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.autoregression import Signals, best_lags, log_det, triangle
from torchlqr.control.model import Model
from torchlqr.control.predictor import Predictor, refinements
from torchlqr.control.subspace import Subspace
from torchlqr.errors import InputError
from torchlqr.linalg import Array

MOST_STATES = 30
SEARCH_ROWS = 10_000  # order and delays are chosen on about so many
STEPS = 12  # of refinement, at most
# A quiet log must not give a deaf observer. So the model has at least this much noise at each
# input, as a share of the input's deviation in the log.
LEAST_DISTURBANCE = 0.002


class Identified(NamedTuple):
    model: Model  # its state ends with the inputs that are still on their way
    order: int  # without those
    delays: tuple[int, ...]  # of each input, beyond the one step that every sampled plant takes


class _Candidate(NamedTuple):
    score: float  # the Bayesian information criterion
    predictor: Predictor
    delays: tuple[int, ...]


def identify(
    y: Array,
    u: Array,
    first: Array,
    order: int | None = None,
    delays: tuple[int, ...] | None = None,
    progress: Callable[[str], object] = lambda _: None,
) -> Identified:
    """Fit y, (rows, p), and u, (rows, m), with or without feedback between them.

    Row t holds a measurement and the input that was chosen after it. `first` marks the rows that
    begin an unbroken stretch. The order and the delays are found unless they are given.
    """
    signals = Signals.of(y, u, first)
    _, predictor, delays = _Search(signals.thinned(SEARCH_ROWS), order, delays, progress).best()
    rows = signals.delayed(delays).after(max(delays))
    steps = STEPS if len(rows.z) < 10 * SEARCH_ROWS else 2
    for predictor, S in itertools.islice(refinements(predictor, rows), 1 + steps):  # noqa: B007, B020
        progress("refining")
    model = _with_delays(signals, predictor, S, delays)
    floor = LEAST_DISTURBANCE * signals.scale[signals.p :]
    return Identified(model.disturbed(floor), len(predictor.F), delays)


class _Search:
    """Starts from the best subspace guess, and moves to a neighbour while that scores better."""

    def __init__(
        self,
        signals: Signals,
        order: int | None,
        delays: tuple[int, ...] | None,
        progress: Callable[[str], object],
    ) -> None:
        self.order, self.fixed, self.progress = order, delays is not None, progress
        self.given = delays or (0,) * signals.m
        if max(self.given) > np.median(signals.age) or (order or 0) > MOST_STATES:
            raise InputError(
                f"plant.order is at most {MOST_STATES}, and plant.delay at most half a stretch of "
                "the log. Lower them, or leave them out to have them found."
            )
        self.signals = signals = signals.delayed(self.given).after(max(self.given))
        most = signals.most_lags()
        rows = np.flatnonzero(signals.age >= most)
        self.R, self.rows = signals.factor(rows, most), len(rows)
        needed = -(-(order or 1) // signals.p)
        if needed > most:
            raise InputError(
                f"The log is too short for plant.order={order}. Lower it, or log more."
            )
        self.lags = min(max(best_lags(self.R, signals, len(rows), 2), needed, 4), most)
        self.latest = (0,) * signals.m if self.fixed else self.latest_delays()
        self.tried: dict[tuple[int, tuple[int, ...]], _Candidate] = {}
        self.subspaces: dict[tuple[int, ...], Subspace] = {}

    def latest_delays(self) -> tuple[int, ...]:
        """For each input, how many of its first lags the autoregression can do without."""
        p, width, R = self.signals.p, self.signals.z.shape[1], self.R
        y, found = R[:, -width:][:, :p], []
        for column in range(1 + p, 1 + width):
            own = [column + width * lag for lag in reversed(range(self.lags))]
            others = [i for i in range(1 + width * self.lags) if i not in own]
            root = triangle([np.hstack([R[:, others + own], y])])[:, -p:]
            fits = np.array([log_det(root[len(others) + k :]) for k in range(self.lags, 0, -1)])
            found.append(int(np.argmin(self.rows * fits - 3 * p * np.arange(self.lags))))
        return tuple(found)

    def best(self) -> _Candidate:
        most = min(MOST_STATES, self.lags * self.signals.p)
        orders = [self.order] if self.order else range(1, most + 1)
        starts = {self.latest, (0,) * self.signals.m}
        best = min((self.refined(self.guess(orders, each), each) for each in starts), key=_score)
        while True:
            order, before = len(best.predictor.F), best
            moves = [(order + change, best.delays) for change in (-1, 1, 2)]
            for i, change in itertools.product(range(self.signals.m), (-1, 1)):
                delays = tuple(each + change * (j == i) for j, each in enumerate(best.delays))
                if 0 <= delays[i] <= self.latest[i]:
                    moves += [(order, delays), *[(order - 1, delays)] * (change > 0)]
            for order, delays in moves:
                if (
                    order in orders
                    and (found := self.refined(order, delays, best)).score < best.score
                ):
                    best = found
                    break
            if best is before:
                return best._replace(delays=tuple(np.add(best.delays, self.given).tolist()))

    def guess(self, orders: range | list[int], delays: tuple[int, ...]) -> int:
        """The order whose subspace guess scores best. Six worse ones in a row end the look."""
        scores: dict[int, float] = {}
        for order in orders:
            predictor = self.subspace(delays).predictor(order)
            scores[order] = self.score(order, predictor.covariance(self.data(delays)))
            if order - (best := min(scores, key=scores.__getitem__)) >= 6:
                break
        return best

    def refined(
        self, order: int, delays: tuple[int, ...], rival: _Candidate | None = None
    ) -> _Candidate:
        if (order, delays) not in self.tried:
            self.progress(f"order {order}")
            steps = refinements(self.subspace(delays).predictor(order), self.data(delays))
            score = np.inf
            for predictor, S in itertools.islice(steps, 1 + STEPS):  # noqa: B007
                before, score = score, self.score(order, S)
                if rival and score - rival.score > 10 * (before - score):  # it will not catch up
                    break
            self.tried[order, delays] = _Candidate(score, predictor, delays)
        return self.tried[order, delays]

    def subspace(self, delays: tuple[int, ...]) -> Subspace:
        if delays not in self.subspaces:
            self.subspaces[delays] = Subspace(self.R, self.signals, self.lags, delays)
        return self.subspaces[delays]

    def data(self, delays: tuple[int, ...]) -> Signals:
        """Every candidate is scored on the same rows."""
        return self.signals.delayed(delays).after(max(self.latest))

    def score(self, order: int, S: Array) -> float:
        rows = int((self.signals.age >= max(self.latest)).sum())
        parameters = order * (2 * self.signals.p + self.signals.m)
        return rows * log_det(S) / 2 + parameters * np.log(rows)


def _score(candidate: _Candidate) -> float:
    return candidate.score


def _with_delays(
    signals: Signals, predictor: Predictor, S: Array, delays: tuple[int, ...]
) -> Model:
    """The model in the user's units, with a chain of states that delays each input."""
    p, C = signals.p, predictor.C
    L, direct = np.hsplit(predictor.G, [p])
    A = scipy.linalg.block_diag(predictor.F + L @ C, *(np.eye(k, k=1) for k in delays))
    B, n, start = np.zeros((len(A), len(delays))), len(L), len(L)
    for i, delay in enumerate(delays):
        if delay:
            A[:n, start], B[start + delay - 1, i] = direct[:, i], 1.0
        else:
            B[:n, i] = direct[:, i]
        start += delay
    C, L = np.pad(C, ((0, 0), (0, len(A) - n))), np.pad(L, ((0, len(A) - n), (0, 0)))
    model = Model(A, B, C, L, S, predictor.offset, np.zeros(signals.m))
    return signals.in_units(model, L @ predictor.offset)
