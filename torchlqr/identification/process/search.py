"""The search among process models of one output, by the Bayesian information criterion."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlqr.identification.plausible import DRAWS, RULED_OUT, SPREAD, Fits
from torchlqr.identification.process.fit import PRIOR_DEVIATION, ProcessFit
from torchlqr.identification.process.guesses import first_guesses, neighbours
from torchlqr.identification.process.model import NONE, Process, Stretch

MOST_NOISE_ORDER = 3  # enough for a drift and a hum
NEW_NOISE = (0.5, 0.3), (0.95, 0.85), (0.995, 0.98)  # first guesses of its next pole and zero
LEAST_NOISE_GAIN = 0.03  # of the errors' variance, for which the noise gets one more state
TWO_ERRORS = 4.0  # in twice the log likelihood
WIDER = 1.4  # on the draws: a short log shows less of a drifting load than there is
MOST_RUNNERS_UP = 3
SEARCH_ROWS = 5000  # a longer log is averaged in blocks while the structure is sought
SIMULATION_ROWS = 10  # the independent rows that the simulation's error counts as, in a score
LATE_COST = 200  # in a score, of a dead time as long as the log
SLOW_ZERO_COST = 3 * RULED_OUT  # only a plant that truly differentiates makes up for it
ROUGH = 0.01  # a fit by simulation error goes on while a step gains this share of its square
UNEXPLAINED = 2.5  # a simulation's error over the innovation, beyond which it is not just noise
NEARLY_AS_GOOD, GOOD = 3.0, 0.1  # a simulation's error, over the best model's and over the output


class ProcessSearch:
    """Starts from the simplest models, and adds a lag or a zero while that scores better."""

    def __init__(self, stretches: list[Stretch], order: int | None, delays: tuple[int, ...] | None):
        self.order, self.given, self.inflation = order, delays, 1.0
        self.may_move = [i for i, each in enumerate(stretches) if not each.at_rest]
        block = sum(len(each.y) for each in stretches) // SEARCH_ROWS + 1
        self.tried: dict[tuple[int, bool, int], ProcessFit] = {}
        coarse = [_averaged(each, block) for each in stretches]
        given = None if delays is None else np.array(delays) / block
        simplest = [self.by_simulation(each) for each in first_guesses(coarse, given)]
        start = min(simplest, key=self.score)
        self.simplest = _finer(start.process, block, delays)
        self.keep(self.with_best_noise(start))
        self.settle(noise=False)
        for each in simplest:
            self.keep(self.refined(self.like_best(each.process), self.best))
        self.climb()
        if self.settle():
            self.climb()
        if block > 1:
            self.to_rows(stretches, block)
        self.inflation = self.best.inflation(self.free(self.best))
        for each in self.finalists():  # some were given up before the evidence was discounted
            self.keep(self.refined(each))

    def to_rows(self, stretches: list[Stretch], block: int) -> None:
        """Refit the finalists, which were found on averages over blocks, to the rows themselves."""
        rests = [each.at_rest for each in self.best.stretches]
        fine = [each._replace(at_rest=rest) for each, rest in zip(stretches, rests, strict=True)]
        self.inflation = self.best.inflation(self.free(self.best))
        best, *others = (_finer(each.process, block, self.given) for each in self.finalists())
        self.tried, self.inflation = {}, 1.0
        self.keep(self.refined(self.with_best_noise(ProcessFit.of(best, fine))))
        for each in others:
            self.keep(self.refined(self.like_best(each), self.best))

    @property
    def best(self) -> ProcessFit:
        return min(self.tried.values(), key=self.score)

    def finalists(self) -> list[ProcessFit]:
        ranked = sorted(self.tried.values(), key=self.score)[: 1 + MOST_RUNNERS_UP]
        return [each for each in ranked if self.score(each) < self.score(ranked[0]) + RULED_OUT]

    def fits(self, random: np.random.Generator) -> Fits:
        """With the simulation fits, draws of the best, and the runners-up with nearer draws.

        A simpler model that simulates the log better is preferred to the likeliest.
        """
        best, *runners_up = self.finalists()
        simple = [*self.simulation_fits()]
        first, *others = best, *simple
        is_smaller = simple and not self.order and simple[0].process.order < best.process.order
        if is_smaller and np.std(simple[0].residuals) < np.std(best.residuals):
            first, others[0] = others[0], first
        chosen = self.with_whole_delays(first).tapped(noise=best.process)
        tapped = [each.tapped(noise=best.process) for each in others]
        deviation = np.sqrt(self.inflation)
        tapped += itertools.islice(
            best.draws(self.free(best), WIDER * SPREAD * deviation, random), DRAWS
        )
        for each in runners_up:
            tapped.append(each.tapped())
            tapped += itertools.islice(each.draws(self.free(each), deviation, random), DRAWS // 5)
        return Fits(chosen, tapped, len(simple))

    def with_whole_delays(self, fit: ProcessFit) -> ProcessFit:
        """If the log allows them. A fraction of a sample takes one more state."""
        process = replace(fit.process, delays=fit.process.delays.round())
        whole = ProcessFit.of(process, fit.stretches).refined(len(process.poles))
        return whole if whole.misfit - fit.misfit < TWO_ERRORS * self.inflation else fit

    def simulation_fits(self) -> Iterator[ProcessFit]:
        """The simplest model and the best, fitted by simulation error alone, if they fit well.

        Where no model explains a log down to its noise, the likelihood still prefers one, for
        details of the first rows after a step. Those may belong to the size of that step only.
        """
        best = self.best
        left = np.std(best.residuals)
        if left < UNEXPLAINED * np.sqrt(best.variance):
            return
        for process in self.simplest, replace(best.process, ar=NONE, ma=NONE):
            fit = self.by_simulation(ProcessFit.of(process, best.stretches))
            if np.std(fit.residuals) < min(NEARLY_AS_GOOD * left, GOOD * np.std(fit.table[:, -1])):
                yield fit

    def by_simulation(self, fit: ProcessFit) -> ProcessFit:
        return fit.refined(self.free(fit), enough=ROUGH * len(fit.table))

    def score(self, fit: ProcessFit) -> float:
        """A dead time also costs its digits, so that an input without effect gets none."""
        rows, delays = len(fit.table), fit.process.delays
        size = fit.parameters * np.log(rows) + (np.log1p(delays) + LATE_COST * delays / rows).sum()
        # A lag much longer than the log is an integrator, by one more parameter.
        size += np.log(fit.process.times.max(initial=rows) / rows) ** 2 / PRIOR_DEVIATION**2
        size += SLOW_ZERO_COST * fit.has_slow_zero()
        missing = abs(fit.process.order - self.order) if self.order else 0
        simulation = SIMULATION_ROWS * np.log(max(float(np.var(fit.residuals)), 1e-300))
        return float(fit.misfit / self.inflation + simulation + size + 1e9 * missing)

    def free(self, fit: ProcessFit) -> int:
        """How many of the poles' parameters and the delays are fitted."""
        return len(fit.process.poles) + (0 if self.given else len(fit.process.delays))

    def refined(self, fit: ProcessFit, leader: ProcessFit | None = None) -> ProcessFit:
        to_beat = np.inf if leader is None or self.order else leader.misfit + 2 * RULED_OUT
        return fit.refined(self.free(fit), to_beat)

    def like_best(self, process: Process) -> ProcessFit:
        best = self.best
        return ProcessFit.of(
            replace(process, ar=best.process.ar, ma=best.process.ma), best.stretches
        )

    def keep(self, fit: ProcessFit) -> None:
        structure = fit.process.structure
        self.tried[structure] = min(fit, self.tried.get(structure, fit), key=self.score)

    def climb(self) -> None:
        start = None
        while start is None or self.score(self.best) < self.score(start) - 1:
            start = self.best
            for process in neighbours(start.process, self.given is None):
                self.keep(self.refined(self.like_best(process), self.best))

    def settle(self, noise: bool = True) -> bool:
        """Choose the noise's order and which stretches start at rest. Whether that changed."""
        before, others = self.best, self.finalists()[1:]
        fit = self.with_best_noise(before) if noise else before
        for i in self.may_move:
            stretches = [*fit.stretches]
            stretches[i] = stretches[i]._replace(at_rest=not stretches[i].at_rest)
            other = self.refined(ProcessFit.of(fit.process, stretches), fit)
            fit = min(fit, other, key=self.score)
        if self.score(fit) > self.score(before) - 1:
            return False
        self.tried = {}
        self.keep(self.refined(fit))
        for each in others:
            self.keep(self.refined(self.like_best(each.process), self.best))
        return True

    def with_best_noise(self, fit: ProcessFit) -> ProcessFit:
        """Grows the noise's filter from none, by a pole and a zero at a time."""
        best = fit.with_noise(NONE, NONE)
        for _ in range(MOST_NOISE_ORDER):
            ar, ma = np.append(1.0, best.process.ar), np.append(1.0, best.process.ma)
            larger = best
            for pole, zero in NEW_NOISE:
                guess = fit.with_noise(
                    np.convolve(ar, [1, -pole])[1:], np.convolve(ma, [1, -zero])[1:]
                )
                larger = min(larger, guess.refined(0, larger.misfit, 1.0), key=self.score)
            if larger.variance > (1 - LEAST_NOISE_GAIN) * best.variance:
                break
            best = larger
        return min(best, fit, key=self.score)


def _averaged(stretch: Stretch, block: int) -> Stretch:
    """In blocks, after copies of the first row, which keep a step in the second row a step."""
    z = np.column_stack([stretch.y, stretch.u])
    z = np.vstack([np.tile(z[0], ((block - 1) * stretch.at_rest, 1)), z])
    starts = np.arange(0, len(z), block)
    z = np.add.reduceat(z, starts) / np.diff(starts, append=len(z))[:, None]
    return stretch._replace(y=z[:, 0], u=z[:, 1:])


def _finer(process: Process, block: int, delays: tuple[int, ...] | None) -> Process:
    """From blocks to rows. The noise has to be fitted anew."""
    poles = process.poles + np.log(block) * ~process.is_damping
    late = block * process.delays if delays is None else np.array(delays, float)
    return replace(process, poles=poles, delays=late, ar=NONE, ma=NONE)
