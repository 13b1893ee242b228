"""Algorithm 1 as one would write it first, to measure the engines against."""

import numpy as np
import scipy.linalg
import torch

from torchlqr import Plant

ALPHA, BETA, GAMMA, RADIUS = 5e-6, 1e-5, 1e-4, 1e6  # the paper's steps at T = 1e6


def numpy_loop(plant: Plant, steps: int) -> None:
    """One seed with the stationary sampler, in NumPy and SciPy."""
    A, B, Q, R = plant.A, plant.B, plant.Q, plant.R
    n, m = B.shape
    generator = np.random.default_rng(0)
    upper = np.triu_indices(n + m)
    weights = np.sqrt(2 - np.eye(n + m))[upper]
    K, omega, eta = np.zeros((m, n)), np.zeros(len(weights)), 0.0

    def phi(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        z = np.concatenate([x, u])
        return np.outer(z, z)[upper] * weights

    for _ in range(steps):
        D = scipy.linalg.solve_discrete_lyapunov(A - B @ K, plant.D0 + B @ B.T)
        x = generator.multivariate_normal(np.zeros(n), D)
        u = -K @ x + generator.standard_normal(m)
        cost = x @ Q @ x + u @ R @ u
        x_next = A @ x + B @ u + generator.standard_normal(n)
        u_next = -K @ x_next + generator.standard_normal(m)
        features = phi(x, u)
        delta = cost - eta + (phi(x_next, u_next) - features) @ omega
        Omega = np.zeros((n + m, n + m))
        Omega[upper] = omega / weights
        Omega += np.triu(Omega, 1).T
        eta = np.clip(eta + GAMMA * (cost - eta), -RADIUS, RADIUS)
        omega = omega + BETA * delta * features
        omega *= min(1, RADIUS / np.linalg.norm(omega))
        K = K - ALPHA * (Omega[n:, n:] @ K - Omega[n:, :n])


@torch.no_grad()
def eager_loop(plant: Plant, steps: int, stationary: bool) -> None:
    """One seed in eager torch. It does not watch for divergence or for a binding projection."""
    A, B, Q, R, D0 = map(torch.tensor, (plant.A, plant.B, plant.Q, plant.R, plant.D0))
    n, m = B.shape
    rows, columns = torch.triu_indices(n + m, n + m)
    weights = (2 - (rows == columns).double()).sqrt()
    identity = torch.eye(n * n).double()
    K, omega, eta, x = A.new_zeros(m, n), A.new_zeros(len(rows)), A.new_zeros(()), A.new_zeros(n)

    def phi(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        z = torch.cat([x, u])
        return torch.outer(z, z)[rows, columns] * weights

    def normal(size: int) -> torch.Tensor:
        return torch.randn(size, dtype=torch.float64)

    for _ in range(steps):
        if stationary:
            F = A - B @ K
            D = torch.linalg.solve(identity - torch.kron(F, F), (D0 + B @ B.T).flatten())
            x = torch.linalg.cholesky(D.reshape(n, n)) @ normal(n)
        u = -K @ x + normal(m)
        cost = x @ Q @ x + u @ R @ u
        x_next = A @ x + B @ u + normal(n)
        u_next = -K @ x_next + normal(m)
        features = phi(x, u)
        delta = cost - eta + (phi(x_next, u_next) - features) @ omega
        Omega = A.new_zeros(n + m, n + m)
        Omega[rows, columns] = omega / weights
        Omega = Omega + Omega.triu(1).T
        eta = (eta + GAMMA * (cost - eta)).clamp(-RADIUS, RADIUS)
        omega = omega + BETA * delta * features
        omega = omega * (RADIUS / omega.norm()).clamp(max=1)
        K = K - ALPHA * (Omega[n:, n:] @ K - Omega[n:, :n])
        x = x_next
