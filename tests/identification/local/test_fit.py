import numpy as np
import pytest

from torchlqr.identification.local.fit import LocalFit
from torchlqr.identification.local.transitions import Transitions


def fit_of(step, centre=0.0, spread=1.0, noise=0.01):
    """The drift, B and A that are found for y' = step(y, u)."""
    y, u, w = np.random.default_rng(0).uniform(-1, 1, (3, 400, 1))
    y, none = centre + spread * y, np.zeros(400, int)
    fit = LocalFit.of(Transitions(y, u, step(y, u) + noise * w, none, none, none > 0), np.zeros(1))
    return [*fit.drift, *fit.coefficients[0]]


def test_curvature_does_not_bias_the_linearisation():
    found = fit_of(lambda y, u: 0.9 * y + u + 0.5 * y**2, centre=0.3)
    assert found == pytest.approx([0, 1, 0.9], abs=0.005)


def test_a_few_samples_at_a_hard_stop_do_not_either():
    found = fit_of(lambda y, u: np.where(y + u > 1.7, -1, 0.9 * y + u))
    assert found == pytest.approx([0, 1, 0.9], abs=0.005)


def test_a_parabola_is_not_followed_far_beyond_the_samples():
    """Outflow under gravity, sampled 3 to 4 above the goal: the fit is the tangent there."""
    slope = fit_of(lambda y, u: y - np.sqrt(1 + y) + 1 + u, centre=3.5, spread=0.5, noise=1e-4)[2]
    assert slope == pytest.approx(1 - 0.5 / np.sqrt(4.5), abs=0.01)
