"""Exact quantities of a known plant, in the paper's notation. For measuring, never for learning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchlqr import linalg
from torchlqr.control.plant import Plant, as_plant
from torchlqr.errors import InputError
from torchlqr.linalg import Array


@dataclass(frozen=True)
class Solution:
    """The optimal gain K, for u = -Kx, and the stabilising solution P of the Riccati equation."""

    K: Array
    P: Array


def solve(plant: Any) -> Solution:
    """Solve the LQR problem of a `Plant` (or a python-control `StateSpace`) from its matrices."""
    known = as_plant(plant)
    if known is None:
        raise InputError(f"solve needs a torchlqr.Plant, not a {type(plant).__name__}.")
    K, P = known.optimum
    return Solution(K.copy(), P.copy())


class Policy:
    """The policies u = -Kx + sigma * noise on a plant, for gains K of shape (..., m, n).

    Where a gain is unstable, J is infinite and the matrices are NaN.
    """

    def __init__(self, plant: Plant, K: Any, sigma: float = 0.0) -> None:
        self.plant, self.K, self.sigma = plant, np.asarray(K, dtype=np.float64), sigma
        with np.errstate(all="ignore"):
            self.F = plant.A - plant.B @ self.K
        self.D_sigma = plant.D0 + sigma**2 * plant.B @ plant.B.T
        n = plant.num_states
        identity = np.broadcast_to(np.eye(n), (*self.K.shape[:-2], n, n))
        self.M = np.concatenate([identity, -self.K], axis=-2)  # the mean of [x; u] is M x

    @cached_property
    def spectral_radius(self) -> Array:
        return linalg.spectral_radius(self.F)

    @cached_property
    def P(self) -> Array:
        """P_K: the value of a state is x' P_K x, up to a constant."""
        with np.errstate(all="ignore"):
            return linalg.lyapunov(self.F.mT, self.M.mT @ self.plant.W @ self.M)

    @cached_property
    def D(self) -> Array:
        """D_K, the stationary covariance of the state."""
        return linalg.lyapunov(self.F, self.D_sigma)

    @cached_property
    def J(self) -> Array:
        """The average cost."""
        return self._trace_with_P(self.D_sigma) + self.sigma**2 * np.trace(self.plant.R)

    @cached_property
    def J_without_exploration(self) -> Array:
        return self._trace_with_P(self.plant.D0)

    @cached_property
    def Omega(self) -> Array:
        """Omega_K: the Q-value is [x; u]' Omega_K [x; u], up to a constant."""
        return self.plant.W + self.plant.AB.T @ self.P @ self.plant.AB

    @cached_property
    def E(self) -> Array:
        """E_K, the natural gradient."""
        n = self.plant.num_states
        return self.Omega[..., n:, n:] @ self.K - self.Omega[..., n:, :n]

    @cached_property
    def gradient(self) -> Array:
        return 2 * self.E @ self.D

    def td_system(self) -> tuple[Array, Array]:
        """A_K and b_K of the expected critic update, by Isserlis' theorem."""
        n, W = self.plant.num_states, self.plant.W
        S = self.M @ self.D @ self.M.mT  # the covariance of z = [x; u]
        S[..., n:, n:] += self.sigma**2 * np.eye(self.plant.num_inputs)
        C = S @ (self.M @ self.plant.AB).mT  # E[z z_next']
        return 2 * (linalg.skron(S, S) - linalg.skron(C, C)), 2 * linalg.svec(S @ W @ S)

    def _trace_with_P(self, D: Array) -> Array:
        with np.errstate(all="ignore"):
            trace = (self.P * D).sum(axis=(-2, -1))
        return np.where(np.isnan(trace), np.inf, trace)
