"""Small nonlinear simulators whose linearisation is known in closed form."""

import gymnasium
import numpy as np
import scipy.linalg

from torchlqr import learn


class Arm(gymnasium.Env):
    """A pendulum that a torque holds 0.5 rad from upright. Angles are in units of `unit` rad."""

    dt, tilt, torque, horizon = 0.02, 0.5, -10 * np.sin(0.5), 150
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, unit=1.0, most=12.0, spread=0.1, noise=0.002, late=False):
        self.unit, self.spread, self.noise, self.late = unit, spread, noise, late
        self.action_space = gymnasium.spaces.Box(-most, most, (1,), np.float64)
        self.load, self.falls = 0.0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = [self.tilt, 0] + self.spread * self.np_random.uniform(-1, 1, 2)
        self.t, self.waiting = 0, self.torque
        return self.x / self.unit, {}

    def step(self, u):
        assert self.action_space.contains(u)
        torque, self.waiting = self.waiting if self.late else u[0], u[0]
        angle, rate = self.x
        self.x = self.x + self.dt * np.array([rate, 10 * np.sin(angle) + torque + self.load])
        self.x[1] += self.noise * self.np_random.normal()
        self.t, fell = self.t + 1, bool(abs(self.x[0] - self.tilt) > 0.8)
        self.falls += fell
        return self.x / self.unit, 0.0, fell, self.t >= self.horizon, {}


A = np.eye(2) + Arm.dt * np.array([[0, 1], [10 * np.cos(Arm.tilt), 0]])
B, Q, R = np.array([[0], [Arm.dt]]), np.diag([100.0, 1.0]), 0.1
_P = scipy.linalg.solve_discrete_are(A, B, Q, R)
BEST = np.linalg.solve(R + B.T @ _P @ B, B.T @ _P @ A)


def learn_arm(env=Arm, unit=1.0, **options):
    usual = {"Q": Q * unit**2, "R": R, "y0": [Arm.tilt / unit, 0]}
    return learn(env, **usual | {"samples": 1500, "evaluation_samples": 450} | options)


def closed_loop(env, controller, reference=None, seed=0):
    """The last observation and the average cost of one episode, which must not fall."""
    y, costs = env.reset(seed=seed)[0], []
    controller.reset()
    for _ in range(env.horizon):
        u = controller.step(y, reference)
        costs.append((y - [env.tilt, 0]) @ Q @ (y - [env.tilt, 0]) + R * (u[0] - env.torque) ** 2)
        y, _, fell, _, _ = env.step(u)
        assert not fell
    return y, np.mean(costs)
