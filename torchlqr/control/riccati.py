"""The discrete Riccati equation, solved in ways that cannot stand in for each other.

`riccati` gives one checked answer, also for a semidefinite cost: the truth that runs are measured
against, and the design that is handed out. `riccati_by_doubling` gives the same for a large plant,
with progress. `doubling` alone is far quicker, and serves a search that checks its own results.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable

import numpy as np
import scipy

from torchlqr.linalg import DOUBLINGS, STABILITY_MARGIN, Array, lyapunov, spectral_radius

MANY_STATES = 25  # from here on, doubling is several times quicker than SciPy's QZ method


def riccati(A: Array, B: Array, W: Array) -> tuple[Array, Array] | None:
    """The optimal (K, P) of one plant with cost [x; u]' W [x; u], or None if there is none.

    SciPy can return a wrong or non-stabilising answer in silence, so it is checked here.
    """
    solve = scipy.linalg.solve_discrete_are
    quick = riccati_by_doubling(A, B, W) if len(A) >= MANY_STATES else None
    return (
        quick
        or _checked(A, B, W, solve)
        or _checked(A, B, W, functools.partial(solve, balanced=False))
    )


def riccati_by_doubling(
    A: Array, B: Array, W: Array, progress: Callable[[str], None] | None = None
) -> tuple[Array, Array] | None:
    """As `riccati`, but in short steps, and far sooner for a large plant.

    None proves nothing here: it also fails where an unstable mode costs nothing.
    """

    def solve(A: Array, B: Array, Q: Array, R: Array, s: Array) -> Array:
        cross = np.linalg.solve(R, s.T)
        P = doubling(A - B @ cross, B @ np.linalg.solve(R, B.T), Q - s @ cross, progress)
        if progress:
            progress("checking the answer")
        return P

    return _checked(A, B, W, solve)


def doubling(F: Array, G: Array, Q: Array, progress: Callable[[str], None] | None = None) -> Array:
    """The P with P = Q + F'P(I + GP)^-1 F, unchecked. For the LQR, G is B R^-1 B'.

    Each pass doubles the horizon (Anderson, 1978), and F becomes the closed loop over it.
    """
    P, identity, dgesv = Q, np.eye(len(F)), scipy.linalg.lapack.dgesv  # half NumPy's overhead
    for count in range(1, DOUBLINGS):
        *_, solved, singular = dgesv(identity + G @ P, np.concatenate([F, G], 1))
        if singular:
            return np.full_like(P, np.nan)
        VF, VG = solved[:, : len(F)], solved[:, len(F) :]
        F, G, P = F @ VF, G + F @ VG @ F.T, P + F.T @ P @ VF
        sizes = np.abs(F)
        F[sizes < 1e-100] = 0  # subnormal numbers are slow
        left = sizes.max()
        if progress:
            progress(f"a horizon of {2**count:,} steps leaves {left:.1e} of a start")
        if not 1e-9 < left < 1e100:
            break
    return (P + P.T) / 2


def _checked(
    A: Array, B: Array, W: Array, solve: Callable[..., Array]
) -> tuple[Array, Array] | None:
    n = len(A)
    scale = np.abs(W).max()
    W = (W + W.T) / (2 * scale)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]
    with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")
        P = solve(A, B, Q, R, s=N)  # LinAlgError is a ValueError
        for _ in range(4):  # Newton steps polish an ill-conditioned answer
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
            F, M = A - B @ K, np.vstack([np.eye(n), -K])
            residual = np.abs(M.T @ W @ M + F.T @ P @ F - P).max()
            if not spectral_radius(F) < 1 - STABILITY_MARGIN:
                break
            if residual <= 1e-9 * max(np.abs(P).max(), np.abs(Q).max(), 1e-20):
                return K, P * scale
            P = lyapunov(F.T, M.T @ W @ M)
    return None
