"""The actor and the critic. Learners step them by hand, in place; seeds are a leading dimension."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchlqr.errors import InputError
from torchlqr.linalg import smat_layout, svec_layout


def matvec(M: Tensor, x: Tensor) -> Tensor:
    """Mx for matrices (..., rows, columns) and vectors (..., columns)."""
    return (M @ x.unsqueeze(-1)).squeeze(-1)


def explore(K: Tensor, x: Tensor, sigma: float | Tensor, noise: Tensor) -> Tensor:
    """The pairs z = [x; -Kx + sigma * noise], (seeds, n + m), for gains (seeds, m, n)."""
    if isinstance(sigma, Tensor):
        sigma, noise = 1.0, sigma * noise
    u = torch.baddbmm(noise.unsqueeze(2), K, x.unsqueeze(2), beta=sigma, alpha=-1)
    return torch.cat([x, u.squeeze(2)], 1)


class Actor(nn.Module):
    """The controller u = -Kx, from a gain of shape (m, n) or (seeds, m, n)."""

    def __init__(self, K: Any) -> None:
        super().__init__()
        if not (isinstance(K, Tensor) and K.is_floating_point()):
            K = torch.tensor(K.tolist() if hasattr(K, "tolist") else K, dtype=torch.float64)
        if K.ndim < 2:
            raise InputError(f"K must have shape (inputs, states), not {tuple(K.shape)}.")
        self.K = nn.Parameter(K.detach().clone(), requires_grad=False)

    def forward(self, x: Any) -> Tensor:
        """States (..., n) to actions (..., m)."""
        return -matvec(self.K, torch.as_tensor(x, dtype=self.K.dtype, device=self.K.device))


class Critic(nn.Module):
    """The Q-value phi(x, u) . omega, a linear layer over phi = svec(zz') with z = [x; u].

    The parameter `weight` is omega, of shape (features,) or (num_seeds, features).
    """

    def __init__(
        self,
        num_states: int,
        num_inputs: int,
        num_seeds: int | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.num_states = num_states
        self.size = num_states + num_inputs
        self.num_features = self.size * (self.size + 1) // 2
        shape = (self.num_features,) if num_seeds is None else (num_seeds, self.num_features)
        weight = torch.zeros(shape, device=device, dtype=dtype)
        self.weight = nn.Parameter(weight, requires_grad=False)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """States (..., n) and actions (..., m) to values (...)."""
        return torch.linalg.vecdot(self.features(torch.cat([x, u], -1)), self.weight)

    def features(self, z: Tensor) -> Tensor:
        """phi = svec(zz'), from (..., d) to (..., features)."""
        rows, columns, weights = _svec_tables(z.shape, z.device, z.dtype)
        return (z.gather(-1, rows) * z.gather(-1, columns)).mul_(weights)

    def svec(self, M: Tensor) -> Tensor:
        """Symmetric (..., d, d) to (..., features)."""
        rows, columns, weights = _svec_tables(M.shape[-1:], M.device, M.dtype)
        return M[..., rows, columns] * weights

    def smat(self, omega: Tensor) -> Tensor:
        """(..., features) to symmetric (..., d, d)."""
        return _smat_rows(omega, self.size, 0)

    def natural_gradient(self, K: Tensor) -> Tensor:
        """The estimate smat(omega)^22 K - smat(omega)^21 of E_K, in the shape of K."""
        n = self.num_states
        Omega_21, Omega_22 = _smat_rows(self.weight, self.size, n).tensor_split([n], -1)
        return (torch.baddbmm if K.ndim == 3 else torch.addmm)(Omega_21, Omega_22, K, beta=-1)


def _smat_rows(omega: Tensor, size: int, first: int) -> Tensor:
    places, scales = _smat_tables(omega.shape[:-1], size, first, omega.device, omega.dtype)
    return omega.gather(-1, places).mul_(scales).view(*omega.shape[:-1], size - first, size)


# A small step's time goes into calling torch, not into arithmetic, so the index tables are kept
# ready in the shape of their batch.
@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _svec_tables(shape: torch.Size, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    rows, columns, weights = svec_layout(shape[-1])
    indices = (
        torch.tensor(each, device=device).expand(*shape[:-1], -1) for each in (rows, columns)
    )
    return *indices, torch.tensor(weights, device=device, dtype=dtype)


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _smat_tables(
    batch: torch.Size, size: int, first: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    places, scales = (table[first:].ravel() for table in smat_layout(size))
    indices = torch.tensor(places, device=device).expand(*batch, -1)
    return indices, torch.tensor(scales, device=device, dtype=dtype)
