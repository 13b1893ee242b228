from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from benchmarks.linear_rigs import MEASURED, WHOLE
from tests.helpers import rig_log
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.fit import fit_outputs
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
    gram, step = predictor.slopes(z, np.eye(2)), random.normal(size=23)
    up, down = ((predictor.moved(h * step).errors(z)[0] ** 2).sum() for h in (1e-6, -1e-6))
    assert (up - down) / 2e-6 == pytest.approx(-2 * gram[-1, :-1] @ step, rel=1e-5)
