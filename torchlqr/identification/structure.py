"""The search for a model's order and delays, by the Bayesian information criterion."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlqr.control.dynamics import modal_shares
from torchlqr.errors import InputError
from torchlqr.identification.autoregression import Signals, best_lags, input_prior
from torchlqr.identification.plausible import DRAWS, RULED_OUT, SPREAD, Contender, Fits
from torchlqr.identification.predictor import Predictor, draws, misfit, refinements
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import log_det, regress, triangle
from torchlqr.identification.subspace import Subspace
from torchlqr.linalg import Array

RIDGE = 0.1  # of each measurement's innovation: the guesses of exact data would be wild without it
SEARCH_ROWS = 10_000  # order and delays are chosen on about so many
MOST_STATES = 30
# A mode this slow, with less than this share of the inputs' effect at its frequency, is noise.
LASTING, NOISE_SHARE = 0.98, 0.2
STEPS = 12  # of refinement, at most

Delays = tuple[int, ...]


class Candidate(NamedTuple):
    score: float
    predictor: Predictor
    S: Array
    delays: Delays


def state_space_fits(
    signals: Signals, order: int | None, delays: Delays | None, most: int = MOST_STATES
) -> Contender:
    """The structure is chosen on a part of a long log. The parameters are fitted to all of it."""
    search = Search(signals.thinned(SEARCH_ROWS), order, delays, most)
    best = search.best()
    delays = tuple(np.add(best.delays, search.given).tolist())
    rows = signals.delayed(delays).after(max(delays))
    steps = STEPS if len(rows.z) < 10 * SEARCH_ROWS else 2
    *_, (predictor, S) = itertools.islice(refinements(best.predictor, rows), 1 + steps)

    some = rows.thinned(SEARCH_ROWS)
    noise = np.random.default_rng(0).standard_normal((DRAWS, predictor.step_size))
    noise *= SPREAD * np.sqrt(len(some.z) / len(rows.z))
    drawn = draws(predictor, predictor.covariance(some), some, noise)
    others = [Tapped.of(each, S, delays) for each in drawn]
    for each in search.tried.values():
        if best.score < each.score < best.score + RULED_OUT:
            others.append(
                Tapped.of(each.predictor, each.S, np.add(each.delays, search.given).tolist())
            )
    fit = Tapped.of(predictor, S, delays)
    poles, shares = modal_shares(fit.model)
    drifts = poles[(shares < NOISE_SHARE) & (np.abs(poles) > LASTING)]
    errors = np.full((len(signals.z), signals.p), np.nan)
    errors[signals.age >= max(delays)] = predictor.all_errors(rows)
    parameters = len(fit.drift) * (2 * signals.p + signals.m) + signals.p
    return Contender(Fits(fit, [_undriven(each, drifts) for each in others]), errors, parameters)


def _undriven(fit: Tapped, poles: Array) -> Tapped:
    """With its nearest modes moved to these poles, and out of the inputs' reach.

    A drift or a hum fits as a pole by the unit circle that a zero cancels. A draw parts the two,
    and would show any gain there, or an unstable mode that no input reaches.
    """
    if not 0 < len(poles) < len(fit.drift):
        return fit
    own, modes = np.linalg.eig(fit.model.A)
    nearest, places = np.unique(np.abs(own - poles[:, None]).argmin(1), return_index=True)
    left, right = modes[:, nearest], np.linalg.pinv(modes)[nearest]
    A = fit.model.A + (left * (poles[places] - own[nearest]) @ right).real
    B = fit.model.B - (left @ right).real @ fit.model.B
    return replace(fit, model=replace(fit.model, A=A, B=B))


class Search:
    """Starts from the best of some guesses, and moves to a neighbour while that scores better."""

    def __init__(
        self,
        signals: Signals,
        order: int | None,
        delays: Delays | None,
        most_states: int,
    ) -> None:
        self.given = delays or (0,) * signals.m
        if max(self.given) > np.median(signals.age) or (order or 0) > MOST_STATES:
            raise InputError(
                f"plant.order is at most {MOST_STATES}, and plant.delay at most half a stretch of "
                "the log. Lower them, or leave them out to have them found."
            )
        self.signals = signals = signals.delayed(self.given).after(max(self.given))
        p, width, most = signals.p, signals.z.shape[1], signals.most_lags()
        self.least_lags = -(-(order or 1) // p)
        if self.least_lags > most:
            raise InputError(
                f"The log is too short for plant.order={order}. Lower it, or log more."
            )
        rows = np.flatnonzero(signals.age >= most)
        R, self.rows = signals.factor(rows, most), len(rows)
        self.lags = min(max(best_lags(R, signals, self.rows, 2), self.least_lags, 4), most)
        k, y = 1 + self.lags * width, R[:, -width:][:, :p]
        ridge = input_prior(R[:k, :k], y[:k], triangle([y[k:]]) / self.rows**0.5, signals)[0]
        innovation = np.append(np.linalg.norm(y[k:], axis=0), np.zeros(signals.m))
        ridge[1:] += RIDGE * np.resize(innovation, k - 1)
        self.R = triangle([R, np.eye(k, len(R)) * ridge[:, None]])

        self.orders = [order] if order else [*range(1, min(most_states, self.lags * p) + 1)]
        self.starts = [(0,) * signals.m, *([] if delays else self.likely_delays())]
        self.latest = np.max(self.starts, 0)
        self.tried: dict[tuple[int, Delays], Candidate] = {}
        self.subspaces: dict[Delays, list[Subspace]] = {}

    def likely_delays(self) -> list[Delays]:
        """For each input the first lags that can be left out, and where three lags do best.

        The second guess holds even where a smooth test signal lets any lag stand in for another.
        """
        p, width, R = self.signals.p, self.signals.z.shape[1], self.R
        y, spare, best = R[:, -width:][:, :p], [], []
        for column in range(1 + p, 1 + width):
            own = [column + width * lag for lag in range(self.lags)]
            others = [i for i in range(1 + width * self.lags) if i not in own]
            rest = triangle([np.hstack([R[:, others + own], y])])[len(others) :, len(others) :]
            u, left = np.hsplit(rest, [self.lags])
            lags = np.arange(self.lags)
            fits = np.array([log_det(regress(u[:, k:], left)[1]) for k in lags])
            spare.append(int(np.argmin(self.rows * fits - 3 * p * lags)))
            best.append(int(np.argmin([log_det(regress(u[:, k : k + 3], left)[1]) for k in lags])))
        return [tuple(spare), tuple(best)]

    def best(self) -> Candidate:
        best = None
        for delays in sorted(set(self.starts), reverse=True):
            for order in self.likely_orders(delays):
                found = self.refined(order, delays, best)
                best = found if best is None or found.score < best.score else best
        assert best is not None
        while better := next(
            (each for each in self.neighbours(best) if each.score < best.score), None
        ):
            best = better
        return best

    def neighbours(self, best: Candidate) -> Iterator[Candidate]:
        order = len(best.predictor.F)
        moves = [(order + change, best.delays) for change in (-1, 1, -2, 2)]
        for i, change in itertools.product(range(self.signals.m), (-1, 1)):
            delays = tuple(each + change * (j == i) for j, each in enumerate(best.delays))
            if 0 <= delays[i] <= self.latest[i]:
                moves += [(order, delays), (order - change, delays)]
        return (self.refined(*move, best) for move in moves if move[0] in self.orders)

    def likely_orders(self, delays: Delays) -> list[int]:
        """That of the best guess, and half of it, since refining helps a low order most."""
        scores: dict[int, float] = {}
        for order in self.orders:
            scores[order] = self.guess(order, delays).score
            if order - (best := min(scores, key=scores.__getitem__)) >= 5:
                break
        return sorted({best, (best + 1) // 2 if best > 4 else best} & {*self.orders})

    def guess(self, order: int, delays: Delays) -> Candidate:
        """The better of two subspace guesses: a long past is less biased, a short one less open."""
        if delays not in self.subspaces:
            windows = {self.lags, max(self.lags // 3, min(self.lags, 4))}
            self.subspaces[delays] = [Subspace(self.R, self.signals, k, delays) for k in windows]
        data = self.data(delays)
        found = [
            each.predictor(order) for each in self.subspaces[delays] if len(each.states) >= order
        ]
        predictor, S = min(
            ((each, each.covariance(data)) for each in found), key=lambda pair: misfit(pair[1])
        )
        return Candidate(self.score(order, S), predictor, S, delays)

    def refined(self, order: int, delays: Delays, to_beat: Candidate | None) -> Candidate:
        if (order, delays) not in self.tried:
            steps, score = (
                refinements(self.guess(order, delays).predictor, self.data(delays)),
                np.inf,
            )
            for predictor, S in itertools.islice(steps, 1 + STEPS):
                before, score = score, self.score(order, S)
                self.tried[order, delays] = Candidate(score, predictor, S, delays)
                if to_beat and score - to_beat.score > 10 * (
                    before - score
                ):  # it will not catch up
                    break
        return self.tried[order, delays]

    def data(self, delays: Delays) -> Signals:
        """Every candidate is scored on the same rows."""
        return self.signals.delayed(delays).after(self.latest.max())

    def score(self, order: int, S: Array) -> float:
        rows = int((self.signals.age >= self.latest.max()).sum())
        parameters = order * (2 * self.signals.p + self.signals.m)
        return rows * misfit(S) + parameters * np.log(rows)
