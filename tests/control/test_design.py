from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg

import torchlqr
from benchmarks.linear_rigs import MEASURED, WHOLE
from tests.helpers import learn_rig, plant, rig_log, run_rig
from torchlqr.control.design import design_for, lqg
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model


def exact(rig, track=(), **given):
    """The rig's Kalman form by python-control, and its goal."""
    V = np.diag(rig.noise**2)
    L, P, _ = control.dlqe(rig.A, np.eye(len(rig.A)), rig.C, rig.G @ rig.G.T, V)
    p, m = len(rig.C), len(rig.R)
    model = Model(rig.A, rig.B, rig.C, L, rig.C @ P @ rig.C.T + V, np.zeros(p), np.zeros(m))
    names = [f"y{i + 1}" for i in range(p)], ["u"] * m
    return model, Goal.of(given, *names, scipy.linalg.block_diag(rig.Q, rig.R), track)


@pytest.mark.parametrize("name", ["crane", "column", "three rooms"])
def test_lqg_of_the_true_model_is_the_optimal_controller(name):
    rig = MEASURED[name]
    model, goal = exact(rig)
    linear = lqg(model, goal).linear()
    assert rig.gap(linear) == pytest.approx(0, abs=1e-6)
    sensors = rig.Q.diagonal() @ rig.noise**2
    assert Loop(model, linear).cost(goal.W) == pytest.approx(rig.cost(linear) + sensors)


@pytest.mark.parametrize(
    ("name", "track"),
    [("crane", [0]), ("oven", [0]), ("column", [0, 1]), ("three rooms", [1]), ("magnet", [0])],
)
def test_a_reference_is_held_against_a_load_on_a_plant_that_differs(name, track):
    rig = MEASURED[name]
    model, goal = exact(rig, track)
    controller, reference = design_for(model, goal).controller, 30 * rig.noise[track]
    other = replace(rig, B=1.1 * rig.B)
    end = run_rig(other, controller, 3000, reference, load=rig.drive)[-1]
    np.testing.assert_allclose(end[track], reference, rtol=1e-6)


def test_saturation_winds_nothing_up():
    rig = MEASURED["oven"]
    model, goal = exact(rig, [0], u_min=-10, u_max=10)
    controller = design_for(model, goal).controller
    x, y = np.zeros(len(rig.A)), []
    for t in range(2300):  # 100 is out of reach
        u = controller.step(rig.C @ x, [100.0 if t < 2000 else 5.0])
        assert abs(u) <= 10
        assert t != 2000 or u < 2.5  # at once less than holds 5
        x = rig.A @ x + rig.B @ u
        y.append((rig.C @ x).item())
    assert min(y[2000:]) > 4.5
    assert y[2100] == pytest.approx(5, abs=0.05)


def test_a_gain_on_the_state_tracks_too():
    rig = WHOLE["ball on beam"]
    known = torchlqr.Plant(rig.A, rig.B, rig.Q, rig.R, D0=rig.G @ rig.G.T)
    result = torchlqr.learn(known, samples=3000, track="x1")
    assert run_rig(rig, result.controller, 1500, [0.3], 0.1)[-1, 0] == pytest.approx(0.3)
    np.testing.assert_allclose(result.K, known.optimum[0], rtol=0.1)


def test_what_cannot_be_tracked_is_refused_with_the_reason():
    rig = MEASURED["crane"]
    y, u = rig_log(rig)
    with pytest.raises(ValueError, match="cannot follow y2: no constant input holds it"):
        learn_rig(rig, y, u, track="y2")
    with pytest.raises(ValueError, match="each needs an input of its own"):
        learn_rig(rig, y, u, track="y")
    with pytest.raises(ValueError, match="algo=lspi fits none"):
        torchlqr.learn(plant(), "lspi", track="x1")
    with pytest.raises(ValueError, match="needs the whole state"):
        learn_rig(rig, y, u, algo="lspi")
