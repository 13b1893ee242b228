from dataclasses import replace

import control
import numpy as np
import pytest

from torchlqr.control.model import Model

s = control.tf("s")


def model_of(system, delay=0, **more):
    A, B, C, _ = control.ssdata(control.ss(system).sample(0.1))
    # One more state, that only noise drives.
    A, B, C = np.pad(A, (0, 1)), np.pad(B, ((0, 1), (0, 0))), np.append(C, 1.0)[None]
    A[-1, -1] = 0.97
    model = Model(A, B, C, np.ones_like(B), np.eye(1), np.zeros(1), np.zeros(1), dt=0.1, **more)
    return model.delayed((delay,))


def test_a_model_prints_its_plant_in_the_users_names_and_seconds():
    plant = 2.5 / (4 * s + 1) / (s**2 / 9 + 0.2 * s / 3 + 1)
    model = model_of(plant, 3, y_names=("level",), u_names=("valve",))
    assert str(
        replace(model, E=-2 * model.undelayed().B[[0, 1, 2, 3, 3, 3, 3]], d_names=("rain",))
    ) == (
        "Model of order 3 with noise of order 1, a delay of 3 samples, sampled every 0.1 s\n"
        "  valve -> level: gain 2.5, dead time 0.3 s\n"
        "  rain -> level: gain -5\n"
        "  time constants: 4 s\n"
        "  resonances: 3 rad/s with damping 0.1"
    )


def test_integrators_and_unstable_modes_are_named():
    text = str(model_of(6 / s / (0.5 * s - 1)))
    assert "gain -6 per s (integrating)" in text and "growing e-fold in: 0.5 s" in text


def test_python_control_gets_the_same_transfer_function():
    plant = (1 - s) / (2 * s + 1) ** 2
    model, z = model_of(plant, 2), np.exp([0.1j, 1j])
    expected = plant.sample(0.1)(z) / z**2
    assert model.to_control().dt == 0.1
    assert model.to_control()(z) == pytest.approx(expected)
    assert model.transfer(z)[:, 0, 0] == pytest.approx(expected)
