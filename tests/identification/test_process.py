"""Logs of a few steps. The plants are simulated by SciPy, ten times faster than they are logged."""

import numpy as np
import pytest
import scipy.signal

from torchlqr.errors import InputError
from torchlqr.identification.excitation import require_variety
from torchlqr.identification.fit import fit_outputs
from torchlqr.identification.plausible import RULED_OUT
from torchlqr.identification.process import outputs
from torchlqr.identification.process.fit import ProcessFit
from torchlqr.identification.process.model import NONE, Process, Stretch
from torchlqr.identification.process.search import ProcessSearch

FINE = 10


def response(u, num, den, delay=0.0):
    b, a, _ = scipy.signal.cont2discrete((num, den), 1 / FINE)
    late = np.append(np.zeros(round(delay * FINE)), np.repeat(u, FINE))
    return scipy.signal.lfilter(b[0], a, late)[: FINE * len(u) : FINE]


def lags(*times):
    return np.poly(-1 / np.array(times)) * np.prod(times)


def step(rows, at):
    return 1.0 * (np.arange(rows) >= at)


def fit(y, *inputs, noise=0.003, breaks=(0,), **keys):
    y = 20 + y + noise * np.random.default_rng(0).normal(size=len(y))
    first = np.isin(np.arange(len(y)), breaks)
    return fit_outputs(y[:, None], 3 + np.column_stack(inputs), first, **keys)


def assert_plant(model, gain, times, delay, within=0.1):
    found = model.dynamics()
    assert found["gains"][0][0] == pytest.approx(gain, rel=0.02)
    assert found["time_constants"] == pytest.approx(times, rel=within)
    assert found["dead_times"][0][0] == pytest.approx(delay, abs=0.6)


@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_a_process_is_sampled_exactly_with_a_fraction_of_a_row_as_delay():
    u = np.append(0, np.random.default_rng(0).normal(size=59))
    process = Process(np.log([4, 3, 0.4]), False, 1, np.array([2.3]), NONE, NONE)
    stretches, coefficients = [Stretch(0 * u, u[:, None], True)], np.array([2, -5, 0])
    expected = response(u, [-5, 2], np.polymul([4, 1], [9, 2.4, 1]), 2.3)
    assert process.regressors(stretches) @ coefficients == pytest.approx(expected, abs=1e-8)
    core, delays = process.tapped(coefficients, stretches).untapped(1, 1)
    model = core.delayed(delays)
    simulated = scipy.signal.dlsim((model.A, model.B, model.C, 0, 1), u)[1]
    assert simulated[:, 0] == pytest.approx(expected, abs=1e-8)


def test_one_step_in_the_second_row_with_a_lost_row_soon_after():
    u = step(401, 1)
    y = np.delete(response(u, [2], lags(60, 15), 7), 150)
    model = fit(y, u[:-1], breaks=(0, 150), noise=0.005)
    assert_plant(model, 2, [60, 15], 7, within=0.15)
    assert model.y0 == pytest.approx(20 + 2 * (model.u0 - 3), abs=0.01)
    assert np.sqrt(model.S.item()) == pytest.approx(0.005, rel=0.15)
    z = np.exp([0.05j, 0.15j])
    s = np.log(z)
    true = 2 * np.exp(-7.5 * s) / np.polyval(lags(60, 15), s)  # holding adds half a sample
    best, *others = (each.transfer(z)[:, 0, 0] for each in (model, *model.plausible))
    spread = np.abs(np.array(others) / best - 1).max(0)
    assert (np.abs(true / best - 1) < spread).all() and (spread < 0.3).all()


def test_a_dead_time_of_hundreds_of_rows_under_a_random_signal():
    u = np.random.default_rng(1).choice([-1.0, 1.0], 400).repeat(4)
    model = fit(response(u, [-1], lags(8), 230), u)
    assert_plant(model, -1, [8], 230)
    assert model.delays == (230,)


def test_a_log_a_thousand_times_faster_than_the_plant_at_a_slower_rate():
    u = step(6000, 300)
    assert_plant(fit(response(u, [1], lags(1000), 175), u, every=50), 1, [20], 3.5)


