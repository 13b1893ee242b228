import control
import numpy as np
import pytest
import scipy.signal

import torchlqr
from tests.designs import s
from torchlqr.control.systems import as_model
from torchlqr.errors import InputError

LAG = (s + 3) / (s + 1) / (s + 2)
HELD = control.c2d(LAG, 0.1)
CART = control.tf([[[1, 0, -20]], [[-2]]], [[[1, 0, -23, 0, 0]], [[1, 0, -23]]])
Z = np.exp(1j * np.array([0.01, 0.3, 2.0]))


def response(model):
    return control.ss(model.A, model.B, model.C, 0, True)(Z)


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (LAG, 0.1),
        (control.ss(LAG), 0.1),
        (HELD, None),
        (control.ss(HELD), 0.1),
        (scipy.signal.lti([1, 3], [1, 3, 2]), 0.1),
        (scipy.signal.lti([-3], [-1, -2], 1), 0.1),
        (scipy.signal.lti([1, 3], [1, 3, 2]).to_ss(), 0.1),
        (scipy.signal.dlti(HELD.num[0][0], HELD.den[0][0], dt=0.1), None),
        (scipy.signal.dlti(HELD.num[0][0], HELD.den[0][0]).to_zpk(), 0.1),
    ],
)
def test_every_kind_of_system_gives_the_same_model(system, dt):
    model = as_model(system, dt)
    np.testing.assert_allclose(response(model), HELD(Z))
    assert (model.dt, model.y_names, model.u_names) == (0.1, ("y1",), ("u1",))
    assert np.abs(np.linalg.eigvals(model.A - model.L @ model.C)).max() < 0.9


def test_poles_at_zero_become_a_delay():
    model = as_model(scipy.signal.dlti([0.5, 0.2], [1, -0.9, *[0] * 40], dt=1), None)
    assert model.delays == (39,)
    np.testing.assert_allclose(response(model), (0.5 * Z + 0.2) / (Z - 0.9) / Z**40)


@pytest.mark.parametrize(
    ("system", "order"), [(CART, 4), (control.tf([[[1], [2]]], [[[1, 0], [1, 1, 0]]]), 2)]
)
def test_a_pole_that_entries_share_counts_once(system, order):
    model = as_model(system, 0.02)
    assert len(model.A) == order
    for i, j in np.ndindex(system.shape):
        np.testing.assert_allclose(response(model)[i, j], control.c2d(system[i, j], 0.02)(Z), 1e-5)
    controller = torchlqr.design(system, dt=0.02, max_error=0.3, max_effort=3, track="y1")
    assert torchlqr.check(controller, system).level == "trusted"
    assert np.abs(controller.F).max() < 100


@pytest.mark.parametrize(
    ("system", "dt", "message"),
    [
        (LAG, None, "continuous. Give"),
        (LAG, -1, "positive number"),
        (HELD, 0.2, "own sample time is 0.1"),
        (s / (s + 1), 0.1, "D is not zero"),
        (control.ss(-1, 1, 1, 1), 0.1, "D is not zero"),
        (control.ss(np.nan, 1, 1, 0), 0.1, "real and finite"),
        (1 / (s - 1), 1e4, "Shorten dt"),
        (control.frd(LAG, [1, 2]), 0.1, "frequency response is no model"),
        (control.ss(np.diag([1, -1]), [[1], [1]], [[0, 1]], 0), 0.1, "cannot be seen"),
        ("motor", 0.1, "A str is no model"),
    ],
)
def test_what_is_no_usable_system_is_refused_with_the_reason(system, dt, message):
    with pytest.raises(InputError, match=message):
        as_model(system, dt)


@pytest.mark.parametrize("gain", [1e-6, 1, 1e6])
def test_the_input_that_holds_a_given_output_is_exact_in_any_units(gain):
    lag = gain / (s + 1) / (s + 2)
    assert torchlqr.design(lag, dt=0.1, Q=1, R=1, y0=50).u0 == pytest.approx(100 / gain, rel=1e-8)
    assert torchlqr.design(lag, dt=0.1, Q=1, R=1, u0=50).y0 == pytest.approx(25 * gain, rel=1e-8)
