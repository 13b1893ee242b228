import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from torchlqr.identification.local.output_feedback import output_feedback


@pytest.mark.parametrize("first", [[1.0, 1.0], [0.0, 0.0]], ids=["stable", "unstable"])
def test_it_finds_the_least_cost_of_a_search_without_gradients(first):
    A = np.array([[1, 0.2, 0], [0.1, 1, 0.2], [0, 0, 0]])  # a pendulum whose torque is a step late
    B, W, noise = np.eye(3)[:, 2:], np.diag([10, 1, 0, 0.1]), np.diag([1.0, 0.3, 0])

    def cost(K):
        M = np.vstack([np.eye(3), -np.append(K, 0)])
        F = np.hstack([A, B]) @ M
        stable = np.abs(np.linalg.eigvals(F)).max() < 1
        return np.sum(scipy.linalg.solve_discrete_lyapunov(F, noise) * (M.T @ W @ M)) / stable

    with np.errstate(divide="ignore"):
        least = scipy.optimize.minimize(lambda K: abs(cost(K)), [1, 1], method="Nelder-Mead").fun
    assert cost(output_feedback(A, B, W, noise, np.array([first]))) == pytest.approx(least, 2e-3)
