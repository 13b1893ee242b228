"""Each diagnosis on a log with its fault, and on the logs most easily taken for one."""

import numpy as np
import pytest
import scipy.signal

import torchlqr
from benchmarks.blemishes import BLEMISHES
from benchmarks.linear_rigs import MEASURED, WHOLE
from torchlqr.checks.logs import diagnoses, drives
from torchlqr.checks.logs.witness import Autoregression
from torchlqr.identification.autoregression import Signals

ROWS = 3000


def regression_of(y, u, is_state=False):
    first = np.arange(len(y)) == 0
    return Autoregression(Signals.of(np.c_[y], np.c_[u], first), is_state)


def blemished(rig, name):
    _, y, u, *spare = BLEMISHES[name](rig, np.random.default_rng(7))
    return regression_of(y[:ROWS], u[:ROWS], not rig.noise.any()), *(w[:ROWS] for w in spare)


def under_pi(set_point):
    """A lag with a delay and a wandering load, as a logger rounds it."""
    random, y, u = np.random.default_rng(1), np.zeros(ROWS), np.zeros(ROWS + 5)
    load = scipy.signal.lfilter([0.1], [1, -0.99], random.standard_normal(ROWS))
    x = integral = 0.0
    for t in range(ROWS):
        y[t] = x + 0.05 * random.standard_normal()
        integral += 0.04 * (set_point[t] - y[t])
        u[t] = 1.5 * (set_point[t] - y[t]) + integral
        x += 0.025 * (2 * (u[t - 5] + load[t]) - x)
    return regression_of(y.round(2), u[:ROWS].round(1))


def test_pure_feedback_is_not_called_a_shifted_row():
    regression = under_pi(np.zeros(ROWS))
    assert "no test signal" in diagnoses.pure_feedback(regression, ["u"], static=False)
    assert diagnoses.input_is_late(regression, 1, is_state=False) is None


@pytest.mark.parametrize(
    "set_point",
    [
        5.0 * (np.arange(ROWS) >= 2),
        3.0 * (np.arange(ROWS) > 700),
        np.sin(np.arange(ROWS) ** 1.3 / 300),
    ],
    ids=["step in the first rows", "step", "sweep"],
)
def test_a_moving_set_point_is_a_test_signal(set_point):
    regression = under_pi(set_point)
    assert diagnoses.pure_feedback(regression, ["u"], static=False) is None
    assert diagnoses.input_is_late(regression, 1, is_state=False) is None


@pytest.mark.parametrize("name", ["none", "150 rows", "twelve sines", "long steps"])
@pytest.mark.parametrize("rig", ["belt drive", "converter"])
def test_a_test_signal_is_not_called_feedback_or_a_fault(rig, name):
    (regression,) = blemished(WHOLE[rig], name)
    assert diagnoses.pure_feedback(regression, ["u"], static=False) is None
    assert diagnoses.one_sine(regression.signals, ["u"]) is None
    assert diagnoses.thinned(regression, 1) is None
    assert diagnoses.hidden_state(regression) is None


def test_a_curved_plant_is_not_said_to_change_or_saturate():
    """A pendulum with a quadratic thrust, on stairs that lead from large inputs to small ones."""
    u = np.repeat([1.3, 1.0, 1.4, 1.1, 1.2, 0.8, 0.9, 0.6, 0.7, 0.5], 200)
    y, angle, speed = np.zeros(len(u)), 0.5, 0.0
    for t in range(len(u)):
        y[t] = angle
        speed += 0.02 * (3 * u[t] ** 2 - 10 * np.sin(angle) - speed)
        angle += 0.02 * speed
    y += 1e-4 * np.random.default_rng(0).standard_normal(len(y))
    assert drives.effective_inputs(regression_of(y, u), ["u"])[1] == []
    (regression,) = blemished(WHOLE["converter"], "curved actuator")
    assert drives.effective_inputs(regression, ["u"])[1] == []


@pytest.mark.parametrize("rig", [MEASURED["oven"], WHOLE["crane"]], ids=["late", "closed loop"])
def test_only_a_column_that_misleads_the_fit_is_named(rig):
    regression, w = blemished(rig, "disturbance left out")
    harmless = {"count": np.arange(ROWS), "constant": np.ones(ROWS), "noise": w[::-1]}
    reason = diagnoses.left_out(regression, 1, harmless | {"outdoor air": w})
    assert """ 'plant.disturbances="outdoor air"' """ in reason
    for name in "test signal as a spare column", "second sensor as a spare column":
        regression, w = blemished(rig, name)
        assert diagnoses.left_out(regression, 1, {"w": w}) is None


def test_a_disturbance_that_keeps_the_inputs_hours_is_named():
    random, day = np.random.default_rng(0), 2 * np.pi * np.arange(ROWS) / 200
    sun = np.sin(day) + scipy.signal.lfilter([0.05], [1, -0.95], random.standard_normal(ROWS))
    heating = 1.0 * (np.sin(day) < 0)
    y = scipy.signal.lfilter([0, 0.1], [1, -0.9], heating + sun) + 0.005 * random.normal(size=ROWS)
    assert "sun" in diagnoses.left_out(regression_of(y, heating), 1, {"sun": sun})


def test_an_input_without_effect_is_named():
    y, u = np.random.default_rng(0).standard_normal((2, 400, 2))
    y = scipy.signal.lfilter([0, 1], [1, -0.8], u[:, 0] + 0.3 * y[:, 0])
    model = torchlqr.identify({"y": y, "u": u}, states="y")
    assert "what u2 does" in diagnoses.unseen_input(regression_of(y, u), model, ["u1", "u2"])
    assert diagnoses.unseen_input(regression_of(y, u), model, ["u1"]) is None
