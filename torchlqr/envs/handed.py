"""An environment whose samples are handed to it, by a loop that someone else owns."""

import numpy as np
import torch
from torch import Tensor

from torchlqr.envs.base import Env, Transition
from torchlqr.linalg import Array


class Asked(BaseException):
    """A learner wants a sample that is not there yet, under u = -Kx + sigma * noise.

    It is no `Exception`, so that it passes any handler in a user's step.
    """

    def __init__(self, K: Array, sigma: Array) -> None:
        self.K, self.sigma = K, sigma


class HandedEnv(Env):
    """One seed. `sample` gives out what `hand` left, once, and otherwise raises `Asked`."""

    kind = "an Agent"

    def __init__(self, n: int, m: int, seed: int, W: Array | None, max_sigma: Array) -> None:
        super().__init__(n, m, [seed], torch.device("cpu"), torch.float64)
        self.offers = frozenset(
            ["interaction", "quadratic_excitation"] + ["weights"] * (W is not None)
        )
        self._W, self.max_sigma = W, max_sigma.copy()  # a supervisor lowers the latter
        self.waiting: Transition | None = None

    def hand(self, z: Array, cost: float, x_next: Array, first: bool) -> None:
        fields = z, np.float64(cost), x_next, np.bool_(first)
        self.waiting = Transition(*(torch.from_numpy(np.array([each])) for each in fields))

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        sample, self.waiting = self.waiting, None
        if sample is None:
            sigma = self.limit_exploration(self.zeros(self.num_inputs) + sigma)
            raise Asked(K.detach().numpy()[0].copy(), sigma.detach().numpy()[0])
        return sample

    def restart(self, which: Tensor) -> None:
        """Only the loop's owner can reset the plant."""

    def limit_exploration(self, sigma: Tensor) -> Tensor:
        return torch.minimum(sigma, torch.from_numpy(self.max_sigma))

    def weights(self) -> Tensor:
        return self.tensor(self._W)
