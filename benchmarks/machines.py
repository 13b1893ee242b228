"""Nonlinear machines that a soft gain holds, with the faults of real sensors and drives.

They were written after the supervisor, and had no part in choosing its constants.
"""

import copy
from collections import deque
from collections.abc import Callable
from math import cos, sin
from typing import Any, NamedTuple

import numpy as np

from torchlqr import Agent, Controller, Plant
from torchlqr.linalg import Array, lyapunov

G = 9.81
SOFTNESS = 25  # K0 is optimal for inputs that cost this many times more
USUAL_ERROR, FALL = 0.15, 6.0  # under K0, and for a fall, in tolerable errors


class Condition(NamedTuple):
    sensor_noise: float = 0.0  # in tolerable errors
    differenced: bool = False  # speeds come from the measured positions
    delay: int = 0
    limit: float = 10.0  # in deviations of K0's action
    load: float = 0.0  # at the inputs, in deviations of the disturbance


CONDITIONS = {
    "clean": Condition(),
    "saturation": Condition(limit=3.0),
    "noise": Condition(sensor_noise=0.02),
    "encoders": Condition(sensor_noise=0.002, differenced=True),
    "delay": Condition(delay=2),
    "all": Condition(sensor_noise=0.02, delay=1, limit=5.0, load=0.1),
}


def ball_on_beam(mass: float, x: list[float], u: list[float]) -> list[float]:
    """A torque tilts the beam, on which the ball rolls."""
    (r, tilt, speed, spin), ball = x, 0.1 * mass
    torque = u[0] - ball * r * (2 * speed * spin + G * cos(tilt)) - 0.02 * spin
    return [5 / 7 * (r * spin**2 - G * sin(tilt)), torque / (0.05 * mass + ball * r**2)]


def crane(mass: float, x: list[float], u: list[float]) -> list[float]:
    """A trolley of 5 kg, with a load on a rope of 1.2 m."""
    (_, sway, speed, rate), load = x, 3.0 * mass
    pull = load * sin(sway) * (1.2 * rate**2 + G * cos(sway))
    trolley = (u[0] - 2.0 * speed + pull) / (5.0 + load * sin(sway) ** 2)
    return [trolley, -(trolley * cos(sway) + G * sin(sway)) / 1.2]


def upright_arm(mass: float, x: list[float], u: list[float]) -> list[float]:
    """Two links of 0.4 m with a mass at each end. The angles count from the vertical."""
    (a, b, rate_a, rate_b), elbow, hand, length = x, 1.5, 0.8 * mass, 0.4
    first, second = (elbow + hand) * length**2, hand * length**2
    cross, whirl = second * cos(a - b), second * sin(a - b)
    on_a = u[0] - u[1] + (elbow + hand) * G * length * sin(a) - whirl * rate_b**2
    on_b = u[1] + hand * G * length * sin(b) + whirl * rate_a**2
    det = first * second - cross**2
    return [(second * on_a - cross * on_b) / det, (first * on_b - cross * on_a) / det]


class Machine:
    """x is [positions; speeds], and white noise disturbs the inputs."""

    def __init__(
        self, law: Callable[..., list[float]], dt: float, errors: list[float], efforts: list[float]
    ) -> None:
        self.law, self.dt, self.mass, self.errors = law, dt, 1.0, np.array(errors)
        self.Q, self.R = np.diag(self.errors**-2), np.diag(np.array(efforts) ** -2.0)
        nudges = np.hsplit(1e-7 * np.eye(len(errors) + len(efforts)), [len(errors)])
        slopes = np.array([self.step(x, u) for x, u in zip(*nudges, strict=True)]).T / 1e-7
        A, B = np.hsplit(slopes, [len(errors)])
        self.K0 = Plant(A, B, self.Q, SOFTNESS * self.R, discrete=True).optimum[0]
        X = lyapunov(A - B @ self.K0, B @ np.linalg.inv(self.R) @ B.T)
        scale = USUAL_ERROR / np.sqrt((X * self.Q).diagonal().max())
        self.disturbance = scale * np.array(efforts)
        self.action = scale * np.sqrt((self.K0 @ X @ self.K0.T).diagonal())

    def with_mass(self, factor: float) -> "Machine":
        other = copy.copy(self)
        other.mass = factor
        return other

    def step(self, x: Array, u: Array) -> Array:
        """The acceleration is held over the sample."""
        half, change = len(x) // 2, self.dt * np.array(self.law(self.mass, x.tolist(), u.tolist()))
        return x + np.concatenate([self.dt * (x[half:] + change / 2), change])

    def arguments(self, condition: str) -> dict[str, Any]:
        limit = CONDITIONS[condition].limit * self.action
        return {"Q": self.Q, "R": self.R, "K0": self.K0, "u_min": -limit, "u_max": limit}

    def run(self, condition: str, driver: Agent | Controller, seed: int) -> float:
        """The mean cost of an agent's 3,000 steps or a controller's 1,500. A fall is infinite."""
        faults, (m, n), random = CONDITIONS[condition], self.K0.shape, np.random.default_rng(seed)
        steps, half = 3000 if isinstance(driver, Agent) else 1500, n // 2
        disturbances = self.disturbance * (faults.load + random.standard_normal((steps, m)))
        misreadings = faults.sensor_noise * self.errors * random.standard_normal((steps, n))
        x, y, queue = np.zeros(n), np.zeros(n), deque([np.zeros(m)] * faults.delay)
        pairs = np.zeros((steps, n + m))
        for t in range(steps):
            u = driver.act(y) if isinstance(driver, Agent) else driver.step(y)
            pairs[t, :n], pairs[t, n:] = x, u
            queue.append(u)
            x = self.step(x, queue.popleft() + disturbances[t])
            before, y = y, x + misreadings[t]
            if faults.differenced:
                y[half:] = (y[:half] - before[:half]) / self.dt
            if isinstance(driver, Agent):
                driver.observe(before, u, y)
            if not np.abs(x / self.errors)[:half].max() < FALL:
                return np.inf
        return float((pairs**2).mean(0) @ np.r_[self.Q.diagonal(), self.R.diagonal()])


MACHINES = {
    "ball on beam": Machine(ball_on_beam, 0.02, [0.1, 0.1, 0.3, 0.6], [0.5]),
    "crane": Machine(crane, 0.05, [0.2, 0.08, 0.4, 0.3], [20.0]),
    "upright arm": Machine(upright_arm, 0.01, [0.1, 0.1, 0.8, 0.8], [10.0, 4.0]),
}
