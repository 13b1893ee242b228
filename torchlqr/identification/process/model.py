"""Process models of one output: a few lags and zeros, perhaps an integrator, and dead times.

    y = the sum over the inputs of N_j(s) exp(-s delay_j) / D(s) u_j + noise

They are continuous, with time in rows, so a few parameters serve however fast the log is sampled.
The noise is a filter of its own, ma(q) / ar(q) on white e, as in the structure of Box and Jenkins.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtbtrs

from torchlqr.control.model import Model
from torchlqr.identification.predictor import recursion
from torchlqr.identification.realisation import Tapped
from torchlqr.linalg import Array

NONE = np.zeros(0)  # the coefficients of a filter that does nothing
INTEGRATOR_RATE = 0.01  # per row. It only keeps that state about as large as the others


class Stretch(NamedTuple):
    y: Array  # (rows,)
    u: Array  # (rows, m)
    at_rest: bool  # before its first row, under its first input. Otherwise its first state is free
    busy: Array = np.zeros(
        0, int
    )  # the inputs that may have had another level before the first row


@dataclass(frozen=True, eq=False)
class Process:
    """All but the coefficients of the N_j, in which the output is linear."""

    # The logarithms of: T of a factor Ts + 1 in D, if their count is odd; then T and the damping
    # of each factor T^2 s^2 + 2 damping T s + 1.
    poles: Array
    integrates: bool
    zeros: int
    delays: Array
    ar: Array  # the coefficients of 1 / q, 1 / q^2, ...
    ma: Array

    @property
    def order(self) -> int:
        return len(self.poles) + self.integrates

    @property
    def structure(self) -> tuple[int, bool, int]:
        return self.order, self.integrates, self.zeros

    @property
    def is_damping(self) -> Array:
        """Of each entry of `poles`."""
        places = np.arange(len(self.poles))
        return (places > 0) & (places % 2 != len(self.poles) % 2)

    @property
    def times(self) -> Array:
        """One over the speed of each pole but the integrator, the shortest first."""
        speeds = np.sort(np.abs(np.linalg.eigvals(self.chain[0])))
        return 1 / speeds[int(self.integrates) :][::-1]

    def with_lag(self, time: float) -> "Process":
        if len(self.poles) % 2 == 0:
            return replace(self, poles=np.append(np.log(time), self.poles))
        other = np.exp(self.poles[0])
        mean = np.sqrt(time * other)
        pair = np.log([mean, (time + other) / (2 * mean)])
        return replace(self, poles=np.append(self.poles[1:], pair))

    @cached_property
    def chain(self) -> tuple[Array, Array, Array]:
        """A, b and C of the factors in series. Row k of C gives s^k / D(s), up to a constant."""
        n, values = self.order, np.exp(self.poles)
        table, source, state = np.zeros((n, n + 1)), n, 0  # [A b]
        if len(values) % 2:
            table[0, [source, 0]] = 1 / values[0], -1 / values[0]
            source, state = 0, 1
        for time, damping in values[state:].reshape(-1, 2):
            table[state, state + 1] = 1 / time
            table[state + 1, [source, state, state + 1]] = np.array([1, -1, -2 * damping]) / time
            source, state = state, state + 2
        if self.integrates:
            table[state, source], source = INTEGRATOR_RATE, state
        C = [np.eye(n)[source]]
        for _ in range(n - 1):
            C.append(C[-1] @ table[:, :n])
        return table[:, :n], table[:, n], np.array(C)

    def regressors(self, stretches: list[Stretch]) -> Array:
        """A column for each coefficient of the N_j, then those of each stretch's start.

        A start is an offset. If it is free, it is also the modes of a step in the first row, and
        for each busy input a step after its dead time, since its earlier level is not known.
        """
        A, b, C = self.chain
        holds = [held(A, b, delay) for delay in self.delays]
        driven, starts = [], []
        for stretch in stretches:
            moves = (stretch.u - stretch.u[0]).T
            states = [_response(u, *hold) for u, hold in zip(moves, holds, strict=True)]
            driven.append(np.hstack([x @ C[: 1 + self.zeros].T for x in states]))
            columns = [np.ones(len(stretch.y))]
            if not stretch.at_rest:
                modes = _response(columns[0], *held(A, b, 0.0)) @ C.T
                rows = np.arange(len(modes))
                late = [
                    np.interp(rows - delay, rows, modes[:, 0])
                    for delay in self.delays[stretch.busy]
                ]
                columns += [*late, *modes.T]
            starts.append(np.column_stack(columns))
        start = starts[0] if len(starts) == 1 else scipy.linalg.block_diag(*starts)
        return np.hstack([np.vstack(driven), start])

    def whitened(self, table: Array, stretches: list[Stretch]) -> Array:
        return filtered(table, self.ar, self.ma, stretches)

    def tapped(self, coefficients: Array, stretches: list[Stretch]) -> Tapped:
        """The sampled model, with the noise's states after the plant's, and S = 1."""
        (A, b, C), m, k = self.chain, len(self.delays), len(self.ar)
        numerators = coefficients[: m * (1 + self.zeros)].reshape(m, -1)
        # Transposed, the chain has one output and any number of inputs.
        size = np.abs(b).max()
        columns, taps = [], []
        for j, delay in enumerate(self.delays):
            step, whole, now, before = held(A.T, size * numerators[j] @ C[: 1 + self.zeros], delay)
            columns += [now, before][: 1 + (delay > whole)]
            taps += [(j, whole), (j, whole + 1)][: 1 + (delay > whole)]
        level = self._level(numerators[:, 0], coefficients[numerators.size :], stretches)
        drift = held(A.T, size * level * C[0], 0.0)[2]
        noise = np.eye(k, k=1) - np.outer(self.ar, np.eye(1, k))
        model = Model(
            A=scipy.linalg.block_diag(step, noise),
            B=np.pad(np.column_stack(columns), ((0, k), (0, 0))),
            C=np.hstack([b[None] / size, np.eye(1, k)]),
            L=np.append(np.zeros(len(A)), self.ma - self.ar)[:, None],
            S=np.eye(1),
            y0=np.zeros(1),
            u0=np.zeros(m),
            dead_times=self.delays[None],
        )
        return Tapped(model, taps, np.pad(drift, (0, k)))

    def _level(self, gains: Array, starts: Array, stretches: list[Stretch]) -> float:
        """The constant in D(s) y = N(s) u + constant, averaged over the stretches."""
        levels = []
        for stretch in stretches:
            m = len(stretch.busy)
            own, starts = np.split(starts, [1 if stretch.at_rest else 1 + m + self.order])
            offset = 0.0 if self.integrates else own[0]
            levels.append(offset + own[1 : m + 2].sum() - gains @ stretch.u[0])
        return float(np.average(levels, weights=[len(each.y) for each in stretches]))


def held(A: Array, b: Array, delay: float) -> tuple[Array, int, Array, Array]:
    """x(t + 1) = step x(t) + now u(t - whole) + before u(t - whole - 1), under a held input.

    Astrom and Wittenmark, Computer-Controlled Systems, on sampling a system with time delay.
    """
    n, whole = len(A), int(delay)
    block = np.zeros((n + 1, n + 1))
    block[:n, :n], block[:n, n] = A, b
    full = scipy.linalg.expm(block)
    part = full if delay == whole else scipy.linalg.expm((whole + 1 - delay) * block)
    return full[:n, :n], whole, part[:n, n], full[:n, n] - part[:n, n]


def _response(u: Array, step: Array, whole: int, now: Array, before: Array) -> Array:
    """The states, (rows, n), from zero."""
    late = np.append(np.zeros(whole + 2), u)[: len(u) + 1]
    pushes = np.column_stack([late[1:], late[:-1]]) @ np.array([now, before])
    return recursion(step, pushes[None])[0]


def filtered(table: Array, above: Array, below: Array, stretches: list[Stretch]) -> Array:
    """Each stretch of the columns through (1 + above[0] / q + ...) / (1 + below[0] / q + ...)."""
    if not len(below):
        return table
    parts, start = [], 0
    for stretch in stretches:
        part = table[start : (start := start + len(stretch.y))]
        moving = np.array(part, order="F")
        for lag, coefficient in enumerate(above, 1):
            moving[lag:] += coefficient * part[:-lag]
        band = np.tile(np.append(1.0, below), (len(part), 1)).T
        parts.append(dtbtrs(band, moving, uplo="L", diag="U", overwrite_b=True)[0])
    return np.vstack(parts)
