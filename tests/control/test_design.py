import re
from dataclasses import replace

import control
import numpy as np
import pytest

import torchlqr
from benchmarks.linear_rigs import MEASURED, WHOLE
from tests.designs import TOLERANCES, designed, exact, run, s, sampled, true_peak
from tests.helpers import learn_rig, plant, rig_log, run_rig
from torchlqr.control.design import design_for, lqg
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model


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
        assert t != 2000 or u == -10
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


def test_weights_alone_give_the_textbook_optimum_whatever_its_peak():
    rig = MEASURED["belt drive"]
    model, goal = exact(rig)
    controller = design_for(model, goal).controller
    assert rig.gap(controller.linear()) == pytest.approx(0, abs=1e-6)
    assert true_peak(model, controller) > 3


def test_a_bound_costs_more_the_tighter_it_is_and_says_how_much():
    rig, gaps = MEASURED["belt drive"], []
    for bound in 20, 2, 1.4:
        model, goal = exact(rig, max_sensitivity=bound)
        found = design_for(model, goal)
        gaps.append(rig.gap(found.controller.linear()))
        if bound < 20:
            assert true_peak(model, found.controller) == pytest.approx(0.99 * bound, rel=0.01)
            told = float(re.search(r"costs (\d+)% more", " ".join(found.remarks))[1])
            assert told == pytest.approx(100 * gaps[-1], rel=0.05)
    assert gaps[0] < 1e-6 < gaps[1] < gaps[2]


def test_a_plain_gain_stays_one_under_a_bound():
    rig = WHOLE["belt drive"]
    model = Model.of_state(rig.A, rig.B, rig.G @ rig.G.T)
    controller = designed(model, (), Q=rig.Q, R=rig.R, max_sensitivity=1.1).controller
    assert not len(controller.A)
    assert 1.08 < true_peak(model, controller) <= 1.1


def test_no_weight_on_the_outputs_asks_for_no_feedback():
    model = sampled(1 / (s + 1), 0.05)
    for bound in None, 1.5:
        controller = designed(model, (), Q=0, R=1, max_sensitivity=bound).controller
        assert not np.abs(controller.D).max() > 1e-9
    controller = designed(model, Q=0, R=1).controller
    assert run(model, controller, 300, [1.0], 0.5)[0][-1] == pytest.approx(1)


def test_a_mode_out_of_reach_is_a_failure():
    model = sampled(control.ss(np.diag([1.0, -1]), [[0], [1]], [[1, 1]], 0), 0.02)
    assert "No controller stabilises" in designed(model, **TOLERANCES).failure


def test_a_controller_that_must_be_unstable_by_itself_says_so():
    """A real pole between two zeros on the right rules out a stable one (parity interlacing)."""
    found = designed(sampled((s - 1) / (s - 2) / (s + 2), 0.02), **TOLERANCES)
    assert any("unstable by itself" in each for each in found.warnings)
    assert not designed(sampled(1 / (s + 1) ** 2, 0.05), **TOLERANCES).warnings


def test_without_weights_the_units_of_a_log_do_not_matter():
    model, gains = sampled(1 / (s + 1) ** 2, 0.1, noise=0.01), []
    for unit in 1, 1000:
        other = replace(model, B=model.B / unit, scale=np.array([1.0, unit]))
        found = designed(other)
        gains.append(found.controller.D.item() / unit)
        assert "took plant.max_error=[0.2]" in found.remarks[-1]
    assert gains[0] == pytest.approx(gains[1], rel=1e-3)


def test_a_noise_model_that_the_observer_does_not_use_costs_no_states():
    A, B, C, L = np.diag([0.9, 0.99]), np.eye(2, 1), np.ones((1, 2)), np.array([[0], [0.1]])
    model = Model(A, B, C, L, 1e-4 * np.eye(1), np.zeros(1), np.zeros(1)).delayed((3,))
    controller = designed(model, **TOLERANCES).controller
    assert len(controller.A) == 1 + 3 + 1
    assert np.count_nonzero(controller.A) == 6  # the pole, the queue, and the load's two


@pytest.mark.parametrize(
    ("is_state", "track"), [(False, [0]), (False, []), (True, []), (True, [0])]
)
def test_a_measured_disturbance_is_fed_forward(is_state, track):
    lag = Model.of_state(np.array([[0.95]]), np.array([[0.05]]), 1e-4 * np.eye(1))
    if not is_state:
        lag = replace(lag, L=0.1 * lag.L, is_state=False).delayed((1,))
    model = replace(lag, E=0.1 * np.eye(len(lag.A), 1), d0=np.array([7.0]), d_names=("wind",))
    controller = designed(model, track, **TOLERANCES).controller
    assert controller.y_names == ["y1", "wind"]

    def errors(wind, measured):
        x, y = np.zeros(len(model.A)), []
        controller.reset([0, 7], [0])
        for true, reading in zip(wind, measured, strict=True):
            y.append(x[0])
            x = model.A @ x + model.B @ controller.step([x[0], 7 + reading]) + model.E[:, 0] * true
        return np.array(y)

    wind = np.sin(np.arange(300) / 10)
    assert errors(wind, wind).std() < 0.3 * errors(wind, 0 * wind).std()
    steady = np.ones(300)
    held = errors(steady, steady)
    # Without a reference, the least of 100 y^2 + u^2 with y = u + 2.
    assert held[-1] == pytest.approx(0 if track else 2 / 101, abs=1e-6)
    np.testing.assert_allclose(errors(steady, np.where(np.arange(300) < 5, 1, np.nan)), held)
