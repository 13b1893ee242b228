"""Follows the stationary covariance D_K while the gain moves, for line 3 of Algorithm 1.

D_K is solved anew only when K has moved so far that it could be off by TOLERANCE. In coordinates
where D_K = LL' is the identity, |F|^2 <= 1 - mu for F = A - BK and mu = 1 / trace(D_sigma^-1 D_K).
A move dK changes F by at most e = |L^-1 B| |L| |dK|. With g = 2e + e^2, the true covariance then
lies between 1 - g / (mu - g) and 1 + g / (mu - g) times the one in use. That also means that a
gain cannot become unstable unseen.
"""

import torch
from torch import Tensor

from torchlqr.linalg import lyapunov
from torchlqr.state import Stateful

TOLERANCE = 0.01  # relative, on the variance in every direction
SLACK = TOLERANCE / (1 + TOLERANCE) / (2 + TOLERANCE)  # e <= SLACK * mu keeps within it


class StationaryCovariance(Stateful):
    """The Cholesky factor `L` of D_K for each seed; NaN where the gain is unstable."""

    def __init__(self, A: Tensor, B: Tensor, D0: Tensor, num_seeds: int) -> None:
        self._A, self._B, self._D0 = A, B, D0
        self.L = A.new_zeros(num_seeds, *A.shape)
        self.K = A.new_zeros(num_seeds, *B.mT.shape)  # where L was solved
        self.reach = A.new_full((num_seeds,), -1.0)  # how far K may move from there
        self.sigma = 0.0
        self._noise: tuple[float, Tensor, Tensor] | None = None

    def noise_covariance(self, sigma: float) -> tuple[Tensor, Tensor]:
        """Switch to this exploration noise, and return D_sigma and its inverse."""
        if sigma != self.sigma:
            self.sigma = sigma
            self.reach.fill_(-1.0)
        if self._noise is None or self._noise[0] != sigma:
            D_sigma = self._D0 + sigma**2 * self._B @ self._B.mT
            self._noise = sigma, D_sigma, torch.linalg.inv_ex(D_sigma).inverse.contiguous()
        return self._noise[1:]

    def follow(self, K: Tensor, sigma: float) -> Tensor:
        """Bring L up to date for the gains K, and return it."""
        noise = self.noise_covariance(sigma)
        stale = torch.linalg.vector_norm(K - self.K, dim=(1, 2)) > self.reach
        if K.is_cpu:
            if stale.any():
                seeds = stale.nonzero().squeeze(1)
                self.K[seeds] = moved = K[seeds]
                self.L[seeds], self.reach[seeds] = self._solve(moved, *noise)
        else:  # asking a GPU which seeds are stale would mean waiting for it
            L, reach = self._solve(K, *noise)
            self.K = torch.where(stale[:, None, None], K, self.K)
            self.L = torch.where(stale[:, None, None], L, self.L)
            self.reach = torch.where(stale, reach, self.reach)
        return self.L

    def _solve(self, K: Tensor, D_sigma: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        D = lyapunov(self._A - self._B @ K, D_sigma, stop_early=K.is_cpu)
        L, failed = torch.linalg.cholesky_ex(D)
        L = L.masked_fill(failed[:, None, None] != 0, torch.nan)
        whitened_B = torch.linalg.solve_triangular(L, self._B, upper=False)
        spread = torch.linalg.matrix_norm(whitened_B) * torch.linalg.matrix_norm(L)
        return L, SLACK / (spread * (inverse * D).sum((1, 2)))
