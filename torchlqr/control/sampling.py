"""Whether A looks continuous or discrete, which a file does not say."""

import logging

import numpy as np

from torchlqr.linalg import Array

log = logging.getLogger(__name__)


def doubts_on_time(A: Array, as_continuous: bool) -> list[str]:
    """Warn if A looks like the other kind. Return the warning if that is more than a hint."""
    if as_continuous and looks_discrete(A):
        warning = (
            "A looks discrete, but with dt it is read as continuous and sampled again. If it is "
            "discrete and dt is its sample time, add plant.discrete=true; if not, "
            "plant.discrete=false."
        )
    elif not as_continuous and looks_continuous(A):
        warning = (
            "A looks continuous, but no dt was given, so it is read as discrete. If it is "
            "continuous, add the sampling time, as in plant.dt=0.1; if not, plant.discrete=true."
        )
    else:
        return []
    log.warning(warning)
    # Equations of motion leave zeros in A. A full matrix of modest size may well be discrete.
    return [warning] if as_continuous or not A.all() or np.abs(A).max() > 3 else []


def looks_continuous(A: Array) -> bool:
    """Its diagonal lies mostly at or below 0, or it would more than double in a step."""
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() > 2 and A.diagonal().min() <= 0:
        return True
    if np.trace(A) > 0 or np.mean(A.diagonal() <= 0) <= 0.5:
        return False
    return bool(np.abs(poles).max() > 1 + 1e-9 or poles.real.max() <= 1e-9)


def looks_discrete(A: Array) -> bool:
    """Its poles lie about the unit disc's right half: if continuous, nearly all are unstable."""
    poles = np.linalg.eigvals(A)
    return bool(np.abs(poles).max() < 1.5 and poles.real.mean() > 0.3 and poles.real.min() > -0.3)
