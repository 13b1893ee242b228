"""The search among process models, for each output, by the Bayesian information criterion."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.plausible import DRAWS, RULED_OUT, SPREAD, Contender, Fits
from torchlqr.identification.process import Process, Stretch
from torchlqr.identification.process_fit import ProcessFit
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import regress
from torchlqr.linalg import Array

MOST_ORDER, MOST_ZEROS, MOST_NOISE_ORDER = 4, 2, 3
MOST_STRETCHES = 8  # each adds columns to every regression
MOST_RUNNERS_UP = 3
SEARCH_ROWS = 5000  # a longer log is averaged in blocks while the structure is sought
# Noise of this size is added to the scaled output. Without any, the noise's filter would take up
# the model's own error, and the fit would look at nothing but the first rows of a step.
DITHER = 1e-4
EARLY = 0.05  # of a stretch. A step within it cannot be told from a free first state
SIMULATION_ROWS = 10  # the independent rows that the simulation's error counts as, in a score
ROUGH = 0.01  # a first guess is refined while a step gains this share of its squared error
UNEXPLAINED = 2.5  # a simulation's error over the innovation, beyond which it is not just noise
NEARLY_AS_GOOD, GOOD = 3.0, 0.1  # a simulation's error, over the best model's and over the output
LATER = 1.2  # on such a fit's dead time: like the draws, it stands for the edge of what is likely
NEARBY = 20  # rows
LATE_COST = 200  # in the criterion, of a dead time as long as the log
NEW_NOISE = (0.5, 0.3), (0.95, 0.85), (0.995, 0.98)  # first guesses of a pole and a zero
NONE = np.zeros(0)


def process_fits(signals: Signals, order: int | None, delays: tuple[int, ...] | None) -> Contender:
    """The outputs are fitted one by one."""
    random, parts = np.random.default_rng(0), _telling_parts(signals)
    rows, (y, u) = np.concatenate([part for part, _ in parts]), np.hsplit(signals.z, [signals.p])
    dither = DITHER * random.standard_normal(y.shape)
    errors, residuals = np.full((2, *y.shape), np.nan)
    searches, pools, required = [], [], 0
    for i, output in enumerate((y + dither).T):
        stretches = [Stretch(output[part], u[part], at_rest) for part, at_rest in parts]
        searches.append(search := ProcessSearch(stretches, order, delays))
        plain = [each.tapped() for each in search.simulation_fits()]
        pools.append([*plain, *search.allowed(random)])
        required = max(required, len(plain))
        residuals[rows, i] = search.best.residuals - dither[rows, i]
        errors[rows, i] = search.best.process.whitened(residuals[rows, i, None], stretches)[:, 0]
    best = [search.best for search in searches]
    parameters = sum(each.parameters for each in best)
    innovations = np.column_stack([each.errors for each in best])
    S = innovations.T @ innovations / max(len(rows) - parameters / signals.p, 1)
    others = [
        _joined([pool[k % len(pool)] for pool in pools], S) for k in range(max(map(len, pools)))
    ]
    fits = Fits(_joined([each.tapped() for each in best], S), others, required)
    return Contender(fits, errors, parameters, residuals, max(each.inflation for each in searches))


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

    def allowed(self, random: np.random.Generator) -> Iterator[Tapped]:
        """Draws of the best, and the runners-up with fewer and nearer draws."""
        best, *others = self.finalists()
        deviation = np.sqrt(self.inflation)
        yield from itertools.islice(best.draws(self.free(best), SPREAD * deviation, random), DRAWS)
        for each in others:
            yield each.tapped()
            yield from itertools.islice(each.draws(self.free(each), deviation, random), DRAWS // 5)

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
                late = fit.process.delays * (1 if self.given else LATER)
                yield ProcessFit.of(replace(fit.process, delays=late), best.stretches)

    def by_simulation(self, fit: ProcessFit) -> ProcessFit:
        return fit.refined(self.free(fit), enough=ROUGH * len(fit.table))

    def score(self, fit: ProcessFit) -> float:
        """A dead time also costs its digits, so that an input without effect gets none."""
        rows, delays = len(fit.table), fit.process.delays
        size = fit.parameters * np.log(rows) + (np.log1p(delays) + LATE_COST * delays / rows).sum()
        missing = abs(fit.process.order - self.order) if self.order else 0
        simulation = SIMULATION_ROWS * np.log(max(np.var(fit.residuals), 1e-300))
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
            if larger is best:
                break
            best = larger
        return min(best, fit, key=self.score)


def neighbours(process: Process, delays_move: bool) -> Iterator[Process]:
    """With one more lag, zero, or both. Either may stand for some of the dead time."""
    times, delays = process.times, process.delays
    spare = delays.max() / 2 * delays_move
    sooner = replace(process, delays=(delays - spare).clip(min=0))
    if process.order < MOST_ORDER:
        yield sooner.with_lag(spare if spare > 0.3 else max(times[:1].sum() / 5, 0.3))
    if process.zeros < min(process.order - 1, MOST_ZEROS):
        yield replace(process, zeros=process.zeros + 1)
        if spare > 1:
            yield replace(sooner, zeros=process.zeros + 1)
    if process.order < MOST_ORDER and process.zeros < MOST_ZEROS and len(times):
        for time in 5 * times[-1], times[-1] / 4:
            yield replace(process.with_lag(time), zeros=process.zeros + 1)
    for j in np.flatnonzero(delays > 1) if delays_move and len(delays) > 1 else ():
        yield replace(process, delays=delays * (np.arange(len(delays)) != j))


def first_guesses(stretches: list[Stretch], delays: Array | None) -> Iterator[ProcessFit]:
    """The best on a grid: of a lag, a pair, an integrator, and an integrator with a lag."""
    rows, m = max(len(each.y) for each in stretches), stretches[0].u.shape[1]
    times = np.log(np.geomspace(1, rows, 9))
    pairs = [*itertools.product(times[:-1], np.log([1.0, 0.3])), *_ringing(stretches)]
    grids = (False, times[:, None]), (False, pairs), (True, [()]), (True, times[:-2, None])
    for integrates, grid in grids:
        guesses = []
        for poles in grid:
            process = Process(np.array(poles), integrates, 0, np.zeros(m), NONE, NONE)
            late = _best_delays(ProcessFit.of(process, stretches)) if delays is None else delays
            guesses.append(ProcessFit.of(replace(process, delays=late), stretches))
        yield min(guesses, key=lambda fit: fit.misfit)


def _ringing(stretches: list[Stretch]) -> list[Array]:
    """A lightly damped pair where the output's rate has the most power. No grid is that fine."""
    y = max((each.y for each in stretches), key=len)
    power = np.abs(np.fft.rfft(np.diff(y), 4 * len(y)))[4 : len(y)]
    return [np.log([2 * len(y) / (np.pi * (4 + np.argmax(power))), 0.05])] if len(power) else []


