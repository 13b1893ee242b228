from dataclasses import replace

import numpy as np
import scipy.linalg

import torchlqr
from torchlqr.control.model import Model


def test_no_other_feedthrough_costs_less_under_a_cross_weight():
    A, B, C = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.1], [0.5]]), np.array([[1.0, 0]])
    L, W = np.array([[0.6], [0.2]]), np.array([[2, 0.7], [0.7, 0.5]])
    model = Model(A, B, C, L, np.eye(1), np.zeros(1), np.zeros(1))
    c = torchlqr.design(model, Q=W[0, 0], R=W[1, 1], N=W[0, 1])

    def cost(D):
        """The average of [y; u]' W [y; u], for the model's noise e of unit variance."""
        a, b, gain, d = replace(c, D=D).linear()
        F, G = np.block([[A + B @ d @ C, B @ gain], [b @ C, a]]), np.vstack([L + B @ d, b])
        H, J = np.block([[C, 0 * gain], [d @ C, gain]]), np.vstack([np.eye(1), d])
        X = scipy.linalg.solve_discrete_lyapunov(F, G @ G.T)
        return np.trace(W @ (H @ X @ H.T + J @ J.T))

    assert cost(c.D) < min(cost(c.D - 1e-3), cost(c.D + 1e-3))
