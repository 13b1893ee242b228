"""The best gain on a part of the state: static output feedback.

At the optimum, K = (R + B'PB)^-1 (B'PA + N') X C' (C X C')^-1, where P is the loop's value and X
its covariance. With both held fixed, the step towards that K goes downhill (the Anderson-Moore
iteration).
"""

import numpy as np

from torchlqr.linalg import Array, lyapunov, spectral_radius

MOST_STEPS, MOST_HALVINGS = 30, 8
ENOUGH = 1e-3  # a step that saves less than this share of the cost is the last
DISCOUNT = 0.99  # an unstable loop is scaled to this spectral radius, which gives it a cost


def output_feedback(A: Array, B: Array, W: Array, noise: Array, K: Array) -> Array:
    """Improves K of u = -Ky, for the cost [x; u]' W [x; u]. y is the first entries of x.

    The result may be unstable, as a stabilising gain need not exist.
    """
    n, p = len(A), K.shape[1]
    C, AB = np.eye(p, n), np.hstack([A, B])

    def value(K: Array, scale: float) -> Array:
        M = np.vstack([np.eye(n), -K @ C])
        return lyapunov(scale * (AB @ M).T, M.T @ W @ M)

    scale = 0.0
    for _ in range(MOST_STEPS):
        F = A - B @ K @ C
        if scale < 1:
            radius = float(spectral_radius(F))
            scale = 1.0 if radius < 1 else DISCOUNT / radius
            P = value(K, scale)
        X, cost = lyapunov(scale * F, noise), (P * noise).sum()
        if not np.isfinite(cost + X.sum()):
            break
        H = W + scale**2 * AB.T @ P @ AB
        on_state = np.linalg.lstsq(H[n:, n:], H[n:, :n])[0]
        step = np.linalg.lstsq(X[:p, :p], X[:p] @ on_state.T)[0].T - K
        for _ in range(MOST_HALVINGS):
            P = value(K + step, scale)
            if (saved := cost - (P * noise).sum()) > 0:
                break
            step = step / 2
        else:
            break
        K = K + step
        if scale == 1 and saved < ENOUGH * cost:
            break
    return K
