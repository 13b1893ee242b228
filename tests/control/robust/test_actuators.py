import numpy as np
import pytest

from tests.designs import designed, run, s, sampled

MOTOR = 30 / s / (s + 6)


@pytest.mark.parametrize("track", [[0], []])
def test_a_slow_actuator_starts_no_limit_cycle(track):
    model = sampled(MOTOR, 0.01, delay=2)
    wishes = {"Q": 400, "R": 0.25, "u_min": -6, "u_max": 6, "max_sensitivity": None}
    controller = designed(model, track, u_rate=40, **wishes).controller
    for start in 3, 30:
        x, y = np.zeros(len(model.A)), []
        controller.reset([0], [0])
        for _ in range(900):
            y.append((model.C @ x).item() + start)
            x = model.A @ x + model.B @ controller.step([y[-1]])
        assert np.abs(y[-100:]).max() < 0.01


def test_a_gain_that_saturation_would_destabilise_is_not_chosen():
    """A high gain on a resonance and an integrator is only conditionally stable."""
    model = sampled(1 / s / (s**2 + 0.2 * s + 1), 0.1)
    wishes = {"max_error": 1e-4, "max_effort": 1, "max_sensitivity": 2}
    controller = designed(model, u_min=-1, u_max=1, **wishes).controller
    assert np.ptp(run(model, controller, 1000, [0.5])[0][-200:]) < 1e-5


def test_an_actuator_that_is_too_slow_for_an_unstable_plant_is_named():
    model = sampled(25 / (s**2 - 25), 0.01)
    found = designed(model, max_error=0.05, max_effort=1, u_min=-3, u_max=3, u_rate=5)
    assert any("plant.u_rate" in each for each in found.warnings)
