"""The most likely parameters of a process model, and others that the log allows.

The error is that of a simulation, made white by the noise's filter. The linear coefficients are
solved for at each trial (variable projection), and Levenberg-Marquardt steps move the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchlqr.identification.process.model import NONE, Process, Stretch, filtered
from torchlqr.identification.realisation import Tapped
from torchlqr.identification.regression import Regression
from torchlqr.linalg import Array

SHORTEST_TIME, LONGEST_TIME = 0.1, 30.0  # in rows, and in lengths of the log
DAMPING_RANGE = 0.002, 1000.0
# A lighter damping must be shown, or a resonance would fit the noise. The logarithm of its
# shortfall has a normal prior with this deviation.
USUAL_DAMPING, PRIOR_DEVIATION = 0.7, 0.7
# A log is at least so many of the noise's time constants long. A slower noise could stand for the
# step response itself, and the simulation would no longer have to fit.
NOISE_MEMORIES = 15
DIFFERENCE = 1e-5  # the step of a numerical derivative
STEPS, RETRIES = 25, 6  # at most
ENOUGH = 0.3  # a step that gains less in twice the log likelihood is the last
PATIENCE = 5  # a fit is given up if so many steps like its last would not catch up
OVERSHOOT = 1.5  # the likelihood that a draw may lose, over what it would if all were linear
LONGEST_STEP = 1.5  # in a logarithm


@dataclass(frozen=True, eq=False)
class ProcessFit:
    """A process with the linear coefficients that fit these stretches best."""

    process: Process
    stretches: list[Stretch]
    table: Array  # the regressors, then y

    @classmethod
    def of(cls, process: Process, stretches: list[Stretch]) -> "ProcessFit":
        y = np.concatenate([each.y for each in stretches])
        return cls(process, stretches, np.column_stack([process.regressors(stretches), y]))

    def with_noise(self, ar: Array, ma: Array) -> "ProcessFit":
        radius = max(1 - NOISE_MEMORIES / len(self.table), 0.9)
        process = replace(self.process, ar=_inside(ar, radius), ma=_inside(ma, radius))
        return replace(self, process=process)

    @cached_property
    def white(self) -> Array:
        return self.process.whitened(self.table, self.stretches)

    @cached_property
    def linear(self) -> Regression:
        return Regression.of(self.white[:, :-1], self.white[:, -1:])

    @cached_property
    def combination(self) -> Array:
        """Of the table's columns, that gives the error."""
        return np.append(-self.linear.coefficients, 1.0)

    @property
    def residuals(self) -> Array:
        """Of the simulation."""
        return self.table @ self.combination

    @cached_property
    def errors(self) -> Array:
        return self.white @ self.combination

    @cached_property
    def variance(self) -> float:
        return max(float(self.errors @ self.errors) / len(self.errors), 1e-300)

    @cached_property
    def misfit(self) -> float:
        """Minus twice the logarithm of the likelihood and the prior, up to a constant."""
        return float(len(self.errors) * np.log(self.variance) + self._prior @ self._prior)

    @property
    def parameters(self) -> int:
        process = self.process
        return len(process.poles) + len(process.delays) + 2 * len(process.ar) + self.linear.k

    def has_slow_zero(self, change: Array | float = 0.0) -> bool:
        """Whether the strongest input's steady gain shows only after most of the log.

        Such a zero and a lag beside it fit a drift, and leave even the sign of the gain to chance.
        """
        shape = len(self.process.delays), 1 + self.process.zeros
        numerators = (self.linear.coefficients[0] + change)[: np.prod(shape)]
        effects = (self.table[:, : len(numerators)] * numerators).reshape(-1, *shape).sum(2)
        strongest = numerators.reshape(shape)[np.argmax(effects.std(0))]
        return bool(np.abs(strongest[1:2]).sum() > np.abs(strongest[0]) * len(self.table) / 2)

    @cached_property
    def _prior(self) -> Array:
        """How far each damping lies below the usual, in deviations. Zero for the times."""
        light = (self.process.poles - np.log(USUAL_DAMPING)).clip(max=0)
        return light * self.process.is_damping / PRIOR_DEVIATION

    @cached_property
    def _values(self) -> Array:
        return np.concatenate([self.process.poles, self.process.delays])

    @cached_property
    def _bounds(self) -> Array:
        rows = max(len(each.y) for each in self.stretches)
        times = SHORTEST_TIME, LONGEST_TIME * rows
        poles = [np.log(DAMPING_RANGE if each else times) for each in self.process.is_damping]
        return np.array([*poles, *[(0, rows / 2)] * len(self.process.delays)]).T

    def _at(self, values: Array) -> "ProcessFit":
        poles, delays = values[: len(self.process.poles)], values[len(self.process.poles) :]
        return self.of(replace(self.process, poles=poles, delays=delays), self.stretches)

    def _slopes(self, count: int) -> Array:
        """Of the errors, by the first so many of the poles' parameters and the delays."""
        moved = [
            self._at(self._values + step) for step in DIFFERENCE * np.eye(count, len(self._values))
        ]
        changes = np.array([(each.table - self.table) @ self.combination for each in moved])
        changes = changes.reshape(count, len(self.table)).T / DIFFERENCE
        return self.process.whitened(changes, self.stretches) if count else changes

    def _noise_slopes(self) -> Array:
        """e = ar(q) / ma(q) v, so ar acts through v / ma, and ma through -e / ma."""
        k = len(self.process.ar)
        both = np.column_stack([self.residuals, -self.errors])
        both = filtered(both, NONE, self.process.ma, self.stretches)
        age = np.concatenate([np.arange(len(each.y)) for each in self.stretches])
        rows, lags = np.arange(len(age))[:, None], np.arange(1, k + 1)
        return np.hstack([column[rows - lags] * (age[:, None] >= lags) for column in both.T])

    def _linearised(self, slopes: Array, count: int) -> Regression:
        """Its coefficients are the Gauss-Newton step. The linear coefficients are projected out."""
        k = self.linear.k
        both = np.hstack([self.white[:, :-1], slopes])
        R = Regression.of(both, -self.errors[:, None]).R[k:, k:]
        found = Regression(R / np.sqrt(self.variance), slopes.shape[1], len(slopes))
        prior = self._prior[:count]
        if prior.any():
            rows = np.eye(len(prior), found.k) * (prior != 0)[:, None] / PRIOR_DEVIATION
            found = found.with_rows(rows, -prior[:, None])
        return found

    def refined(self, count: int, to_beat: float = np.inf, enough: float = ENOUGH) -> "ProcessFit":
        """With the noise fitted, and the first so many of the poles' parameters and the delays."""
        fit, damping = self, 1e-4
        for _ in range(STEPS if count + len(self.process.ar) else 0):
            problem = fit._linearised(np.hstack([fit._slopes(count), fit._noise_slopes()]), count)
            for _ in range(RETRIES):
                trial = fit._stepped(problem, damping, count)
                if (gain := fit.misfit - trial.misfit) > 0:
                    break
                damping *= 10
            else:
                break
            fit, damping = trial, damping / 3
            if gain < enough or fit.misfit - PATIENCE * gain > to_beat:
                break
        return fit

    def _stepped(self, problem: Regression, damping: float, count: int) -> "ProcessFit":
        """A parameter that the step would take beyond its bound is held, and the step redone."""
        values, (low, high) = self._values.copy(), self._bounds
        ridge = damping * problem.norms
        ridge[:count] += 1 / self._reach[:count]  # for a parameter that the log leaves open
        step = problem.with_ridge(ridge).coefficients[0]
        outward = np.where(step[:count] < 0, (values <= low)[:count], (values >= high)[:count])
        if outward.any():
            ridge[:count][outward] = 1e6 * problem.norms[:count][outward]
            step = problem.with_ridge(ridge).coefficients[0]
        values[:count] += step[:count].clip(-self._reach[:count], self._reach[:count])
        fit = self._at(values.clip(low, high)) if count else self
        ar, ma = step[count:].reshape(2, -1)
        return fit.with_noise(self.process.ar + ar, self.process.ma + ma)

    @cached_property
    def _reach(self) -> Array:
        """How far each of the poles' parameters and the delays may move at once."""
        delays = 2 + self.process.delays + self.process.times.sum()
        return np.append(np.full(len(self.process.poles), LONGEST_STEP), delays)

    def inflation(self, count: int) -> float:
        """By how much the likelihood overstates the evidence, as no model is quite right.

        Such a model errs most in the rows that decide its parameters. The sandwich estimate of the
        covariance is larger by the ratio of the errors' variance there to that in all rows. And
        the more of its simulation's error passes as slow noise, the less that noise is random: the
        logarithm is a rule of thumb, under which measured logs get no more lags than they show.
        """
        driven = len(self.process.delays) * (1 + self.process.zeros)
        starts, slopes = (
            self.white[:, driven:-1],
            np.hstack([self.white[:, :driven], self._slopes(count)]),
        )
        slopes = slopes - starts @ Regression.of(starts, slopes).coefficients.T
        leverage = Regression.of(slopes, self.errors[:, None]).leverage(slopes)
        sandwich = leverage @ self.errors**2 / max(leverage.sum(), 1) / self.variance
        colour = np.log(max(np.var(self.residuals) / self.variance, 1.0))
        return float(max(sandwich, 1.0) + colour)

    def tapped(self, change: Array | float = 0.0, noise: Process | None = None) -> Tapped:
        """With a change of the linear coefficients, or with the noise of another process."""
        process = self.process if noise is None else replace(self.process, ar=noise.ar, ma=noise.ma)
        coefficients = self.linear.coefficients[0] + change
        fit = process.tapped(coefficients, self.stretches)
        offset = np.mean(self.table @ np.append(-coefficients, 1.0))  # a slow noise can hide one
        return replace(fit, model=replace(fit.model, y0=np.array([offset])))

    def draws(self, count: int, spread: float, random: np.random.Generator) -> Iterator[Tapped]:
        """At `spread` times the standard error, in opposite pairs.

        A draw is pulled in until it loses little more likelihood than a linear model would.
        """
        problem = self._linearised(self._slopes(count), count)
        root = problem.with_ridge(2 * spread / self._reach[:count]).root
        while True:
            noise = spread * random.standard_normal(count)
            linear = spread * random.standard_normal(self.linear.k)
            for sign in 1, -1:
                for share in sign * 0.6 ** np.arange(6):
                    step = np.pad(share * root @ noise, (0, len(self._values) - count))
                    fit = self._at((self._values + step).clip(*self._bounds))
                    change = sign * np.sqrt(self.variance) * fit.linear.root @ linear
                    is_likely = fit.misfit - self.misfit < OVERSHOOT * noise @ noise + 1
                    if is_likely and fit.has_slow_zero(change) <= self.has_slow_zero():
                        yield fit.tapped(change)
                        break
                else:
                    yield self.tapped()


def _inside(coefficients: Array, radius: float) -> Array:
    """The polynomial 1, coefficients, with its roots pulled in to the radius."""
    if np.abs(coefficients).sum() < radius ** len(coefficients) or not len(coefficients):
        return coefficients
    roots = np.roots(np.append(1.0, coefficients))
    if np.abs(roots).max() <= radius:
        return coefficients
    return np.poly(roots / (np.abs(roots) / radius).clip(min=1)).real[1:]
