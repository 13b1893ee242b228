"""Made-up nonlinear rigs in their own units, for benchmarks/simulators.py."""

from typing import Any

import gymnasium
import numpy as np
import scipy.optimize

from torchlqr.linalg import Array

SENSOR_NOISE = 1e-3


class Rig(gymnasium.Env[Array, Array]):
    """x' = rate(x, u) with noise, from random starts about x0. It falls beyond `room` of x0.

    An `imperfect` one applies each input a step late, and its sensors have noise.
    """

    dt: float
    x0: Array
    u0: Array
    Q: Array
    R: Array
    limits: tuple[list[float], list[float]]
    starts: list[float]
    noise: list[float]
    room: list[float]

    def __init__(self, imperfect: bool = False) -> None:
        self.imperfect = imperfect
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
        self.waiting = self.u0
        return self.measure(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Any]:
        if self.imperfect:
            action, self.waiting = self.waiting, action
        self.x = self.next(self.x, action) + self.np_random.normal(0, self.noise)
        self.steps += 1
        fell = bool((abs(self.x - self.x0) > self.room).any())
        return self.measure(), 0.0, fell, self.steps >= 600, {}

    def measure(self) -> Array:
        return self.np_random.normal(self.x, SENSOR_NOISE) if self.imperfect else self.x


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


class CartPole(Rig):
    """A rod of 0.6 m on a cart: [m, rad, their rates], by the acceleration of the cart. 50 Hz."""

    dt, x0, Q, R = 0.02, np.zeros(4), np.diag([1.0, 10, 0.1, 0.1]), np.diag([0.1])
    limits, starts = ([-10.0], [10.0]), [0.1, 0.05, 0.02, 0.02]
    noise, room = [0.0] * 4, [2, 0.6, np.inf, np.inf]

    def rate(self, x: Array, u: Array) -> Array:
        return np.array([x[2], x[3], u[0], 2.5 * (9.81 * np.sin(x[1]) - u[0] * np.cos(x[1]))])


class Quadrotor(Rig):
    """0.8 kg in a plane, 2 m up: [sideways, up, roll, their rates], by two thrusts in N. 50 Hz."""

    dt, x0 = 0.02, np.array([0, 2.0, 0, 0, 0, 0])
    Q, R = np.diag([10.0, 10, 5, 1, 1, 0.2]), np.eye(2)
    limits, starts = ([0.0, 0.0], [9.0, 9.0]), [0.2, 0.2, 0.1, 0.1, 0.1, 0.1]
    noise, room = [0, 0, 0, 2e-3, 2e-3, 5e-3], [3, 2, 1.2, np.inf, np.inf, np.inf]

    def rate(self, x: Array, u: Array) -> Array:
        lift = (u[0] + u[1]) / 0.8
        roll = 0.2 * (u[0] - u[1]) / 0.008
        return np.array([*x[3:], -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81, roll])


RIGS = {"boost": Boost, "helicopter": Helicopter}
IMPERFECT_RIGS = {"cart-pole": CartPole, "quadrotor": Quadrotor}
