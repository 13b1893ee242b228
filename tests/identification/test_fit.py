from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from benchmarks.linear_rigs import MEASURED, WHOLE
from tests.helpers import rig_log
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal
from torchlqr.errors import InputError
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.fit import fit_outputs, fit_states
from torchlqr.identification.predictor import Predictor


def fit(y, u, length=None, **keys):
    return fit_outputs(y, u, np.arange(len(y)) % (length or len(y)) == 0, **keys)


def designed(model, Q, R):
    goal = Goal.of({}, ["y"] * len(Q), ["u"] * len(R), scipy.linalg.block_diag(Q, R), [])
    return lqg(model, goal).linear()


def gap(rig, model):
    return rig.gap(designed(model, rig.Q, rig.R))


@pytest.mark.parametrize("name", MEASURED)
def test_the_controller_of_the_fit_is_nearly_optimal(name):
    rig = MEASURED[name]
    assert gap(rig, fit(*rig_log(rig, 4000))) < 0.02


@pytest.mark.parametrize("name", WHOLE)
def test_exact_sensors_behind_a_lag_and_a_delay(name):
    rig = WHOLE[name].lagged(0.6).lagged(0.0)
    assert gap(rig, fit(*rig_log(rig))) < 0.02


def test_order_and_delay_are_found_or_given():
    y, u = rig_log(MEASURED["inverse response"], 3000)
    assert fit(y, u).structure() == "order 3, a delay of 3 samples"
    found = fit(y, u, order=5, delays=(1,))
    assert (found.delays, len(found.A)) == ((1,), 6)
    with pytest.raises(ValueError, match="at most half a stretch"):
        fit(y, u, delays=(2000,))


def test_units_and_the_operating_point_do_not_matter():
    rig = MEASURED["column"]
    y, u = rig_log(rig)
    a, b = np.array([1e5, 1e-4]), np.array([1e-6, 1e3])
    plain, scaled = fit(y, u), fit(a * (y + 7), b * (u - 3))
    A, B, C, D = designed(scaled, rig.Q / np.outer(a, a), rig.R / np.outer(b, b))
    back = A, B * a, C / b[:, None], D * a / b[:, None]
    assert rig.gap(back) == pytest.approx(gap(rig, plain), abs=1e-5)
    steady = rig.C @ np.linalg.solve(np.eye(len(rig.A)) - rig.A, rig.B)
    np.testing.assert_allclose(scaled.y0 / a - 7, steady @ (scaled.u0 / b + 3), atol=0.05)


def test_many_short_episodes_serve_as_one_long_one():
    rig = MEASURED["crane"]
    y, u = (each.reshape(50, 80, -1)[::-1].reshape(4000, -1) for each in rig_log(rig, 4000))
    assert gap(rig, fit(y, u, 80)) < 0.03


def test_a_sum_of_sines_is_test_signal_enough():
    rig, random = MEASURED["magnet"], np.random.default_rng(1)
    signal = np.sin(np.outer(np.arange(3000), np.geomspace(0.03, 1.2, 9)) + np.arange(9) ** 2)
    assert gap(rig, fit(*rig.record(random, signal.sum(1, keepdims=True) / 2))) < 0.02


def test_a_log_without_any_noise_gives_the_plant_and_real_feedback():
    rig = MEASURED["inverse response"]
    model = fit(*rig_log(replace(rig, G=0 * rig.G, noise=0 * rig.noise), 1000))
    for k in range(12):
        found, true = (s.C @ np.linalg.matrix_power(s.A, k) @ s.B for s in (model, rig))
        np.testing.assert_allclose(found, true, atol=1e-4)
    assert np.abs(designed(model, rig.Q, rig.R)[3]).max() > 0.1


def test_the_predictors_slopes_match_finite_differences():
    random = np.random.default_rng(0)
    F, G, C = (
        0.3 * random.normal(size=(3, 3)),
        random.normal(size=(3, 3)),
        random.normal(size=(2, 3)),
    )
    predictor = Predictor(F, G, C, random.normal(size=2))
    z = Signals.of(random.normal(size=(60, 2)), random.normal(size=(60, 1)), np.arange(60) == 0).z
    step = random.normal(size=predictor.step_size)
    up, down = (predictor.moved(h * step).errors(z)[0] for h in (1e-6, -1e-6))
    change = ((up**2).sum() - (down**2).sum()) / 2e-6
    for slope in predictor.gram(z, np.eye(2))[-1, :-1], predictor.slope(z, np.eye(2)):
        assert change == pytest.approx(-2 * slope @ step, rel=1e-5)


