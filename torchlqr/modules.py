"""The actor and the critic. Learners step them by hand, in place; seeds are a leading dimension."""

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

    rows: Tensor
    columns: Tensor
    scales: Tensor
    places: Tensor
    inverse_scales: Tensor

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
        names = ("rows", "columns", "scales", "places", "inverse_scales")
        for name, table in zip(names, svec_layout(self.size) + smat_layout(self.size), strict=True):
            self.register_buffer(name, torch.tensor(table, device=device), persistent=False)
        self._tables: dict[tuple[Any, ...], tuple[Tensor, ...]] = {}

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """States (..., n) and actions (..., m) to values (...)."""
        return torch.linalg.vecdot(self.features(torch.cat([x, u], -1)), self.weight)

    def features(self, z: Tensor) -> Tensor:
        """phi = svec(zz'), from (..., d) to (..., features)."""
        rows, columns, scales = self._ready(z)
        return (z.gather(-1, rows) * z.gather(-1, columns)).mul_(scales)

    def svec(self, M: Tensor) -> Tensor:
        """Symmetric (..., d, d) to (..., features)."""
        return M[..., self.rows, self.columns] * self.scales.to(M.dtype)

    def smat(self, omega: Tensor) -> Tensor:
        """(..., features) to symmetric (..., d, d)."""
        return self._smat_from(0, omega)

    def natural_gradient(self, K: Tensor) -> Tensor:
        """The estimate smat(omega)^22 K - smat(omega)^21 of E_K, in the shape of K."""
        n = self.num_states
        Omega_21, Omega_22 = self._smat_from(n, self.weight).tensor_split([n], -1)
        return (torch.baddbmm if K.ndim == 3 else torch.addmm)(Omega_21, Omega_22, K, beta=-1)

    def _smat_from(self, row: int, omega: Tensor) -> Tensor:
        places, scales = self._ready(omega, row)
        return omega.gather(-1, places).mul_(scales).view(*omega.shape[:-1], -1, self.size)

    def _ready(self, like: Tensor, row: int | None = None) -> tuple[Tensor, ...]:
        """The tables of svec, or of smat from `row` on, in the batch shape and type of `like`.

        A small step's time goes into calling torch, not into arithmetic, so they are kept.
        """
        key = like.shape, like.dtype, like.device, row
        if key not in self._tables:
            if len(self._tables) >= 64:
                self._tables.clear()
            with torch.inference_mode(False):
                *indices, scales = (
                    (self.rows, self.columns, self.scales)
                    if row is None
                    else (self.places[row:].flatten(), self.inverse_scales[row:].flatten())
                )
                batched = (each.expand(*like.shape[:-1], -1) for each in indices)
                self._tables[key] = *batched, scales.to(like.dtype)
        return self._tables[key]
