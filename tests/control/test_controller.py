import subprocess
import sys

import control
import numpy as np
import pytest

import torchlqr
from benchmarks.linear_rigs import MEASURED
from tests.helpers import environment, learn_rig, plant, rig_log
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal


def test_steps_follow_the_linear_form_in_python_control():
    rig = MEASURED["column"]
    y, u = rig_log(rig, 1000)
    c = learn_rig(rig, y + 5, u + 2, track="y1").controller
    expected = control.forced_response(c.to_control(), U=(y[:50] + 5 - c.y0).T).outputs.T + c.u0
    for _ in range(2):
        np.testing.assert_allclose([c.step(row + 5) for row in y[:50]], expected, atol=1e-10)
        c.reset()


def test_a_plain_gain_wraps_angles_clips_and_passes_over_a_lost_measurement():
    given = {"y0": [0.1, 1], "u0": 2, "u_min": None, "u_max": [3]}
    goal = Goal.of(given, ["a", "b"], ["u"], None, [], periods=np.array([360.0, 0]))
    c = Controller.of_gain(np.array([[1.0, 10]]), goal)
    assert c.step([359.6, 1]) == pytest.approx(2.5)
    assert c.step([0.1, 0]) == 3
    assert c.step([np.nan, 2]) == pytest.approx(-8)
    with pytest.raises(ValueError, match="one number for each of a, b"):
        c.step([1, 2, 3])
    with pytest.raises(ValueError, match="follows no reference"):
        c.step([1, 2], [1])


def test_loading_imports_no_torch():
    K = torchlqr.learn(plant(), samples=2000, output="r").K
    code = "import sys, torchlqr; print(torchlqr.Controller.load('r').step([1, 0, 0, 0])[0])\n"
    code += "assert not {'torch', 'numba', 'hydra'} & {*sys.modules}"
    assert (
        float(subprocess.check_output([sys.executable, "-c", code], env=environment())) == -K[0, 0]
    )


def test_brysons_rule_gives_the_weights():
    known = plant()
    by_rule = torchlqr.learn(known, samples=500, max_error=[2, 0.5, 1, None], max_effort=0.1)
    by_hand = torchlqr.learn(known, samples=500, Q=[0.25, 4, 1, 0], R=100)
    np.testing.assert_allclose(by_rule.K, by_hand.K)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Q": 1, "max_error": 1}, "stands in for plant.Q"),
        ({"max_effort": 0}, "positive numbers"),
        ({"u_min": 1, "u_max": -1}, "must lie below"),
        ({"u_min": 1}, "leave out 0"),
        ({"u_max": [1, 2]}, "one for each of u1, u2, u3"),
        ({"u_max": "many"}, "not a number"),
        ({"u0": 2, "u_max": 1}, "must lie between"),
        ({"y0": 1}, "Give plant.u0 too"),
        ({"track": "x9"}, "no column x9"),
    ],
)
def test_a_bad_goal_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        torchlqr.learn(plant(), samples=500, **keys)
