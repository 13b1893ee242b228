from dataclasses import replace

import control
import numpy as np
import pytest

from tests.designs import TOLERANCES, designed, s, sampled
from torchlqr.control.responses import load_figures, load_response, step_figures, step_response

MODEL = replace(sampled(1 / (s + 1) ** 3, 0.05, delay=4), scale=np.array([2.0, 3.0]))


@pytest.fixture(scope="module")
def controller():
    return designed(MODEL, **TOLERANCES).controller


def test_the_figures_of_a_step_are_those_of_python_control(controller):
    c, time = controller, 0.05 * np.arange(600)
    loop = control.ss(c.A - c.B @ c.K, c.B @ c.F, c.C, 0, 0.05)  # the observer is exact
    expected = control.step_info(control.step_response(loop, time).outputs, time, yfinal=1.0)
    response = step_response(MODEL, c)
    (found,) = step_figures(response, c)
    assert response.goal == [2]
    assert found.rise == pytest.approx(expected["RiseTime"])
    assert found.settling == pytest.approx(expected["SettlingTime"])
    assert 100 * found.overshoot == pytest.approx(expected["Overshoot"])


def test_the_figures_of_a_load(controller):
    response, load = load_response(MODEL, controller)
    plant = control.ss(MODEL.A, MODEL.B, MODEL.C, 0, 0.05)
    loop = control.feedback(plant, controller.to_control(), sign=1)
    y = np.abs(load * control.step_response(loop, 0.05 * np.arange(900)).outputs)
    (found,) = load_figures(response, controller)
    assert found.peak == pytest.approx(y.max())
    assert found.recovery == pytest.approx(0.05 * (np.flatnonzero(y > 0.02 * y.max())[-1] + 1))


def test_a_step_stays_within_reach_and_another_controller_can_get_the_same(controller):
    limits = {"u_min": np.array([-0.5]), "u_max": np.array([0.1]), "u_step": np.array([0.01])}
    limited = replace(controller, **limits)
    response = step_response(MODEL, limited)
    assert response.goal == [-0.2]
    assert np.abs(np.diff(response.z[:, 1])).max() == pytest.approx(0.01)
    assert step_response(MODEL, controller, like=limited).goal == [-0.2]


def test_measured_disturbances_stay_where_they_are():
    model = replace(MODEL, E=0.1 * np.eye(len(MODEL.A), 1), d0=np.array([5.0]))
    controller = designed(model, **TOLERANCES).controller
    response = step_response(model, controller)
    np.testing.assert_allclose(response.z[-1], [2, 2], rtol=0.02)
