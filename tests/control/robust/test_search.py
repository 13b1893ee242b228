from dataclasses import replace

import control
import numpy as np
import pytest

from tests.designs import TOLERANCES, designed, input_sensitivity, run, s, sampled, true_peak
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.robust.candidates import Candidates
from torchlqr.control.robust.scaled import Scaled
from torchlqr.control.robust.search import Tuner


def load_error(model, controller, steps=600):
    return np.abs(run(model, controller, steps, load=1.0)[0]).sum()


@pytest.mark.parametrize(
    ("system", "delay"),
    [(1 / (s + 1) ** 4, 0), (1 / s / (s + 1), 5), ((1 - s) / (s + 1) ** 3, 0), (1 / (s - 0.5), 1)],
)
def test_the_bound_is_kept_and_used_and_a_reference_is_followed_calmly(system, delay):
    model, errors = sampled(system, 0.1, delay), []
    for bound in 1.4, 1.8:
        controller = designed(model, max_sensitivity=bound, **TOLERANCES).controller
        assert 0.97 * bound < true_peak(model, controller) <= bound
        errors.append(load_error(model, controller))
        y, u = run(model, controller, 300, [0.1])
        assert y.max() < 0.112
        assert y[-1] == pytest.approx(0.1, rel=1e-3)
        assert np.abs(u).max() < 6  # tolerable efforts, for one tolerable error
    assert errors[1] < errors[0]


def test_a_load_is_taken_up_faster_than_by_the_simc_rule():
    """Skogestad's PI for exp(-s) / (20s + 1) has a peak of 1.6, and a summed error of Ti / K."""
    model = sampled(1 / (20 * s + 1), 0.1, delay=10)
    controller = designed(model, max_error=0.05, max_effort=1).controller
    assert 0.1 * load_error(model, controller, 1500) < 0.7 * 8 / 10


def test_sensor_noise_moves_the_input_by_a_tenth_of_its_effort():
    model = sampled(1 / (s + 1) ** 2, 0.02, noise=0.02)
    found = designed(model, max_error=0.1, max_effort=3, max_sensitivity=2.5)
    assert run(model, found.controller, 3000, noise=0.02)[1].std() == pytest.approx(0.28, rel=0.08)
    assert "limited by sensor noise" in found.remarks[0]


@pytest.mark.parametrize(("track", "share"), [((0,), 0.1), ((), 0.3)])
def test_a_noise_free_model_does_not_amplify_real_noise(track, share):
    model = sampled(1 / (s + 1) ** 3, 0.01, noise=1e-9).disturbed(np.ones(1))
    controller = designed(model, track, max_error=0.01, max_effort=1).controller
    assert run(model, controller, 1500, noise=1e-4)[1].std() < 1.1 * share


def test_the_bound_nearly_holds_on_every_plausible_model():
    model = sampled(1 / (s + 1), 0.1, delay=5)
    others = sampled(1.3 / (s + 1), 0.1, delay=7), sampled(1 / (s + 1) / (0.3 * s + 1), 0.1, 4)
    alone = designed(model, **TOLERANCES).controller
    found = designed(replace(model, plausible=others), **TOLERANCES)
    assert true_peak(others[0], alone) > 2.2
    assert 1.8 < max(true_peak(each, found.controller) for each in others) < 1.92
    assert "the other models that the log allows" in found.remarks[0]


def test_the_search_tells_on_which_plausible_models_a_loop_is_unstable():
    """A low peak does not: the wrong sign has one."""
    systems = -1 / (s + 0.1), 1 / (s - 0.1), 1 / s, 1.2 / (s + 0.1), 1 / (s - 60)
    others = tuple(sampled(each, 0.05, delay=1) for each in systems)
    model = replace(sampled(1 / (s + 0.1), 0.05, delay=1), plausible=others)
    goal = Goal.of({}, ["y"], ["u"], np.diag([100.0, 1]), [0])
    tuner = Tuner(Candidates(Scaled(model, goal)))
    best = tuner.search()
    peaks = [true_peak(each, tuner.candidates.controller(*best.matrices)) for each in others]
    np.testing.assert_allclose(best.others, peaks, rtol=0.01)
    assert np.isinf(peaks).tolist() == [True, False, False, False, True]


def test_where_no_loop_keeps_the_bound_the_peak_is_near_the_least_possible():
    """With a pole p and a zero z on the right, no peak is below |z + p| / |z - p|."""
    model = sampled((s - 4) / (s - 1) / (s + 2), 0.02)
    found = designed(model, max_error=0.1, max_effort=10)
    peak = true_peak(model, found.controller)
    assert 5 / 3 < peak < 1.4 * 5 / 3
    assert f"lowest peak found, {peak:.3g}" in found.warnings[0]


def test_a_controller_that_is_stable_by_itself_is_preferred():
    model = sampled(1 / (s + 1), 0.1, delay=10)
    controller = designed(model, max_sensitivity=3, **TOLERANCES).controller
    poles = np.linalg.eigvals(controller.linear()[0])
    assert np.abs(poles).max() == pytest.approx(1)


def test_several_inputs_with_their_own_delays_and_units():
    system = control.tf(
        [[[1.3], [-0.9]], [[0.7], [-1.2]]], [[[17, 1], [21, 1]], [[11, 1], [14, 1]]]
    )
    model, errors = sampled(system, 1, delay=[1, 4], noise=0.003), []
    for units in np.ones(2), np.array([1e3, 1e-2]):
        other = replace(model, B=model.B / units)
        controller = designed(other, [0, 1], max_error=0.1, max_effort=units).controller
        assert 1.55 < Loop(other, controller.linear()).peak <= 1.6
        S = input_sensitivity(other, controller)(np.exp(1j * np.geomspace(1e-3, 3, 100)))
        assert np.abs(S.diagonal()).max() <= 1.6
        y, _ = run(other, controller, 400, [0.2, -0.1], load=units)
        np.testing.assert_allclose(y[-1], [0.2, -0.1], atol=1e-4)
        errors.append(np.abs(y - y[-1]).sum())
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


def test_a_peak_between_the_frequencies_of_the_search_is_found(monkeypatch):
    monkeypatch.setattr("torchlqr.control.robust.scaled.PER_DECADE", 5)
    model = sampled(1 / (s + 1) ** 3, 0.005)
    assert true_peak(model, designed(model, **TOLERANCES).controller) <= 1.6
