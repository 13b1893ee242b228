"""The search for a model's order and delays, by the Bayesian information criterion."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchlqr.errors import InputError
from torchlqr.identification.autoregression import Signals, best_lags, input_prior
from torchlqr.identification.free_run import free_run
from torchlqr.identification.plausible import DRAWS, RULED_OUT, SPREAD, Contender, Fits
from torchlqr.identification.predictor import (
    ENOUGH,
    GRAM_ROWS,
    Predictor,
    draws,
    misfit,
    refinements,
)
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import log_det, regress, triangle
from torchlqr.identification.subspace import Subspace
from torchlqr.linalg import Array

RIDGE = 0.1  # of each measurement's innovation: the guesses of exact data would be wild without it
SEARCH_ROWS = 10_000  # order and delays are chosen on about so many
MOST_STATES = 30
# No measured plant is quite linear, so on a long log the likelihood would gain from any order.
# Beyond so many states for each output, one more must take this share off the errors' variance.
PLAIN_STATES, LEAST_GAIN = 6, 0.05
GROWING, TOO_FAST = 1.02, 1.0  # the radius of a pole, and its angle
RUNS_FREE = 60.0  # the fit in percent of a stable model that may replace such an unstable one
STEPS = 12  # of refinement, at most
LEAST_STEP = 2e-4  # of the errors' variance: a step that gains less is a candidate's last
PATIENCE = 10  # a candidate is given up if so many steps like its last would not catch up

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
    allowed = [each for each in search.tried.values() if 0 < each.score - best.score < RULED_OUT]
    if _is_artefact(best.predictor) and (stable := search.best_stable()):
        best, allowed = stable, [best]
    delays = search.whole_delays(best)
    rows = signals.delayed(delays).after(max(delays))
    steps = STEPS if len(rows.z) < 10 * SEARCH_ROWS else 2
    enough = max(ENOUGH, best.predictor.step_size / 20)  # a twentieth of what chance gives
    *_, (predictor, S) = itertools.islice(refinements(best.predictor, rows, enough), 1 + steps)

    some = rows.thinned(SEARCH_ROWS)
    noise = np.random.default_rng(0).standard_normal((DRAWS, predictor.step_size))
    noise *= SPREAD * np.sqrt(len(some.z) / len(rows.z))
    drawn = draws(predictor, predictor.covariance(some), some, noise)
    # A mode that only fits noise may lie by the unit circle, and a draw may put it outside.
    unstable = len(_fast_unstable_poles(predictor))
    others = [
        Tapped.of(each, S, delays) for each in drawn if len(_fast_unstable_poles(each)) <= unstable
    ]
    others += [Tapped.of(each.predictor, each.S, search.whole_delays(each)) for each in allowed]
    errors = np.full((len(signals.z), signals.p), np.nan)
    errors[signals.age >= max(delays)] = predictor.all_errors(rows)
    fits = Fits(Tapped.of(predictor, S, delays), others).with_slow_modes_settled(len(rows.z))
    return Contender(fits, errors, search.parameters(len(predictor.F)) + signals.p)


def _poles(predictor: Predictor) -> Array:
    return np.linalg.eigvals(predictor.F + predictor.G[:, : len(predictor.C)] @ predictor.C)


def _fast_unstable_poles(predictor: Predictor, radius: float = 1.0) -> Array:
    """Those that oscillate too fast to be controlled at this rate."""
    poles = _poles(predictor)
    return poles[(np.abs(poles) > radius) & (np.abs(np.angle(poles)) > TOO_FAST)]


def _is_artefact(predictor: Predictor) -> bool:
    """Whether it is clearly unstable, but only in such poles."""
    growing = np.sum(np.abs(_poles(predictor)) > GROWING)
    return bool(0 < growing == len(_fast_unstable_poles(predictor, GROWING)))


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

    def best_stable(self) -> Candidate | None:
        """The best of the smallest stable models, if its free run follows the log."""
        signals, delays = self.signals, self.starts[0]
        small = [self.refined(n, delays, None) for n in self.orders[: PLAIN_STATES + signals.p]]
        stable = [each for each in small if np.abs(_poles(each.predictor)).max() <= GROWING]
        if not stable:
            return None
        best = min(stable, key=lambda each: each.score)
        model = Tapped.of(best.predictor, best.S, delays).model
        y, u = np.hsplit(signals.z, [signals.p])
        run = free_run(model, y, u, signals.age == 0)
        return best if run.horizon is None and run.fit.min() > RUNS_FREE else None

    def whole_delays(self, candidate: Candidate) -> Delays:
        return tuple(np.add(candidate.delays, self.given).tolist())

    def refines(self, predictor: Predictor) -> bool:
        """With many outputs the guesses are good, and refining each would take minutes."""
        return predictor.affordable_rows() > GRAM_ROWS[0] or len(self.signals.z) < 2 * GRAM_ROWS[0]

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
        if (order, delays) in self.tried:
            return self.tried[order, delays]
        found = self.guess(order, delays)
        enough = max(ENOUGH, LEAST_STEP * self.rows)
        steps = refinements(found.predictor, self.data(delays), enough)
        for predictor, S in itertools.islice(steps, 1, 1 + STEPS * self.refines(found.predictor)):
            before, found = found, Candidate(self.score(order, S), predictor, S, delays)
            if to_beat and found.score - to_beat.score > PATIENCE * (before.score - found.score):
                break
        self.tried[order, delays] = found
        return found

    def data(self, delays: Delays) -> Signals:
        """Every candidate is scored on the same rows."""
        return self.signals.delayed(delays).after(self.latest.max())

    def score(self, order: int, S: Array) -> float:
        rows = int((self.signals.age >= self.latest.max()).sum())
        beyond = max(order - PLAIN_STATES * self.signals.p, 0)
        return rows * (misfit(S) + LEAST_GAIN * beyond) + self.parameters(order) * np.log(rows)

    def parameters(self, order: int) -> int:
        return order * (2 * self.signals.p + self.signals.m)
