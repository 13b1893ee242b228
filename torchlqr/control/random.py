"""A seeded random plant."""

import numpy as np

from torchlqr.control.matrices import MAX_DIMENSION
from torchlqr.errors import InputError
from torchlqr.linalg import spectral_radius


def random_dynamics(states: int, inputs: int, radius: float, seed: int) -> dict[str, object]:
    """Gaussian A, scaled to the spectral radius `radius`, and Gaussian B with columns of size 1."""
    if max(states, inputs) > MAX_DIMENSION:
        raise InputError(f"A plant has at most {MAX_DIMENSION} states or inputs. Choose fewer.")
    generator = np.random.default_rng(seed)
    A, B = generator.standard_normal((states, states)), generator.standard_normal((states, inputs))
    return {"A": A * radius / spectral_radius(A), "B": B / np.sqrt(states)}
