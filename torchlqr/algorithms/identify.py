"""Fits a linear plant to samples and designs a gain for the fit, batched over seeds."""

import torch
from torch import Tensor

from torchlqr.envs.base import Env
from torchlqr.state import Stateful


class LeastSquares(Stateful):
    """Regression in constant memory: keeps only the R of a QR factorisation of all rows.

    Normal equations would square the condition number, which is large for an unstable plant.
    """

    def __init__(self, env: Env, regressors: int, targets: int) -> None:
        self.R = env.zeros(regressors + targets, regressors + targets, dtype=torch.float64)
        self.rows = 0
        self._regressors = regressors

    def add(self, regressors: Tensor, targets: Tensor, keep: Tensor | None = None) -> None:
        """Add rows, (seeds, rows, ...), with a constant as the last regressor.

        `keep`, (seeds, rows), says which rows count.
        """
        rows = torch.cat([regressors, torch.ones_like(targets[..., :1]), targets], -1)
        if keep is not None:
            rows = torch.where(keep[..., None], rows, 0.0)
        self.R = torch.linalg.qr(torch.cat([self.R, rows], 1), mode="r").R
        self.rows += rows.shape[1]

    def scales(self) -> Tensor:
        """The root mean square of each regressor, or 1 where that is 0."""
        norms = torch.linalg.vector_norm(self.R[..., : self._regressors], dim=1)
        return torch.where(norms > 0, norms / max(self.rows, 1) ** 0.5, 1.0)

    def solve(self) -> tuple[Tensor, Tensor]:
        """Coefficients (seeds, targets, regressors), and each target's residual deviation."""
        p = self._regressors
        # A faint ridge sets to zero what the data leave open.
        ridge = torch.diag_embed(1e-11 * self.scales() * self.rows**0.5)
        ridge = torch.cat([ridge, torch.zeros_like(self.R[:, :p, p:])], -1)
        R = torch.linalg.qr(torch.cat([self.R, ridge], 1), mode="r").R
        solution = torch.linalg.solve_triangular(R[:, :p, :p], R[:, :p, p:], upper=True)
        residual = torch.linalg.vector_norm(R[:, p:, p:], dim=1)
        return solution.mT, residual / max(self.rows - p, 1) ** 0.5


class Dynamics(LeastSquares):
    """x_next = Ax + Bu + constant. The constant absorbs an operating point away from zero."""

    def __init__(self, env: Env) -> None:
        super().__init__(env, env.num_states + env.num_inputs + 1, env.num_states)

    def model(self) -> tuple[Tensor, Tensor, Tensor]:
        """A, B, and the deviation of each state's noise."""
        fit, noise = self.solve()
        n = fit.shape[1]
        return fit[..., :n], fit[..., n:-1], noise


def louder(sigma: Tensor, B: Tensor, noise: Tensor) -> Tensor:
    """Exploration, raised where an input moves every state less than that state's noise does."""
    effect = (B.abs() / noise[..., None].clamp(min=1e-300)).amax(1) * sigma
    raised = sigma * (1 / effect).nan_to_num(1.0).clamp(1, 10)
    ceiling = 1e4 * noise.amax(1, keepdim=True).nan_to_num(1.0).clamp(min=1)  # for a dead input
    return torch.minimum(raised, torch.maximum(ceiling, sigma)).to(sigma.dtype)


def definite(W: Tensor, scales: Tensor) -> Tensor:
    """The symmetric W with its eigenvalues raised just above zero, whatever the units."""
    shares = W.diagonal(dim1=1, dim2=2).abs() * scales**2
    shares = torch.maximum(shares, 1e-12 * shares.amax(1, keepdim=True))
    units = shares.sqrt() / scales
    units = units[:, None] * units[..., None]
    values, vectors = torch.linalg.eigh((W / units).nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.clamp(min=1e-9)[:, None]) @ vectors.mT * units


def lqr_gain(A: Tensor, B: Tensor, W: Tensor, scales: Tensor) -> Tensor:
    """The optimal gain for a positive definite cost W, by the doubling algorithm.

    It works in units of `scales`, the typical sizes of [x; u]. A plant that is not stabilisable
    gives a gain that is not finite.
    """
    n = A.shape[-1]
    x, u = scales[:, :n], scales[:, n:]
    A, B = A * x[:, None] / x[..., None], B * u[:, None] / x[..., None]
    W = W * scales[:, None] * scales[..., None]
    Q, N, R = W[:, :n, :n], W[:, :n, n:], W[:, n:, n:]
    cross = _solve(R, N.mT)
    F, G, P = A - B @ cross, B @ _solve(R, B.mT), Q - N @ cross
    identity = torch.eye(n, dtype=A.dtype, device=A.device)
    for _ in range(24):  # a horizon of 2^24 steps
        VF, VG = _solve(identity + G @ P, torch.cat([F, G], -1)).tensor_split([n], -1)
        F, G, P = F @ VF, G + F @ VG @ F.mT, P + F.mT @ P @ VF
        F = F * (F.abs() > 1e-100)  # denormal numbers are slow
    K = _solve(R + B.mT @ P @ B, B.mT @ P @ A + N.mT)
    return K * u[..., None] / x[:, None]


def _solve(M: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(M, right).result


def where_finite(K: Tensor, otherwise: Tensor) -> Tensor:
    """For each seed K if it is finite, or else the other gain."""
    finite = torch.linalg.matrix_norm(K.to(otherwise.dtype), keepdim=True).isfinite()
    return torch.where(finite, K.to(otherwise.dtype), otherwise)
