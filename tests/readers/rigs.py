"""Simulated rigs for the tests of what a log's reader mends."""

import numpy as np
import scipy.linalg
import scipy.signal

DT = 0.01
SERVO = np.array([[0, 1], [0, -8.0]]), np.array([[0], [60.0]])
CART = (
    np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]]),
    np.array([[0], [1.8], [0], [4.5]]),
)


def sampled(plant, dt=DT):
    return scipy.signal.cont2discrete((*plant, np.eye(len(plant[0])), 0), dt)[:2]


def gain(A, B):
    P = scipy.linalg.solve_discrete_are(A, B, np.diag(np.resize([100, 0.1], len(A))), 0.1)
    return np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)


def record(plant=SERVO, rows=1000, seed=0, push=0.0, dwell=1, delay=0, start=0.0, steps=None):
    """States and inputs under soft feedback. `push` is added to the input, and not logged."""
    random, K = np.random.default_rng(seed), gain(*sampled(plant)) * (0.05 if plant is SERVO else 1)
    drive = np.repeat(random.normal(size=(rows, 1)), dwell, axis=0)
    push = push * random.normal(size=rows) if np.isscalar(push) else push
    models = [sampled(plant)] * rows if steps is None else [sampled(plant, h) for h in steps]
    x, u = np.zeros((rows + 1, K.shape[1])) + start, np.zeros((rows + delay, 1))
    for t, (A, B) in enumerate(models):
        u[t] = drive[t] - K @ x[t]
        x[t + 1] = A @ x[t] + B @ (u[t - delay] + push[t])
    return x[:rows], u[:rows]


def gain_error(log, plant=SERVO):
    """How far the gain of a least-squares fit to the log is from the plant's own, relatively."""
    recording = log.transitions(use_cost=False)
    F = np.linalg.lstsq(recording.z, recording.x_next)[0].T
    return np.abs(gain(F[:, :-1], F[:, -1:]) / gain(*sampled(plant, log.dt or DT)) - 1).max()