def test_a_dead_time_that_no_controller_can_hold_names_the_key():
    u = step(4900, 10)
    with pytest.raises(InputError, match=r"plant\.control_dt"):
        fit(response(u, [1], lags(200), 2100), u)


def test_a_ramp():
    u = (np.arange(400) - 60).clip(min=0) / 340
    assert_plant(fit(response(u, [1], lags(30), 8), u, noise=1e-4), 1, [30], 8)


def test_an_integrator_and_the_input_that_holds_it():
    u = step(300, 30) - 2 * step(300, 120) + step(300, 200)
    model = fit(response(u + 0.2, [0.02], [10, 1, 0], 3), u)
    assert_plant(model, 0.02, [10], 3)
    assert model.dynamics()["integrators"] == [[1]]
    assert model.u0 == pytest.approx([2.8], abs=0.01)


def test_a_resonance_and_a_given_order_and_delay():
    u = step(300, 20)
    model = fit(response(u, [1], [25, 0.8, 1], 2), u, order=2, delays=(2,))
    assert model.structure() == "order 2, a delay of 2 samples"
    assert model.dynamics()["resonances"][0] == pytest.approx([0.2, 0.08], rel=0.02)


def test_two_files_that_each_step_one_input_in_their_second_row():
    on, off = step(200, 1), np.zeros(200)
    y = np.append(response(on, [1], lags(20), 4), 5 + response(on, [-3], lags(20), 11))
    found = fit(y, np.append(on, off), np.append(off, on), breaks=(0, 200)).dynamics()
    assert found["gains"][0] == pytest.approx([1, -3], rel=0.02)
    assert found["dead_times"][0] == pytest.approx([4, 11], abs=0.3)


def test_a_log_that_no_model_explains_keeps_the_simple_fit_and_the_likeliest():
    u, preferred = step(500, 50), []
    for seed in 2, 4:
        wander = response(np.random.default_rng(seed).normal(size=500), [0.03], lags(10, 10))
        model = fit(response(u, [1], lags(20, 9, 3, 3)) + wander, u, noise=1e-4)
        delays = [each.dead_times.item() for each in (model, model.plausible[0])]
        assert min(delays) < 2.5 and max(delays) > 3.5  # the short lags as such, and as dead time
        preferred.append("simple" if delays[0] > 3.5 else "likeliest")
    assert preferred == ["likeliest", "simple"]  # whichever simulates the log better


def test_thirty_rows_of_a_step_suffice_but_not_a_constant_input():
    u = step(30, 1)
    y = response(u, [1], lags(5), 1)
    require_variety(np.column_stack([y, u]), ["y"], ["u"], False)
    assert_plant(fit(y, u), 1, [5], 1)
    with pytest.raises(InputError, match="one row from before the step"):
        require_variety(np.column_stack([y, u])[1:], ["y"], ["u"], False)


def test_a_zero_slower_than_the_log_counts_against_a_model():
    u = step(200, 20) - step(200, 100)
    y = response(u, [1], lags(10)) + response(u, [-1e-3], [1, 0])  # the steady gain changes sign
    noise = 0.003 * np.random.default_rng(0).normal(size=200)
    search = ProcessSearch([Stretch(y + noise, u[:, None], True)], None, None)
    process = Process(np.log([10]), True, 1, np.zeros(1), NONE, NONE)
    slow, quick = (
        ProcessFit.of(process, [Stretch(each + noise, u[:, None], True)])
        for each in (y, response(u, [1, 0.1], [10, 1, 0]))
    )
    assert search.score(slow) - search.score(quick) > 2 * RULED_OUT


def test_only_a_busy_input_may_have_had_another_level_before_the_log(monkeypatch):
    seen, search = [], outputs.ProcessSearch
    monkeypatch.setattr(outputs, "ProcessSearch", lambda *a: seen.append(a[0][0]) or search(*a))
    single, square = step(300, 50), np.sign(np.sin(np.arange(300) / 4 + 1))
    fit(response(single + square, [1], lags(5), 2), single, square)
    assert seen[0].busy.tolist() == [1]
