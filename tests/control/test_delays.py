import numpy as np
import pytest
import scipy.linalg

from torchlqr.control.delays import Delayed
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model


@pytest.mark.parametrize("ties", ["none", "inputs", "all"])
@pytest.mark.parametrize("delays", [(0, 0, 0), (4, 4, 4), (0, 3, 7), (5, 1, 2)])
def test_the_gain_behind_queues_is_that_of_the_whole_riccati_equation(delays, ties):
    random = np.random.default_rng(0)
    A, B, C = random.standard_normal((3, 3, 3))
    model = Model(0.7 * A, B, C, C.T, np.eye(3), np.zeros(3), np.zeros(3)).delayed(delays)
    assert Delayed.of(model).delays.tolist() == list(delays)
    W = np.diag([1.0, 2, 3, 4, 5, 6])
    W[3, 4] = W[4, 3] = ties != "none"
    W[0, 5] = W[5, 0] = ties == "all"
    controller = lqg(model, Goal.of({}, [*"abc"], [*"uvw"], W, []))

    Q, N, R = model.C.T @ W[:3, :3] @ model.C, model.C.T @ W[:3, 3:], W[3:, 3:]
    P = scipy.linalg.solve_discrete_are(model.A, model.B, Q, R, s=N)
    curvature, ahead = R + model.B.T @ P @ model.B, model.B.T @ P
    np.testing.assert_allclose(curvature @ controller.K, ahead @ model.A + N.T, 1e-6, 1e-6)
    np.testing.assert_allclose(curvature @ controller.D, ahead @ model.L + W[3:, :3], 1e-6, 1e-6)


def test_a_state_that_is_measured_or_noisy_is_no_delay():
    A, B, p = np.eye(3, k=1), np.eye(3)[:, 2:], np.zeros(1)
    for C, L, delay in (
        ([1, 0, 0], [1, 0, 0], 2),
        ([1, 1, 0], [1, 0, 0], 1),
        ([1, 0, 0], [1, 0, 1], 0),
    ):
        model = Model(A, B, np.array([C], float), np.array([L], float).T, np.eye(1), p, p)
        assert Delayed.of(model).delays.tolist() == [delay]
