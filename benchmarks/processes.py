"""Plants with the logs that people record of them, and a controller's true figures on them.

Only NumPy and SciPy are used, so that the figures check the package.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.linalg
import scipy.signal

from benchmarks.linear_rigs import Linear
from torchlqr.linalg import Array

NOISE, RESOLUTION, DRIFT = 0.005, 0.002, 0.01  # of the sensor and the load, for steps of 1
# Rows, and the length of the log in the plant's `time`.
EXPERIMENTS = {"step": (600, 6), "bumps": (1200, 16), "pi": (1500, 30), "prbs": (2000, 40)}
FREQUENCIES = np.union1d(np.geomspace(1e-5, np.pi, 500), np.linspace(0.01, np.pi, 300))


@dataclass(frozen=True)
class Process:
    """A square matrix of continuous (numerator, denominator), with a dead time at each input."""

    entries: list[list[tuple[Array, Array]]]
    dead_times: list[float]
    time: float  # in which it responds: usually the sum of its lags and its dead time

    def sampled(self, experiment: str) -> "Sampled":
        rows, length = EXPERIMENTS[experiment]
        dt, units = self.time * length / rows, np.eye(len(self.entries))
        As, Bs, Cs = [], [], []
        for i, j in np.ndindex(units.shape):
            A, B, C, *_ = scipy.signal.cont2discrete(scipy.signal.tf2ss(*self.entries[i][j]), dt)
            As.append(A)
            Bs.append(B * units[j])
            Cs.append(units[:, [i]] * C)
        delays = np.round(np.array(self.dead_times) / dt).astype(int)
        A = scipy.linalg.block_diag(*As)
        return Sampled(A, np.vstack(Bs), np.hstack(Cs), delays, dt, self.time / dt)


@dataclass(frozen=True)
class Sampled:
    A: Array
    B: Array
    C: Array
    delays: Array
    dt: float
    time: float  # in samples

    @cached_property
    def response(self) -> Array:
        late = np.exp(-1j * FREQUENCIES[:, None, None] * self.delays)
        return response_of(self.A, self.B, self.C, 0) * late

    @cached_property
    def whole(self) -> tuple[Array, Array, Array]:
        """(A, B, C) with the last inputs among the states, the newest first."""
        (n, m), longest = self.B.shape, self.delays.max()
        step = np.zeros((n + m * longest, n + m * (longest + 1)))  # from [x; u; earlier u]
        step[:n, :n], step[n:, n:] = self.A, np.eye(m * longest, m * (longest + 1))
        step[:n, n + m * self.delays + np.arange(m)] = self.B
        A = np.delete(step, np.s_[n : n + m], 1)
        return A, step[:, n : n + m], np.pad(self.C, ((0, 0), (0, m * longest)))

    def figures(self, controller: Linear) -> tuple[float, float, float]:
        """The sensitivity's peak, the summed |error| after a load step at each input, and the
        deviation of the noisiest input. All are infinite if the loop is unstable."""
        (A, B, C), (a, b, c, d) = self.whole, controller
        F = np.block([[A + B @ d @ C, B @ c], [b @ C, a]])
        if np.abs(np.linalg.eigvals(F)).max() >= 1:
            return np.inf, np.inf, np.inf
        load = np.pad(B, ((0, len(a)), (0, 0)))
        x, error = 0 * load, 0.0
        for _ in range(int(40 * self.time)):
            x = F @ x + load
            error += np.abs(C @ x[: len(A)]).sum()
        peak, noise, _ = loop_figures(-response_of(a, b, c, d), self.response)
        return float(peak), error, float(noise)

    def record(self, experiment: str, feedback: Linear | None, seed: int) -> dict[str, Array]:
        """Under `feedback`, the test signal of "pi" is the set point, and any other adds to u."""
        random, m = np.random.default_rng(seed), len(self.delays)
        signal = np.stack([self._test_signal(experiment, random, i) for i in range(m)], 1)
        (A, B, C), none = self.whole, np.zeros((m, m))
        a, b, c, d = feedback or (none,) * 4
        keep = np.exp(-1 / (3 * self.time))
        shocks = DRIFT * np.sqrt(1 - keep**2) * random.standard_normal(signal.shape)
        loads = scipy.signal.lfilter([1], [1, -keep], shocks, axis=0)
        y, u = NOISE * random.standard_normal(signal.shape), signal * (experiment != "pi")
        x, s = np.zeros(len(A)), np.zeros(len(a))
        for t, load in enumerate(loads):
            y[t] = RESOLUTION * np.round((y[t] + C @ x) / RESOLUTION)
            error = y[t] - signal[t] * (experiment == "pi")
            u[t] += c @ s + d @ error
            x, s = A @ x + B @ (u[t] + load), a @ s + b @ error
        columns = {f"y{i + 1}": 5 + y[:, i] for i in range(m)}
        columns |= {f"u{i + 1}": 3 + u[:, i] for i in range(m)}
        return {"time (s)": self.dt * np.arange(len(y)), **columns}

    def _test_signal(self, experiment: str, random: np.random.Generator, channel: int) -> Array:
        rows = EXPERIMENTS[experiment][0]
        if experiment == "prbs":
            hold = max(int(0.3 * self.time), 1)
            return random.choice([-1.0, 1.0], rows).repeat(hold)[:rows]
        starts, levels = {
            "step": ([0.15], [0, 1]),
            "bumps": ([0.06, 0.3, 0.55, 0.8], [0, 1, 0, -0.7, 0]),
            "pi": ([0.05, 0.3, 0.55, 0.8], [0, 1, 0.2, -0.6, 0.3]),
        }[experiment]
        share = np.arange(rows) / rows - 0.12 * channel  # the inputs take turns
        return np.array(levels, float)[np.searchsorted(starts, share, side="right")]


def response_of(A: Array, B: Array, C: Array, D: Array | float) -> Array:
    """(frequencies, outputs, inputs)."""
    T, Z = scipy.linalg.schur(A.astype(complex), output="complex")
    identity, inputs, outputs = np.eye(len(A)), Z.conj().T @ B, C @ Z
    solve = scipy.linalg.lapack.ztrtrs
    points = np.exp(1j * FREQUENCIES)
    return np.array([outputs @ solve(z * identity - T, inputs)[0] + D for z in points])


def loop_figures(K: Array, P: Array) -> tuple[Array, Array, Array]:
    """For u = -Ky with one input or two: the peak, the input's noise, and the sensitivity."""
    if P.shape[-1] == 1:
        S = 1 / (1 + K * P)
        sizes, to_input = np.abs(S[..., 0, 0]), S * K
    else:
        S = np.linalg.inv(np.eye(2) + K @ P)
        # In the best units, the two entries off the diagonal are equally large.
        squares = np.abs(S[..., 0, 0]) ** 2 + np.abs(S[..., 1, 1]) ** 2
        squares += 2 * np.abs(S[..., 0, 1] * S[..., 1, 0])
        gap = (squares**2 - 4 * np.abs(np.linalg.det(S)) ** 2).clip(min=0)
        sizes, to_input = np.sqrt((squares + np.sqrt(gap)) / 2), S @ K
    variances = np.trapezoid((np.abs(to_input) ** 2).sum(-1), FREQUENCIES, axis=-2) / np.pi
    return sizes.max(-1), NOISE * np.sqrt(variances.max(-1)), S


