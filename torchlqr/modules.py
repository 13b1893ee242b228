"""The actor and the critic. Learners step them by hand, in place; seeds are a leading dimension."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlqr.errors import InputError
from torchlqr.linalg import smat_layout, svec_layout
from torchlqr.settings import Count, Index, build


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
            K = _tensor("K", K).double()
        if K.ndim < 2:
            raise InputError(f"K must have shape (inputs, states), not {tuple(K.shape)}.")
        self.K = nn.Parameter(K.detach().clone(), requires_grad=False)

    def forward(self, x: Any) -> Tensor:
        """States (..., n) to actions (..., m)."""
        x = _vectors("x", x, self.K.shape[-1], self.K)
        _batch(x=x.shape[:-1], seeds=self.K.shape[:-2])
        return -matvec(self.K, x)


@dataclass
class _Sizes:
    num_states: Count
    num_inputs: Index
    num_seeds: Count | None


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
        given = {"num_states": num_states, "num_inputs": num_inputs, "num_seeds": num_seeds}
        self.num_states, self.num_inputs, num_seeds = astuple(build(_Sizes, given))
        self.size = self.num_states + self.num_inputs
        self.num_features = self.size * (self.size + 1) // 2
        shape = (self.num_features,) if num_seeds is None else (num_seeds, self.num_features)
        weight = torch.zeros(shape, device=device, dtype=dtype)
        self.weight = nn.Parameter(weight, requires_grad=False)
        names = ("rows", "columns", "scales", "places", "inverse_scales")
        for name, table in zip(names, svec_layout(self.size) + smat_layout(self.size), strict=True):
            self.register_buffer(name, torch.tensor(table, device=device), persistent=False)
        self._tables: dict[tuple[Any, ...], tuple[Tensor, ...]] = {}

    def forward(self, x: Any, u: Any) -> Tensor:
        """States (..., n) and actions (..., m) to values (...)."""
        x = _vectors("x", x, self.num_states, self.weight)
        u = _vectors("u", u, self.num_inputs, self.weight)
        batch = _batch(x=x.shape[:-1], u=u.shape[:-1], seeds=self.weight.shape[:-1])
        z = torch.cat([x.expand(*batch, -1), u.expand(*batch, -1)], -1)
        return torch.linalg.vecdot(self.features(z), self.weight)

    def features(self, z: Any) -> Tensor:
        """phi = svec(zz'), from (..., d) to (..., features)."""
        z = self._floats("z", z)
        rows, columns, scales = self._ready(z)
        return (z.gather(-1, rows) * z.gather(-1, columns)).mul_(scales)

    def svec(self, M: Any) -> Tensor:
        """Symmetric (..., d, d) to (..., features)."""
        M = self._matrices("M", M, self.size, self.size)
        return M[..., self.rows, self.columns] * self.scales.to(M.dtype)

    def smat(self, omega: Any) -> Tensor:
        """(..., features) to symmetric (..., d, d)."""
        return self._smat_from(0, self._floats("omega", omega))

    def natural_gradient(self, K: Any) -> Tensor:
        """The estimate smat(omega)^22 K - smat(omega)^21 of E_K, for K (..., m, n)."""
        n, omega = self.num_states, self.weight
        K = self._matrices("K", K, self.num_inputs, n)
        Omega_21, Omega_22 = self._smat_from(n, omega).tensor_split([n], -1)
        if K.ndim == 3 and K.shape[:1] == omega.shape[:-1] and K.dtype == omega.dtype:
            return torch.baddbmm(Omega_21, Omega_22, K, beta=-1)  # one call, for the learners
        _batch(K=K.shape[:-2], seeds=omega.shape[:-1])
        return Omega_22 @ K.to(omega) - Omega_21

    def _floats(self, name: str, value: Any) -> Tensor:
        """A tensor of floats keeps its type. All else takes the weight's."""
        if isinstance(value, Tensor) and value.is_floating_point():
            return value
        return _tensor(name, value).to(self.weight)

    def _matrices(self, name: str, value: Any, rows: int, columns: int) -> Tensor:
        M = self._floats(name, value)
        if M.shape[-2:] != (rows, columns):
            raise _wrong_shape(name, M, rows, columns)
        return M

    def _smat_from(self, row: int, omega: Tensor) -> Tensor:
        places, scales = self._ready(omega, row)
        return omega.gather(-1, places).mul_(scales).view(*omega.shape[:-1], -1, self.size)

    def _ready(self, like: Tensor, row: int | None = None) -> tuple[Tensor, ...]:
        """The tables of svec, or of smat from `row` on, in the batch shape and type of `like`.

        A small step's time goes into calling torch, not into arithmetic, so they are kept.
        """
        key = like.shape, like.dtype, like.device, row
        if key not in self._tables:
            name, size = ("z", self.size) if row is None else ("omega", self.num_features)
            if like.shape[-1:] != (size,):
                raise _wrong_shape(name, like, size)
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


def _tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        return torch.from_numpy(
            np.asarray(value).astype(np.float64, order="C", casting="same_kind")
        )
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold real numbers in rows of one length, but it is {value!r:.80}."
        ) from None


def _vectors(name: str, value: Any, size: int, like: Tensor) -> Tensor:
    """`value` as (..., size), in the type of `like` and on its device."""
    vectors = torch.atleast_1d(_tensor(name, value).to(like))
    if vectors.shape[-1] != size:
        raise _wrong_shape(name, vectors, size)
    return vectors


def _batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which leading dimensions broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The batches do not match: {found}. Give them one shape, with any seeds last."
        ) from None


def _wrong_shape(name: str, value: Tensor, *last: int) -> InputError:
    wanted = ", ".join(map(str, last))
    return InputError(f"{name} has shape {tuple(value.shape)}, but it must be (..., {wanted}).")
