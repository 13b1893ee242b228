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
LARGEST_DIRECT = 16  # states; beyond, the n^2 equations for D_K take too much arithmetic


class StationaryCovariance(Stateful):
    """The Cholesky factor `L` of D_K for each seed; NaN where the gain is unstable."""

    def __init__(self, A: Tensor, B: Tensor, D0: Tensor, num_seeds: int) -> None:
        self._A, self._B, self._D0 = A, B, D0
        self.L = A.new_zeros(num_seeds, *A.shape)
        self.K = A.new_zeros(num_seeds, *B.mT.shape)  # where L was solved
        self.reach = A.new_full((num_seeds,), -1.0)  # how far K may move from there
        self.sigma = 0.0
        self._identity = torch.diag(A.new_ones(min(len(A), LARGEST_DIRECT) ** 2))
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
        if not K.is_cpu:  # asking a GPU which seeds are stale would mean waiting for it
            self.solve_all(K, stale, *noise)
        elif stale.any():
            seeds = stale.nonzero().squeeze(1)
            self.K[seeds] = moved = K[seeds]
            D = lyapunov(self._A - self._B @ moved, noise[0])
            self.L[seeds], self.reach[seeds] = self._factor(D, noise[1])
        return self.L

    def solve_all(self, K: Tensor, stale: Tensor, D_sigma: Tensor, inverse: Tensor) -> None:
        """Solve for every seed, in few operations, and keep the answers of the stale ones."""
        seeds, n = len(K), len(D_sigma)
        F = torch.baddbmm(self._A, self._B.expand(seeds, -1, -1), K, alpha=-1)
        if n <= LARGEST_DIRECT:
            # (I - F x F) vec(D) = vec(D_sigma). D is positive definite only if F is stable.
            system = (F.view(seeds, n, 1, n, 1) * F.view(seeds, 1, n, 1, n)).view(seeds, n * n, -1)
            target = D_sigma.view(1, -1, 1).expand(seeds, -1, -1)
            D = torch.linalg.solve_ex(self._identity - system, target).result.view(seeds, n, n)
        else:
            D = lyapunov(F, D_sigma, stop_early=False)
        L, reach = self._factor(D, inverse)
        self.reach = torch.where(stale, reach, self.reach)
        stale = stale.view(-1, 1, 1)
        self.K, self.L = torch.where(stale, K, self.K), torch.where(stale, L, self.L)

    def _factor(self, D: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """L, and how far the gain may move."""
        L, failed = torch.linalg.cholesky_ex(D)
        L = L.masked_fill(failed.view(-1, 1, 1) != 0, torch.nan)
        whitened_B = torch.linalg.solve_triangular(L, self._B, upper=False)
        spread = torch.linalg.matrix_norm(whitened_B) * torch.linalg.matrix_norm(L)
        return L, SLACK / (spread * (inverse * D).sum((1, 2)))
