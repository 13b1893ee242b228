"""The simulator of a known linear plant, with the three samplers."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
    """

    kind = "a linear plant"
    offers = frozenset(CAPABILITIES) - {"weights"}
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
        if sampler == "stationary" and least_scaled_eigenvalue(plant.D0) < 1e-12:
            raise InputError(
                "sampler=stationary needs a positive definite noise covariance D0. Choose "
                "sampler=trajectory or sampler=burn_in."
            )
        self._AB, self._W, self._D0 = map(self.tensor, (plant.AB, plant.W, plant.D0))
        self._AB_transposed = self._AB.mT
        self._root = self.tensor(psd_root(plant.D0))
        self._burn_in = burn_in
        self.x = self.zeros(self.num_states)
        self.first = ~self.zeros(dtype=torch.bool)
        self._never, self._always = ~self.first, self.first.clone()
        self.covariance = StationaryCovariance(*self.model()[:2], self._D0, len(self.seeds))
        self.use_sampler(sampler)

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
            cost, self.x = self.simulate(z, self.noise.take(n))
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
        x_next = z.matmul(self._AB_transposed)
        if noise is not None:
            x_next += noise.matmul(self._root)
        return torch.linalg.vecdot(z.matmul(self._W), z), x_next

    def noise_covariance(self) -> Tensor:
        return self._D0

    def model(self) -> tuple[Tensor, Tensor, Tensor]:
        """The "model" capability: A, B and the cost matrix W = [[Q, N], [N', R]]."""
        return self._AB[:, : self.num_states], self._AB[:, self.num_states :], self._W
