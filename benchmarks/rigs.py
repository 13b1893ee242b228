"""Made-up nonlinear rigs in their own units, for benchmarks/simulators.py."""

from typing import Any

import gymnasium
import numpy as np
import scipy.optimize

from torchlqr.linalg import Array


class Rig(gymnasium.Env[Array, Array]):
    """x' = rate(x, u) with noise, from random starts about x0. It falls beyond `room` of x0."""

    dt: float
    x0: Array
    u0: Array
    Q: Array
    R: Array
    limits: tuple[list[float], list[float]]
    starts: list[float]
    noise: list[float]
    room: list[float]

    def __init__(self) -> None:
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self.x0.shape, np.float64)
        low, high = map(np.array, self.limits)
        self.action_space = gymnasium.spaces.Box(low, high, dtype=np.float64)
        still = scipy.optimize.least_squares(lambda u: self.rate(self.x0, u), (low + high) / 2)
        self.u0 = still.x

    def rate(self, x: Array, u: Array) -> Array:
        raise NotImplementedError

    def next(self, x: Array, u: Array) -> Array:
        return x + self.dt * self.rate(x + self.dt / 2 * self.rate(x, u), u)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        super().reset(seed=seed)
        self.x, self.steps = self.x0 + self.np_random.uniform(-1, 1, len(self.x0)) * self.starts, 0
        return self.x, {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Any]:
        self.x = self.next(self.x, action) + self.np_random.normal(0, self.noise)
        self.steps += 1
        return self.x, 0.0, bool((abs(self.x - self.x0) > self.room).any()), self.steps >= 600, {}


class Boost(Rig):
    """A converter from 12 V to 30 V that feeds a 60 W load: [A, V], by its duty cycle. 50 kHz.

    A load of constant power makes it unstable.
    """

    dt, x0, Q, R = 2e-5, np.array([5.0, 30.0]), np.diag([0.1, 1.0]), np.diag([100.0])
    limits, starts, noise, room = ([0.0], [0.95]), [1.5, 3.0], [0.01, 0.01], [15.0, 15.0]

    def rate(self, x: Array, u: Array) -> Array:
        off = 1 - u[0]
        return np.array([(12 - off * x[1]) / 2e-4, (off * x[0] - 60 / x[1]) / 1e-4])


class Helicopter(Rig):
    """Two rotors on a pivoted arm, 0.3 rad up: [elevation, pitch, travel, their rates], by volts.

    Thrust grows with the square of the voltage, and travel is reached only through pitch. 100 Hz.
    """

    dt, x0 = 0.01, np.array([0.3, 0, 0, 0, 0, 0])
    Q, R = np.diag([100.0, 1, 10, 0, 0, 2]), np.diag([0.05, 0.05])
    limits, starts = ([0.0, 0.0], [20.0, 20.0]), [0.15, 0.15, 0.3, 0.05, 0.05, 0.05]
    noise, room = [0, 0, 0, 1e-3, 3e-3, 5e-4], [0.6, 1.3, 3, np.inf, np.inf, np.inf]

    def rate(self, x: Array, u: Array) -> Array:
        front, back = 0.012 * u**2
        lift = 0.7 * (front + back)
        elevation = lift * np.cos(x[1]) - 1.2 * np.cos(x[0]) - 0.05 * x[3]
        travel = lift * np.sin(x[1]) * np.cos(x[0]) - 0.05 * x[5]
        return np.array([*x[3:], elevation, 4.5 * (front - back) - 0.1 * x[4], travel])


RIGS = {"boost": Boost, "helicopter": Helicopter}
