import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from torchlqr.control.model import Model
from torchlqr.identification.realisation import Tapped

random = np.random.default_rng(0)
A, B, C, L = 0.4 * random.normal(size=(4, 3, 3))
MODEL = Model(A, B, C[:2], 0.3 * L[:, :2], np.array([[1, 0.3], [0.3, 2]]), np.zeros(2), np.zeros(2))
FAST = Tapped(MODEL, [(0, 7), (1, 3), (0, 11)], np.zeros(3))


def simulated(fit, u):
    core, delays = fit.untapped(2, 2)
    model = core.delayed(delays)
    return scipy.signal.dlsim((model.A, model.B, model.C, np.zeros((2, 2)), 1), u)[1]


def test_a_slower_model_gives_the_same_outputs_under_held_inputs():
    u = random.normal(size=(20, 2))
    held = u.repeat(3, 0)
    pushes = np.column_stack([np.pad(held[:, j], (lag, 0))[:60] for j, lag in FAST.taps])
    expected = scipy.signal.dlsim((A, B, MODEL.C, np.zeros((2, 3)), 1), pushes)[1]
    assert simulated(FAST, held) == pytest.approx(expected)
    assert simulated(FAST.slowed(3), u) == pytest.approx(expected[::3])


def covariance(model, lag):
    X = scipy.linalg.solve_discrete_lyapunov(model.A, model.L @ model.S @ model.L.T)
    if lag == 0:
        return model.C @ X @ model.C.T + model.S
    cross = model.A @ X @ model.C.T + model.L @ model.S
    return model.C @ np.linalg.matrix_power(model.A, lag - 1) @ cross


@pytest.mark.parametrize("lag", [0, 1, 2])
def test_a_slower_model_has_the_same_noise_at_its_samples(lag):
    assert covariance(FAST.slowed(3).model, lag) == pytest.approx(covariance(MODEL, 3 * lag))
