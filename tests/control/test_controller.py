import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest

import torchlqr
from benchmarks.chips import bump
from tests.controllers import MOTOR, STORED, stored, tracking
from tests.helpers import plant
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.errors import InputError

TRACKERS = ["stored motor", "oven", "column"]


def test_steps_follow_the_linear_form_in_python_control():
    _, c = tracking("column", y0=np.array([5.0, -1]), u0=np.array([2.0, 3]))
    y = np.random.default_rng(0).normal(size=(50, 2))
    expected = control.forced_response(c.to_control(), U=y.T).outputs.T + c.u0
    for _ in range(2):
        np.testing.assert_allclose([c.step(row + c.y0) for row in y], expected, atol=1e-9)
        c.reset()


@pytest.mark.parametrize("name", ["motor", "crane", "gain"])
def test_a_controller_of_format_1_steps_as_the_release_did(name):
    c, rows = stored(name), np.loadtxt(STORED / f"{name}.csv", delimiter=",", skiprows=1)
    y, reference, u = np.split(rows, np.cumsum([len(c.y0), len(c.track)]), axis=1)
    np.testing.assert_allclose([*map(c.step, y, reference)], u, rtol=1e-12, atol=1e-12)
    content = json.loads((STORED / f"{name}.json").read_text())
    assert all(
        c.record()[key] == content[key] for key in content.keys() - {"format", "law", "verdict"}
    )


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


@pytest.mark.parametrize("name", TRACKERS)
def test_neither_a_start_under_load_nor_lost_samples_move_the_plant(name):
    rig, c = tracking(name)
    assert bump(rig, c, knows_start=False) > 10
    assert bump(rig, c) < 1e-3
    assert bump(rig, c, lost=30) < 1e-3


@pytest.mark.parametrize("name", ["motor", "crane"])
def test_reset_gives_the_state_that_a_long_time_by_hand_gives(name):
    by_hand, at_once = stored(name), stored(name)
    y, u = by_hand.y0 + 0.3, by_hand.u0 - 0.7
    y_turned = y + 3 * by_hand.periods
    for _ in range(1000):
        by_hand.step(y)
        by_hand.applied(u + 1)
        by_hand.applied(u)
        by_hand.applied(np.nan)
    at_once.reset(y_turned, u)
    np.testing.assert_allclose(at_once.state, by_hand.state, atol=1e-9)
    np.testing.assert_allclose(at_once.step(y), by_hand.step(y), atol=1e-7)


def test_a_controller_may_start_at_its_first_measurement():
    stored("crane", starts_at_y=True).save("c.json")
    c, told = Controller.load("c.json"), stored("crane")
    told.reset([2, 0.1])
    for y in [2, 0.1], [2.1, 0.2]:
        assert c.step(y) == told.step(y)
    c.reset([3, 0])
    told.reset([3, 0])
    assert c.step([2, 0.1]) == told.step([2, 0.1])


def test_reset_serves_an_integrator_that_is_no_observer():
    one, zero = np.ones((1, 1)), np.zeros((1, 1))
    c = replace(stored("motor"), A=one, B=zero, C=zero, L=one, K=one, D=one, F=one)
    c.reset(2.0, 1.0)
    assert c.state == 0


def test_the_observer_sees_the_input_within_its_rate_limit():
    limited, told = stored("motor", u_step=np.array([0.5])), stored("motor")
    limited.reset(0.0, 2.0)
    told.reset(0.0, 2.0)
    inputs = [2.0]
    for reference in [1.0] * 12 + [-9.0] * 30:
        inputs += [*limited.step(0.0, reference)]
        told.step(0.0, reference)
        told.applied(inputs[-1])
    assert inputs[:3] == [2.0, 2.5, 3.0]
    assert (np.diff(inputs).min(), max(inputs), min(inputs)) == pytest.approx((-0.5, 6, -6))
    np.testing.assert_allclose(limited.state, told.state, atol=1e-9)


def test_the_limits_win_over_the_rate_limit():
    c = stored("motor", u_step=np.array([0.5]))
    c.reset(0.0, 20.0)
    assert c.step(0.0) == 6


@pytest.mark.parametrize(("start", "reference", "end"), [(3.1, -3.1, 3.1832), (-3.1, 3.1, -3.1832)])
def test_a_reference_for_an_angle_goes_the_short_way_round(start, reference, end):
    c, x = stored("motor", periods=np.array([2 * np.pi])), np.array([start, 0, 0, 0])
    c.reset(start, 0.0)
    for _ in range(300):
        u = c.step(np.angle(np.exp(1j * x[0])), reference)
        x = MOTOR.A @ x + MOTOR.B @ u
        assert abs(x[0] - start) < 0.15
    assert x[0] == pytest.approx(end, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_nothing_leaves_the_state_or_the_input_not_finite():
    free = {"u_min": np.array([-np.inf]), "u_max": np.array([np.inf])}
    c = stored("motor", A=1e9 * stored("motor").A, **free)
    bad = np.array([np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, 9e29, 1.0])
    for y, reference, u in np.random.default_rng(0).choice(bad, (200, 3)):
        assert np.abs([*c.step(y, reference), *c.state]).max() < 1e30
        c.applied(u)
        assert np.abs([*c.u_last, *c.state]).max() < 1e30
    for y, u in np.random.default_rng(0).choice(bad, (30, 2)):
        c.reset(y, u)
        assert np.abs([*c.u_last, *c.state]).max() < 1e30


def test_saving_and_loading_keep_the_law_and_the_verdict(caplog):
    c = Controller.load(STORED / "crane.json")
    c.u_step[:] = 0.25
    c.save(".")
    again = Controller.load(".")
    assert again.record() == c.record()
    assert again.record()["u_step"] == [0.25]
    assert again.verdict == json.loads((STORED / "crane.json").read_text())["verdict"]
    assert "Verdict: trusted" in again.to_c()
    assert not caplog.text


def test_a_changed_copy_says_that_it_was_never_checked(caplog):
    c = Controller.load(STORED / "gain.json")
    changed = replace(c, D=2 * c.D)
    changed.save("changed.json")
    assert Controller.load("changed.json").verdict["level"] == "doubtful"
    assert "never checked" in caplog.text
    assert "never checked" in changed.to_c()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"D": [[1]]}, "D must hold 1 by 2 finite numbers"),
        ({"C": np.ones((5, 2)).tolist()}, "C must hold 2 by 5"),
        ({"y0": [None, None]}, "y0 must hold 2 finite"),
        ({"y_names": "ab"}, "y_names must be a list"),
        ({"track": [9], "F": [[1]]}, "track must count"),
        ({"u_min": [2], "u_max": [1]}, "u_min must lie below"),
        ({"u_min": [float("nan")]}, "u_min must lie below"),
        ({"u_step": [0]}, "u_step must be positive"),
        ({"periods": [0, -1]}, "periods cannot be negative"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": 10**400}, "dt must hold"),
        ({"verdict": None}, "of the wrong kind"),
        ({"verdict": {"level": "fine", "reasons": []}}, "level must be one of"),
        ({"verdict": {}}, "it has no 'level'"),
        ({"format": 2}, "it has no 'u_step'"),
        ({"format": 9}, "newer torchlqr"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_with_the_cause(change, cause):
    Path("c.json").write_text(json.dumps(json.loads((STORED / "crane.json").read_text()) | change))
    with pytest.raises(InputError, match=cause):
        Controller.load("c.json")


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
