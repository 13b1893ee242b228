import functools

import numpy as np
import pytest
import scipy.signal

from tests.readers.rigs import CART, SERVO, gain_error, record
from torchlqr.readers.logs import Log

ROWS = 1000


def lag(pole, u, noise):
    y = scipy.signal.lfilter([0, 1], [1, -pole], u) + noise
    return y[:, None], u[:, None]


@functools.cache
def logs(seed):
    """Clean logs of many kinds: measurements and inputs."""
    random, row = np.random.default_rng(seed + 100), np.arange(ROWS)
    noise, louder = random.normal(size=ROWS), np.where(row > 900, 30, 1)
    x, u = record(seed=seed)
    late, late_u = record(seed=seed, push=0.2, delay=3, dwell=3)
    kicked, kicked_u = record(CART, seed=seed, push=0.05 * noise + 15 * (row == 500))
    return {
        "exact states": (x, u),
        "three digits": (np.vectorize(lambda value: float(f"{value:.3g}"))(x), u),
        "unstable, under feedback": record(CART, seed=seed, push=0.3),
        "late and noisy position": (late[:, :1] + 0.003 * noise[:, None], late_u),
        "encoder": (np.round(x[:, :1] * 100), u),
        "heavy tails": record(seed=seed, push=0.1 * random.standard_t(3, ROWS)),
        "kick": (kicked, kicked_u),
        "kick, positions only": (kicked[:, ::2] + 1e-4 * random.normal(size=(ROWS, 2)), kicked_u),
        "start-up": record(seed=seed, push=0.1, start=100),
        "rarely changing sensor": (np.round(x[:, :1] * 1.5), u),
        "flag and constant": (np.column_stack([x, row % 400 == 200, 0 * row]), u),
        "steps": lag(0.95, np.repeat([0, 1, 3.0, 0], ROWS // 4), 0.01 * noise),
        "one early step": lag(0.2, 1.0 * (row > 30), 0.01 * noise),
        "pulses": lag(0.9, 50.0 * (row % 400 == 100), 0.01 * noise),
        "one real spike": lag(0.9, u[:, 0] + 200 * (row == 700), 0.01 * noise),
        "unstable, in open loop": lag(1.02, u[:, 0], 0.01 * noise),
        "louder at the end": lag(0.9, u[:, 0] * louder, 0.1 * noise * louder),
    }


KINDS = list(logs(0))


def left_out(y, u):
    log = Log({"y": y, "u": u})
    assert not log.doubts
    return sorted(set(range(len(y))) - set(log.lines - 1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_clean_log_comes_through_unchanged(kind):
    for seed in range(4):
        y, u = logs(seed)[kind]
        log = Log({"y": y, "u": u})
        assert log.notes + log.doubts == []
        assert np.array_equal(log.y, y)


@pytest.mark.parametrize("kind", KINDS[:8])
@pytest.mark.parametrize("size", [20, -1e6])
def test_a_wrong_cell_is_left_out(kind, size):
    for seed, row in enumerate([150, 420, 810]):
        y, u = logs(seed)[kind]
        wrong = size * (np.arange(ROWS) == row)[:, None]
        assert left_out(y + wrong * y.std(0) * np.eye(y.shape[1])[-1], u) == [row]
        assert left_out(y, u + wrong * u.std()) == [row]


@pytest.mark.parametrize("kind", KINDS[:4])
def test_large_glitches_hide_no_others(kind):
    y, u = (each.copy() for each in logs(0)[kind])
    rows = [0, 100, 103, 300, 301, 302, 600, 700, ROWS - 1]
    y[rows, 0] += y[:, 0].std() * np.array([30, 1e9, 8, 10, 10, 10, -5, 1e4, 20])
    u[800] = 1e7
    assert left_out(y, u) == sorted([*rows, 800])


def test_a_heavy_tailed_sensor_loses_only_its_wildest_readings():
    for seed in range(4):
        x, u = logs(seed)["exact states"]
        noise = np.random.default_rng(seed).standard_t(3, (ROWS, 1))
        assert (np.abs(noise[left_out(x[:, :1] + 0.003 * noise, u)]) > 10).all()


def test_a_glitch_is_named_and_the_gain_is_right_again():
    x, u = (each.copy() for each in logs(0)["exact states"])
    x[300, 1] *= 1e4
    log = Log({"x": x, "u": u})
    assert log.notes == ["The log has 1 glitch (row 301) in x2, left out."]
    assert log.lines[log.first].tolist() == [1, 302]
    assert gain_error(log) < 1e-9


def test_so_many_glitches_that_they_are_no_accident_are_doubted():
    x, u = (each.copy() for each in logs(0)["exact states"])
    x[10::25, 0] = 50
    log = Log({"x": x, "u": u})
    assert "in 40 of its 1,000 rows" in log.doubts[0]
    assert gain_error(log) < 1e-9


@pytest.mark.parametrize(("plant", "columns"), [(SERVO, [0]), (CART, [0, 1, 2, 3])])
def test_pasted_runs_without_a_time_are_split(plant, columns):
    runs = [record(plant, 300, seed, push=0.1, start=0.8 * (-1) ** seed) for seed in range(4)]
    x, u = (np.concatenate(each) for each in zip(*runs, strict=True))
    log = Log({"y": x[:, columns], "u": u})
    assert np.flatnonzero(log.first).tolist() == [0, 300, 600, 900]
    assert len(log.y) == len(x)
    assert "3 jumps (row 301, 601, 901)" in log.notes[0]


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_stalled_logger_is_left_out(kind):
    y, u = (each.copy() for each in logs(0)[kind])
    y[300:380], y[990:] = y[299], y[989]
    assert left_out(y, u) == [*range(300, 380), *range(990, ROWS)]
    y[500:600] = y[499]
    assert "3 stalls (row 301, 501, 991)" in Log({"y": y, "u": u}).doubts[0]


def test_a_glitch_among_many_columns_is_found():
    random = np.random.default_rng(0)
    u = random.normal(size=(3000, 10))
    drive = u @ random.normal(size=(10, 100)) + 0.1 * random.normal(size=(3000, 100))
    y = scipy.signal.lfilter([0, 1], [1, -0.9], drive, axis=0)
    assert left_out(y, u) == []
    y[1000, 77] += 5 * y[:, 77].std()
    u[2000, 3] += 10
    assert left_out(y, u) == [1000, 2000]


def under_a_pid(delay, noise, resolution, set_point, lag=20):
    """Two lags and a dead time. The derivative acts on the error, so a set-point step kicks."""
    random, poles = np.random.default_rng(0), np.exp([-1 / lag, -3 / lag])
    gain, state, y, u = (
        min(lag / (2 * delay + lag / 3), 3),
        np.zeros(2),
        *np.zeros((2, len(set_point))),
    )
    integral = last_error = 0.0
    for t, wanted in enumerate(set_point):
        y[t] = resolution * round((state[1] + noise * random.normal()) / resolution)
        error = wanted - y[t]
        integral += error / lag
        u[t] = gain * (error + integral + lag / 5 * (error - last_error))
        last_error = error
        state = poles * state + (1 - poles) * [u[t - delay], state[0]]
    return y, u


@pytest.mark.parametrize("delay", [0, 4, 20])
@pytest.mark.parametrize(("noise", "resolution"), [(0, 1e-9), (3e-4, 1e-9), (3e-3, 2e-3)])
def test_the_kick_of_a_pid_stays(delay, noise, resolution):
    row = np.arange(800)
    for set_point in (row >= 2, row >= 300, row // 150 % 2):
        log = Log(dict(zip("yu", under_a_pid(delay, noise, resolution, set_point), strict=True)))
        assert log.notes + log.doubts == []


@pytest.mark.parametrize("delay", [4, 20])
def test_kicks_stay_while_a_slow_plant_still_moves_from_the_last_one(delay):
    y, u = under_a_pid(delay, 0, 0.02, np.arange(800) // 150 % 2, lag=100)
    assert left_out(y, u) == []


def test_a_kick_stays_where_the_noise_of_the_derivative_hides_the_new_level():
    assert left_out(*under_a_pid(4, 0.02, 0.03, np.arange(800) >= 2, lag=100)) == []


def test_a_wrong_input_is_left_out_even_while_the_plant_moves_off():
    y, u = under_a_pid(4, 3e-3, 2e-3, np.arange(800) >= 300)
    u[290] = 1e5
    assert left_out(y, u) == [290]


@pytest.mark.parametrize("pole", [0.25, 0.7, 0.99])
@pytest.mark.parametrize("delay", [0, 3, 30])
@pytest.mark.parametrize(("noise", "resolution"), [(0, 1e-9), (0, 0.02), (3e-3, 0.02)])
def test_a_step_test_comes_through_whole(pole, delay, noise, resolution):
    random, row = np.random.default_rng(delay), np.arange(600)
    two_levels = np.r_[0, random.integers(2, size=29)].repeat(20)
    for u in (row >= 1, row >= 300, row // 100 % 4 / 3, two_levels):
        y = scipy.signal.lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], u)
        y = resolution * np.round((y + noise * random.normal(size=600)) / resolution)
        log = Log({"y": 20 + 40 * y, "u": 10 + 30 * u})
        assert log.notes + log.doubts == []


def test_wrong_readings_in_a_step_test_are_left_out():
    u = np.arange(600) >= 90
    y = scipy.signal.lfilter([0, 0.01], [1, -0.99], u) + np.random.default_rng(0).normal(
        0, 3e-3, 600
    )
    y[120], y[160:163] = -1, 85
    assert left_out(y, u) == [120, 160, 161, 162]


def test_a_coarse_sensor_that_is_not_on_a_grid_does_not_stall():
    y, u = under_a_pid(0, 0.01, 0.03, np.arange(800) // 40 % 2)
    y[np.argmax(np.diff(y, prepend=0) == 0.0) + 1] += 1e-4  # as when readings are averaged
    assert 0.1 < np.mean(np.diff(y) == 0) < 0.5
    assert Log({"y": y, "u": u}).notes == []


def test_a_sensor_that_is_slower_than_the_logger_does_not_stall():
    y, u = logs(0)["late and noisy position"]
    assert not any("stall" in note for note in Log({"y": y[::10].repeat(10), "u": u}).notes)
