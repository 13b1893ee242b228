"""The discrete Riccati equation, solved in two ways that cannot stand in for each other.

`riccati` gives one checked answer, also for a semidefinite cost: the truth that runs are measured
against, and the design that is handed out. `lqr_gain` serves learners, which solve a fit for every
seed many times a run, on any device, and must not stop for a bad one.
"""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import scipy

from torchlqr.linalg import STABILITY_MARGIN, Array, lyapunov, spectral_radius

if TYPE_CHECKING:
    from torch import Tensor


def riccati(A: Array, B: Array, W: Array) -> tuple[Array, Array] | None:
    """The optimal (K, P) of one plant with cost [x; u]' W [x; u], or None if there is none.

    SciPy can return a wrong or non-stabilising answer in silence, so it is checked here.
    """
    n = len(A)
    scale = np.abs(W).max()
    W = (W + W.T) / (2 * scale)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]
    for balanced in (True, False):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N, balanced=balanced)
                for _ in range(4):  # Newton steps polish an ill-conditioned answer
                    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
                    F, M = A - B @ K, np.vstack([np.eye(n), -K])
                    residual = np.abs(M.T @ W @ M + F.T @ P @ F - P).max()
                    if not spectral_radius(F) < 1 - STABILITY_MARGIN:
                        break
                    if residual <= 1e-9 * max(np.abs(P).max(), np.abs(Q).max(), 1e-20):
                        return K, P * scale
                    P = lyapunov(F.T, M.T @ W @ M)
        except (np.linalg.LinAlgError, ValueError):
            continue
    return None


def lqr_gain(A: "Tensor", B: "Tensor", W: "Tensor", scales: "Tensor") -> "Tensor":
    """The optimal gain for a positive definite cost W, by the doubling algorithm.

    It works in units of `scales`, the typical sizes of [x; u]. A plant that is not stabilisable
    gives a gain that is not finite.
    """
    import torch  # late, so that a plant or a controller can be used without it

    def solve(M: "Tensor", right: "Tensor") -> "Tensor":
        return torch.linalg.solve_ex(M, right).result

    n = A.shape[-1]
    x, u = scales[:, :n], scales[:, n:]
    A, B = A * x[:, None] / x[..., None], B * u[:, None] / x[..., None]
    W = W * scales[:, None] * scales[..., None]
    Q, N, R = W[:, :n, :n], W[:, :n, n:], W[:, n:, n:]
    cross = solve(R, N.mT)
    F, G, P = A - B @ cross, B @ solve(R, B.mT), Q - N @ cross
    identity = torch.eye(n, dtype=A.dtype, device=A.device)
    for _ in range(24):  # a horizon of 2^24 steps
        VF, VG = solve(identity + G @ P, torch.cat([F, G], -1)).tensor_split([n], -1)
        F, G, P = F @ VF, G + F @ VG @ F.mT, P + F.mT @ P @ VF
        # F is the closed loop over the horizon. Once it has died away, P stays as it is.
        F = F * (F.abs().amax((1, 2), keepdim=True) > 1e-20)
        if F.is_cpu and not F.any():
            break
    K = solve(R + B.mT @ P @ B, B.mT @ P @ A + N.mT)
    return K * u[..., None] / x[:, None]