@pytest.mark.parametrize("fit_of", [fit_outputs, fit_states])
def test_a_measured_disturbance_that_the_input_follows(fit_of):
    random = np.random.default_rng(0)
    d = 5 + scipy.signal.lfilter([1], [1, -0.9], random.normal(size=(1500, 1)), axis=0)
    u = random.normal(size=d.shape) - d
    pushes = 0.5 * u + 2 * d + 0.05 * random.normal(size=d.shape)
    y = 7 + scipy.signal.lfilter([0, 1], [1, -0.8], pushes, axis=0)
    model = fit_of(y, u, np.arange(1500) == 0, d=d, every=2)
    for each in model, *model.plausible:
        assert each.transfer(np.ones(1))[0, 0] == pytest.approx([2.5, 10], rel=0.03)
        assert each.y0 == pytest.approx(7 + 2.5 * each.u0 + 10 * each.d0, abs=0.1)
    assert model.dynamics()["time_constants"] == pytest.approx([-0.5 / np.log(0.8)], rel=0.02)
    with pytest.raises(InputError, match=r"Column 1 of plant\.disturbances is constant"):
        fit_of(y, u, np.arange(1500) == 0, d=2 * u)


@pytest.mark.parametrize("fit_of", [fit_outputs, fit_states])
def test_the_plausible_models_lie_about_three_standard_errors_out(fit_of):
    random = np.random.default_rng(0)
    u, noise = random.normal(size=(2, 1000, 1))
    y = scipy.signal.lfilter([0, 1], [1, -0.5], u + 0.5 * noise, axis=0)
    model = fit_of(y, u, np.arange(1000) == 0)
    changes = [
        each.transfer(np.array([1e6])) - model.transfer(np.array([1e6])) for each in model.plausible
    ]
    assert 2 < 1e6 * np.abs(changes).max() / (0.5 / np.sqrt(1000)) < 6


def test_a_drift_does_not_make_the_plausible_gains_wild():
    random = np.random.default_rng(0)
    u, noise, drift = random.normal(size=(3, 1000, 1))
    y = scipy.signal.lfilter([0, 1], [1, -0.5], u, axis=0) + 0.05 * noise + 0.03 * drift.cumsum(0)
    model = fit(y, u)
    gains = [each.dynamics()["gains"][0][0] for each in (model, *model.plausible)]
    assert gains == pytest.approx([2] * len(gains), rel=0.05)


def test_a_drifting_position_is_shown_as_integrating():
    random = np.random.default_rng(0)
    u, noise = random.normal(size=(2, 1000, 1))
    y = scipy.signal.lfilter([0, 1], [1, -1.7, 0.7], u + 0.3 + 0.01 * noise, axis=0)
    model = fit(y, u)
    assert model.dynamics()["integrators"] == [[1]]
    assert model.u0 == pytest.approx([-0.3], abs=0.01)


@pytest.mark.parametrize(("share", "is_stable"), [(0.2, True), (5.0, False)])
def test_a_fast_unstable_mode_gives_way_to_a_stable_model_only_if_that_runs_free(share, is_stable):
    u, noise = np.random.default_rng(0).normal(size=(2, 800, 1))
    bounded = scipy.signal.lfilter([1], [1.3, 1], u[::-1], axis=0)[::-1]  # of x' = -1.3 x + u
    y = scipy.signal.lfilter([0, 1], [1, -0.8], u, axis=0) + share * bounded + 0.01 * noise
    model = fit(y, u)
    radii = [np.abs(np.linalg.eigvals(each.A)).max() for each in (model, *model.plausible)]
    assert (radii[0] < 1) == is_stable
    assert max(radii) == pytest.approx(1.3, abs=0.05)


def test_no_plausible_model_is_one_that_the_log_rules_out():
    """Draws are linear steps, and a few of them land far beyond what the likelihood allows."""
    rig = MEASURED["oven"]
    y, u = rig_log(rig, 3000, seed=1)
    y += 0.2 * np.diff(y, axis=0).std() * np.random.default_rng(0).normal(size=y.shape)
    model = fit_outputs(y, u, np.arange(len(y)) == 0, order=3, delays=(13,))
    truth = (rig.C @ np.linalg.solve(np.eye(len(rig.A)) - rig.A, rig.B)).item()
    gains = [each.transfer(np.ones(1)).real.item() for each in model.plausible]
    assert truth / 2 < min(gains) < max(gains) < 2 * truth
