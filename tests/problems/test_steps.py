import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.signal

from benchmarks.linear_rigs import MEASURED
from tests.helpers import environment, rig_log
from torchlqr import Controller, Log, Plant, check, design, identify, learn

WISHES = {"max_error": 1, "max_effort": 3, "track": "y", "u_min": -9, "u_max": 9}


def logged(seed=0, gain=1.0, rows=1000):
    y, u = rig_log(MEASURED["converter"], rows, seed)
    return {"time (s)": 0.01 * np.arange(rows), "y": gain * y[:, 0], "u": u[:, 0]}


@pytest.fixture(scope="module")
def controller():
    return design(identify(logged(), outputs="y"), **WISHES)


def test_the_three_calls_need_no_torch_and_give_what_learn_gives():
    np.savez("log.npz", **logged())
    program = f"""
import sys, torchlqr
log = torchlqr.Log("log.npz", outputs="y")
controller = torchlqr.design(torchlqr.identify(log), **{WISHES})
print(torchlqr.check(controller, log).level, "torch" in sys.modules)
controller.save("controller.json")
"""
    done = subprocess.run([sys.executable, "-c", program], env=environment(), capture_output=True)
    assert done.stdout.split() == [b"trusted", b"False"], done.stderr
    learned = learn("log.npz", outputs="y", **WISHES).controller
    for ours, theirs in zip(
        Controller.load("controller.json").linear(), learned.linear(), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_controller_is_judged_on_another_log(controller):
    verdict = check(controller, logged(seed=1))  # its columns go by the controller's names
    assert verdict.level == "trusted"
    assert 1 < verdict.margins["sensitivity"] < 2
    assert check(controller, logged(seed=1, gain=-1.0)).level == "rejected"  # a swapped wire
    assert check(controller, logged(seed=1, gain=30.0)).level == "rejected"


@pytest.mark.parametrize("system", [control.tf, scipy.signal.lti])
def test_a_transfer_function_gets_an_observer_that_tracks(system):
    c = design(system([2], [3, 4, 1]), dt=0.1, max_error=1, max_effort=5, track="y1")
    loop = control.sample_system(control.ss(control.tf([2], [3, 4, 1])), 0.1) * c.to_control()
    sensitivity = control.feedback(1, loop, sign=1)
    assert np.abs(sensitivity.poles()).max() < 1
    assert np.abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 999)))).max() < 1.61
    assert abs(sensitivity(1)) < 1e-6
    assert check(c, system([2], [3, 4, 1])).level == "trusted"
    assert check(c, system([-2], [3, 4, 1])).level == "rejected"


def test_a_gain_is_judged_on_another_plant():
    gain = learn(Plant(1.2, 1, discrete=True), samples=500).controller
    assert check(gain, Plant(1.3, 1, discrete=True)).level == "trusted"
    assert check(gain, Plant(1.2, 4, discrete=True)).level == "rejected"
    assert check(gain, Plant(1.2, 1, discrete=True), Q=1, R=100).level == "doubtful"


def test_a_disturbance_is_measured_after_the_outputs():
    random = np.random.default_rng(0)
    u, wind = random.normal(size=(2, 200)).repeat(4, 1)
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], u + 2 * wind) + 0.01 * random.normal(size=800)
    columns = {"y": y, "u": u, "wind": wind}
    c = learn(columns, outputs="y", disturbances="wind", **WISHES).controller
    assert c.y_names == ["y", "wind"]
    assert check(c, columns).level == "trusted"
    assert check(c, control.tf(0.2, [1, -0.8], True)).level == "trusted"  # it lacks the wind
    c.reset([0, 0], [0])
    assert c.step([0, 1], 0) < -1  # it acts before the output has moved


def test_several_logs_are_one_plant():
    result = learn([logged(0, rows=300), logged(1, rows=400)], outputs="y", **WISHES)
    assert result.summary["seeds"][0]["samples"] == 299 + 399


def test_a_slower_controller_is_checked_at_its_own_rate():
    c = design(identify(logged(), control_dt=0.03, outputs="y"), **WISHES)
    assert c.dt == pytest.approx(0.03)
    assert check(c, logged(seed=1)).level == "trusted"
    with pytest.raises(ValueError, match="no multiple of the log's"):
        check(c, logged() | {"time (s)": 0.02 * np.arange(1000)})


def test_a_second_sensor_is_not_taken_for_a_disturbance():
    system = control.ss([[0.9, 0.1], [0, 0.8]], [[0], [1]], np.eye(2), 0, 0.1)
    with pytest.raises(ValueError, match="1 measured signals"):
        check(design(system, Q=1, R=1, track="y1"), control.tf(0.1, [1, -1.7, 0.72], 0.1))


def test_bad_input_names_the_cause(controller):
    log = Log(logged(), outputs="y")
    two = logged() | {"z": logged(1)["y"]}
    mistakes = {
        "The nearest is 0.02": lambda: identify(log, control_dt=0.024),
        "Give it as plant.dt": lambda: identify(logged(), control_dt=2, outputs="y", time=False),
        "to Log": lambda: identify(log, outputs="y"),
        "Did you mean 'outputs'": lambda: identify(logged(), output="y"),
        "Did you mean 'track'": lambda: design(control.tf(1, [1, 1]), dt=0.1, trak="y1"),
        "above 1": lambda: design(control.tf(1, [1, 1]), dt=0.1, max_sensitivity=0.9),
        "Controller first": lambda: check(log, controller),
        "2 measured signals": lambda: check(controller, two, outputs=["y", "z"]),
        "the model's sample time is 0.5": lambda: check(controller, control.tf(1, [1, 0], 0.5)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
