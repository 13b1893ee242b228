from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from torchlqr.control.model import Model
from torchlqr.identification.free_run import free_run

ROWS = 600
FIRST = np.arange(ROWS) == 0
U, NOISE = np.random.default_rng(0).normal(size=(2, ROWS, 1))


def lag(pole):
    one = np.eye(1)
    return Model(pole * one, one, one, pole * one, one, np.zeros(1), np.zeros(1))


def test_the_fit_is_what_the_noise_leaves_whatever_the_start_and_offset():
    y = 4 + scipy.signal.lfilter([0, 0, 0, 1], [1, -0.9], U, axis=0) + 0.2 * NOISE
    y += 10 * 0.9 ** np.arange(ROWS)[:, None]
    run = free_run(lag(0.9).delayed((2,)), y, U, FIRST)
    assert run.describe() == "a free run"
    assert run.fit == pytest.approx(100 * (1 - 0.2 / y.std(0)), abs=0.7)
    assert free_run(lag(0.9), y, U, FIRST).fit < 70


def test_a_slower_model_with_a_disturbance_runs_on_the_logs_rows():
    u, d = U[::3].repeat(3, 0), NOISE[::3].repeat(3, 0)
    y = scipy.signal.lfilter([0, 1], [1, -0.9], u + 2 * d, axis=0)
    gain = np.eye(1) * (1 + 0.9 + 0.81)
    model = replace(lag(0.9**3), B=gain, E=2 * gain, d0=np.ones(1))
    assert free_run(model, y, u, FIRST, d, every=3).y[::3] == pytest.approx(y[::3])


@pytest.mark.parametrize(("push", "horizon"), [(0.01, None), (1.0, 20)])
def test_an_integrator_runs_free_unless_its_disturbances_dominate(push, horizon):
    y = scipy.signal.lfilter([0, 1], [1, -1], U + 0.02 + push * NOISE, axis=0)
    assert free_run(lag(1.0), y, U, FIRST).horizon == horizon


def test_an_unstable_model_restarts_from_the_measurements():
    y = scipy.signal.lfilter([0, 1], [1, -0.5], U, axis=0)
    run = free_run(lag(1.25), y, U - 0.75 * y, FIRST)
    assert run.describe() == "predictions up to 4 samples ahead"
    assert run.y == pytest.approx(y, abs=1e-9)
