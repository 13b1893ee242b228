"""The simulator of a known linear plant, with the three samplers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from torchlqr.control.plant import Plant
from torchlqr.envs.base import CAPABILITIES, Env, Transition
from torchlqr.envs.stationary import StationaryCovariance
from torchlqr.errors import InputError
from torchlqr.linalg import least_scaled_eigenvalue, psd_root
from torchlqr.modules import explore


class LinearEnv(Env):
    """Simulates a `Plant` from x = 0. The sampler decides where a sample's state comes from:

    - `stationary`: a fresh draw from the stationary distribution of the current policy;
    - `burn_in`: the chain first runs `burn_in` steps under that policy, which count as samples;
    - `trajectory`: the state that the last sample ended in.

    `regret`, (seeds,), is for measuring, never for learning. It sums (u + K*x)'(R + B'PB)(u + K*x)
    over all samples; under every sampler, a term's stationary mean is the policy's J less the
    optimal one. It is NaN once a method has learned without paying: from `simulate` or `model`.
    """

    kind = "a linear plant"
    offers = frozenset(CAPABILITIES)
    samplers = ("stationary", "burn_in", "trajectory")

    def __init__(
        self,
        plant: Plant,
        seeds: Sequence[int],
        device: torch.device,
        dtype: torch.dtype,
        sampler: str = "trajectory",
        burn_in: int = 10,
    ) -> None:
        super().__init__(plant.num_states, plant.num_inputs, seeds, device, dtype)
        self._burn_in = burn_in
        self.x, self.regret = self.zeros(self.num_states), self.zeros()
        self.first = ~self.zeros(dtype=torch.bool)
        self._never, self._always = ~self.first, self.first.clone()
        self.use_sampler(sampler)
        self.change(plant)

    def change(self, plant: Plant) -> None:
        """Simulate this plant from now on. The state, the noise and the regret go on.

        The plant is no part of the checkpoint: change it again before loading a later state.
        """
        n, m = self.num_states, self.num_inputs
        if plant.B.shape != (n, m):
            raise InputError(
                f"The plant has {n} states and {m} inputs, and cannot change into one with "
                f"{plant.num_states} and {plant.num_inputs}. Give matrices of the same sizes."
            )
        if self.sampler == "stationary" and least_scaled_eigenvalue(plant.D0) < 1e-12:
            raise InputError(
                "sampler=stationary needs a positive definite noise covariance D0. Choose "
                "sampler=trajectory or sampler=burn_in."
            )
        self._AB, self._W, self._D0 = map(self.tensor, (plant.AB, plant.W, plant.D0))
        self._root = self.tensor(psd_root(plant.D0))
        K, P = plant.optimum
        curvature = plant.R + plant.B.T @ P @ plant.B
        self._G = self.tensor(psd_root(curvature) @ np.hstack([K, np.eye(m)]))  # regret: |Gz|^2
        A, B = self._AB.tensor_split([n], 1)
        self.covariance = StationaryCovariance(A, B, self._D0, len(self.seeds))

    def use_sampler(self, sampler: str) -> None:
        self.sampler = sampler
        self.samples_per_call = 1 + (self._burn_in if sampler == "burn_in" else 0)

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        n, m = self.num_states, self.num_inputs
        if self.sampler == "stationary":
            L = self.covariance.follow(K, float(sigma))
            self.x = L.bmm(self.noise.take(n).unsqueeze(2)).squeeze(2)
        for _ in range(self.samples_per_call):
            z = explore(K, self.x, sigma, self.noise.take(m))
            cost, self.x = self._step(z, self.noise.take(n))
            excess = linear(z, self._G)
            self.regret.add_(torch.linalg.vecdot(excess, excess))
        first = self.first if self.sampler == "trajectory" else self._always
        self.first = self._never
        return Transition(z, cost, self.x, first)

    def restart(self, which: Tensor) -> None:
        self.x = self.x.masked_fill(which[:, None], 0.0)
        self.first = self.first | which

    def simulate(self, z: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """The "reset" capability: the cost and next state of any pairs z = [x; u], (..., n + m).

        `noise` holds standard normal numbers, (..., n), which the plant shapes into its process
        noise; None switches that off.
        """
        self.regret.fill_(torch.nan)
        return self._step(z, noise)

    def _step(self, z: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        x_next = linear(z, self._AB)
        if noise is not None:
            x_next += noise.matmul(self._root)
        return torch.linalg.vecdot(z.matmul(self._W), z), x_next

    def weights(self) -> Tensor:
        return self._W

    def noise_covariance(self) -> Tensor:
        return self._D0

    def model(self) -> tuple[Tensor, Tensor, Tensor]:
        """The "model" capability: A, B and the cost matrix W = [[Q, N], [N', R]]."""
        self.regret.fill_(torch.nan)
        return self._AB[:, : self.num_states], self._AB[:, self.num_states :], self._W

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        # Samples without any regret were drawn before checkpoints held it. Their share is unknown.
        if self.noise.position and not self.regret.any():
            self.regret.fill_(torch.nan)
