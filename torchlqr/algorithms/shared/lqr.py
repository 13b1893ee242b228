"""The LQR gain of a fit, for every seed at once and on any device."""

import torch
from torch import Tensor


def lqr_gain(A: Tensor, B: Tensor, W: Tensor, scales: Tensor) -> Tensor:
    """The optimal gain for a positive definite cost W, by the doubling algorithm.

    It works in units of `scales`, the typical sizes of [x; u]. A plant that is not stabilisable
    gives a gain that is not finite.
    """
    n = A.shape[-1]
    x, u = scales[:, :n], scales[:, n:]
    A, B = A * x[:, None] / x[..., None], B * u[:, None] / x[..., None]
    W = W * scales[:, None] * scales[..., None]
    Q, N, R = W[:, :n, :n], W[:, :n, n:], W[:, n:, n:]
    cross = _solve(R, N.mT)
    F, G, P = A - B @ cross, B @ _solve(R, B.mT), Q - N @ cross
    identity = torch.eye(n, dtype=A.dtype, device=A.device)
    for _ in range(24):  # a horizon of 2^24 steps
        VF, VG = _solve(identity + G @ P, torch.cat([F, G], -1)).tensor_split([n], -1)
        F, G, P = F @ VF, G + F @ VG @ F.mT, P + F.mT @ P @ VF
        # F is the closed loop over the horizon. Once it has died away, P stays as it is.
        F = F * (F.abs().amax((1, 2), keepdim=True) > 1e-20)
        if F.is_cpu and not F.any():
            break
    K = _solve(R + B.mT @ P @ B, B.mT @ P @ A + N.mT)
    return K * u[..., None] / x[:, None]


def _solve(M: Tensor, right: Tensor) -> Tensor:
    """It does not raise for a singular M, so one seed's bad fit cannot stop the others."""
    return torch.linalg.solve_ex(M, right).result