def _best_delays(fit: ProcessFit) -> Array:
    """For each input in turn, the shift of its undelayed response that explains the most."""
    m, rows = len(fit.process.delays), len(fit.table)
    lags = np.arange(max(len(each.y) for each in fit.stretches) // 2 + 1)
    table, delays = fit.table.copy(), np.zeros(m)
    for j in range(m):
        others = np.delete(table[:, :-1], j, axis=1) if m > 1 else np.ones((rows, 1))
        both = np.column_stack([table[:, j], others])
        y = table[:, -1] - others @ regress(both, table[:, -1:])[0][0, 1:]
        y, x = y - y.mean(), table[:, j].copy()
        products = np.fft.irfft(np.fft.rfft(y, 2 * rows) * np.fft.rfft(x, 2 * rows).conj())[lags]
        sums, squares = (np.cumsum(each)[::-1][lags] for each in (x, x**2))
        left = y @ y - products**2 / (squares - sums**2 / rows).clip(min=1e-9 * squares[0] + 1e-300)
        # A periodic input fits as well half a period later, with the other sign.
        delays[j] = lag = int(np.argmin(left * (1 + 2 * lags / rows)))
        table[:, j] = np.append(np.zeros(lag), x)[:rows]
    return delays


def _telling_parts(signals: Signals) -> list[tuple[Array, bool]]:
    """The rows of the stretches that vary most, and whether each must have started at rest.

    Stretches are joined where the outputs go on as they did, as they do after one lost row.
    """
    z, p, starts = signals.z, signals.p, []
    for row in np.flatnonzero(signals.age == 0)[1:]:
        near = np.arange(max(row - NEARBY, 1), min(row + NEARBY, len(z)))
        near = near[signals.age[near] > 0]
        usual = np.abs(z[near, :p] - z[near - 1, :p]).max(0, initial=0)
        if (np.abs(z[row, :p] - z[row - 1, :p]) > 2 * usual).any():
            starts.append(row)
    parts = np.split(np.arange(len(z)), starts)
    shortest = min(max(map(len, parts)), NEARBY)
    variety = [len(part) * z[part].var(0).sum() * (len(part) >= shortest) for part in parts]
    kept = [parts[i] for i in sorted(np.argsort(variety)[-MOST_STRETCHES:]) if variety[i] > 0]
    return [(part, _steps_early(z[part, p:])) for part in kept]


def _steps_early(u: Array) -> bool:
    """Whether an input makes its one move at the start. Only a start from rest explains that."""
    later = u[int(EARLY * len(u)) + 1 :] - u[0]
    is_step = np.abs(np.diff(u, axis=0)).max(0) > 1 / 3  # of the input's scale
    return bool((is_step & (later.var(0) < EARLY * (later**2).mean(0))).any())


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


def _joined(outputs: list[Tapped], S: Array) -> Tapped:
    models = [each.model for each in outputs]
    A, B, C, L = (
        scipy.linalg.block_diag(*(getattr(each, name) for each in models)) for name in "ABCL"
    )
    dead_times = np.vstack([each.dead_times for each in models])  # type: ignore[misc]
    model = Model(
        A,
        B,
        C,
        L,
        S,
        np.concatenate([each.y0 for each in models]),
        models[0].u0,
        dead_times=dead_times,
    )
    taps = [tap for each in outputs for tap in each.taps]
    return Tapped(model, taps, np.concatenate([each.drift for each in outputs]))
