"""Data-enabled policy optimisation of Zhao, Dörfler, Chiuso and You, written for u = -Kx."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlqr.algorithms.shared.blocks import where_finite
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.linalg import lyapunov
from torchlqr.settings import Count, Positive


class DeePO(Learner):
    """Projected gradient descent on V, where [I; -K] = Phi V. A step costs O(d^3) for d = n + m.

    Phi and Y are the means of zz' and x'z' for z = [x; u], so YV is the closed loop that the data
    imply. Where that loop is unstable there is no gradient, and the gain waits for more data.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/deepo.yaml."""

        actor_step: Positive
        sigma: Positive
        warm_up: Count

    divergence_advice = "Lower algo.actor_step, or use algo=recursive, which needs no step size."

    @classmethod
    def needs(cls, settings: Settings) -> set[str]:
        return {"interaction", "weights"}

    def setup(self) -> None:
        env, n, d = self.env, self.env.num_states, self.env.num_states + self.env.num_inputs
        self.sigma = self.settings.sigma
        self.Phi, self.Y = (env.zeros(rows, d, dtype=torch.float64) for rows in (d, n))
        self._W = env.weights().double()
        self._identity = torch.ones_like(self.Y[..., 0]).diag_embed()

    def step(self) -> None:
        K, (n, d) = self.actor.K, self.Y.shape[1:]
        z, _, x_next, _ = self.env.sample(K, self.sigma)
        z, x_next = z.double(), x_next.double()
        self.Phi.lerp_(z[..., None] * z[:, None], 1 / (self.t + 1))
        self.Y.lerp_(x_next[..., None] * z[:, None], 1 / (self.t + 1))
        self.alive &= self.Phi.sum((1, 2)).isfinite()
        if self.t < self.settings.warm_up * d:
            return
        X, U = self.Phi.tensor_split([n], 1)
        G = self.gradient(K.double())
        G = G - X.mT @ torch.linalg.solve_ex(X @ X.mT, X @ G).result  # keeps XV = I
        self.set_gain(where_finite(K + self.settings.actor_step * U @ G, K))

    def gradient(self, K: Tensor) -> Tensor:
        """Of the cost with respect to V, (seeds, d, n), as if the noise had unit covariance."""
        M = torch.cat([self._identity, -K], 1)
        F = self.Y @ torch.linalg.solve_ex(self.Phi, M).result
        loops, weights = torch.stack([F, F.mT]), torch.stack([self._identity, M.mT @ self._W @ M])
        Sigma, P = lyapunov(loops, weights, stop_early=F.is_cpu)
        return 2 * (self.Phi @ self._W @ M + self.Y.mT @ P @ F) @ Sigma
