"""The actor and the critic. Learners step them by hand, in place; seeds are a leading dimension."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlqr.errors import InputError
from torchlqr.linalg import smat_layout, svec_layout


def matvec(M: Tensor, x: Tensor) -> Tensor:
    """Mx for matrices (..., rows, columns) and vectors (..., columns)."""
    return (M @ x.unsqueeze(-1)).squeeze(-1)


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
        size = num_states + num_inputs
        names = ("rows", "columns", "scales", "places", "inverse_scales")
        for name, table in zip(names, svec_layout(size) + smat_layout(size), strict=True):
            kind = dtype if table.dtype.kind == "f" else torch.int64
            self.register_buffer(name, torch.tensor(table, dtype=kind, device=device), False)
        shape = (len(self.rows),) if num_seeds is None else (num_seeds, len(self.rows))
        weight = torch.zeros(shape, device=device, dtype=dtype)
        self.weight = nn.Parameter(weight, requires_grad=False)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """States (..., n) and actions (..., m) to values (...)."""
        return torch.linalg.vecdot(self.features(torch.cat([x, u], -1)), self.weight)

    def features(self, z: Tensor) -> Tensor:
        """phi = svec(zz'), from (..., d) to (..., features)."""
        shape = (*z.shape[:-1], -1)
        left, right = z.gather(-1, self.rows.expand(shape)), self.columns.expand(shape)
        return left.mul_(z.gather(-1, right)).mul_(self.scales)

    def svec(self, M: Tensor) -> Tensor:
        """Symmetric (..., d, d) to (..., features)."""
        return M[..., self.rows, self.columns] * self.scales

    def smat(self, omega: Tensor) -> Tensor:
        """(..., features) to symmetric (..., d, d)."""
        entries = omega.gather(-1, self.places.view(-1).expand(*omega.shape[:-1], -1))
        return entries.unflatten(-1, self.places.shape).mul_(self.inverse_scales)

    def natural_gradient(self, K: Tensor) -> Tensor:
        """The estimate smat(omega)^22 K - smat(omega)^21 of E_K, (..., m, n)."""
        n = self.num_states
        Omega_21, Omega_22 = self.smat(self.weight)[..., n:, :].tensor_split([n], -1)
        return Omega_22 @ K - Omega_21