def lags(*times: float) -> Array:
    return reduce(np.polymul, ([each, 1] for each in times), np.ones(1))


def pair(time: float, damping: float) -> Array:
    return np.array([time**2, 2 * damping * time, 1])


def single(factors: list, time: float, dead_time: float = 0.0, numerator=(1.0,)) -> Process:
    return Process([[(np.array(numerator), reduce(np.polymul, factors))]], [dead_time], time)


def _square(gains: list, times: list, dead_times: list[float], time: float) -> Process:
    """Each entry has a gain, and the lags at its place in `times`."""
    entries = [[(gains[i][j], lags(*times[i][j])) for j in range(2)] for i in range(2)]
    return Process(entries, dead_times, time)


_INTEGRATOR = [1, 0]
# Three plants of each family in the test batch of Astrom and Hagglund, "Revisiting the
# Ziegler-Nichols step response method for PID control", Journal of Process Control 14, 2004.
BATCH = {
    **{f"P1 {T}": single([lags(T)], 1 + T, 1) for T in (0.2, 1, 20)},
    **{f"P2 {T}": single([lags(T, T)], 1 + 2 * T, 1) for T in (0.2, 1.5, 10)},
    **{f"P3 {T}": single([lags(1, T, T)], 1 + 2 * T) for T in (0.1, 0.2, 2)},
    **{f"P4 {n}": single([lags(*[1] * n)], n) for n in (4, 6, 7)},
    **{f"P5 {a}": single([lags(1, a, a**2, a**3)], 1 + a + a**2 + a**3) for a in (0.1, 0.4, 0.9)},
    **{f"P6 {L}": single([_INTEGRATOR, lags(1 - L)], 1, L) for L in (0.05, 0.3, 0.7)},
    **{
        f"P7 {T} {L}": single([lags(T, 1 - L)], 1 + T, L)
        for T, L in ((1, 0.3), (2, 0.7), (10, 0.1))
    },
    **{f"P8 {a}": single([lags(1, 1, 1)], 3, numerator=[-a, 1]) for a in (0.1, 0.5, 1.0)},
    **{f"P9 {T}": single([lags(1), pair(T, 0.7)], 1 + 1.4 * T) for T in (0.1, 0.5, 0.8)},
}
# Made up, with gains that give outputs of about 1.
MACHINES = {
    "servo": single([_INTEGRATOR, lags(0.15)], 0.4, 0.02, [3]),
    "servo with a current lag": single([_INTEGRATOR, lags(0.5, 0.03)], 0.7, 0, [2]),
    "resonant stage": single([pair(0.05, 0.04)], 0.5, 0.01, [0.5]),
    "belt drive": single([_INTEGRATOR, lags(0.3), pair(0.04, 0.05)], 0.5, 0.01, [2]),
    "flexible shaft": single([lags(0.4), pair(0.03, 0.03)], 0.4, 0.01, pair(0.045, 0.03)),
    "unstable reactor": single([[4, -1], lags(0.3)], 4, 0.5),
    "levitated ball": single([[1, 0, -400], lags(0.004)], 0.1, 0, [400]),
    "two heaters": _square(
        [[1, 0.3], [0.35, 0.8]], [[(150, 20), (250, 60)], [(250, 60), (170, 25)]], [10, 10], 200
    ),
    "coupled column": _square(
        [[1.3, -0.9], [0.7, -1.2]], [[(17,), (21,)], [(11,), (14,)]], [1, 3], 20
    ),
}


def drawn(seed: int) -> Process:
    """One to three lags, and by chance a dead time, a resonance, a zero and an integrator."""
    random = np.random.default_rng(seed)
    times = 10 ** random.uniform(-1.3, 0, random.integers(1, 4))
    dead_time = times.sum() * 10 ** random.uniform(-1.5, 0.3) * (random.random() < 0.7)
    factors, numerator, time = [lags(*times)], np.ones(1), times.sum() + dead_time
    if random.random() < 0.3:
        period = time * 10 ** random.uniform(-1.2, -0.4)
        factors.append(pair(period, random.uniform(0.05, 0.6)))
        time += 2 * period
    if len(times) > 1 and random.random() < 0.3:
        numerator = lags(times.max() * random.uniform(-0.7, 0.7))
    if random.random() < 0.2:
        factors.append([time, 0])
    return single(factors, time, dead_time, numerator)
