from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.readers.rigs import DT, SERVO, gain_error, record, sampled
from torchlqr.readers.logs import Log

X, U = record(push=0.02)
ROW = np.arange(len(X))
TIME = ROW * DT
NOISE = np.random.default_rng(1).uniform(-DT, DT, len(X))
MOMENTS = [datetime(2026, 3, 31, 23, 59, 55) + timedelta(seconds=t) for t in TIME]


def stamped(stamps, rows=ROW, name="time", **keys):
    return Log({name: np.array(stamps)[rows], "x": X[rows], "u": U[rows]}, **keys)


def assert_whole(log, note=None, dt=DT):
    assert np.array_equal(np.hstack([log.y, log.u]), np.hstack([X, U]))
    assert log.dt == (dt and pytest.approx(dt, rel=0.01))  # a coarse clock's tick, in the whole log
    assert (log.first.sum(), log.doubts) == (1, [])
    assert [note in each for each in log.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("t", TIME),
        ("Time (min)", TIME / 60),
        ("t_ms", 10 * ROW),
        ("millis", 10 * ROW + 1234),
        ("timeMs", 10 * ROW),
        ("Time [µs]", 10_000 * ROW),
        ("time", TIME + 0.05 * NOISE),
        *(("timestamp", (1.76e9 + TIME) * unit) for unit in (1, 1e3, 1e6, 1e9)),
        *(
            ("time", [moment.strftime(form) for moment in MOMENTS])
            for form in [
                "%H:%M:%S.%f",
                "%M:%S.%f",
                "%Y-%m-%dT%H:%M:%S.%f+02:00",
                "%d.%m.%Y %H:%M:%S,%f",
                "%m/%d/%Y %I:%M:%S.%f %p",
            ]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else str(value[1]),
)
def test_the_time_column_gives_the_sample_time(name, time):
    assert_whole(stamped(time, name=name))


def test_a_guessed_unit_is_said_and_can_be_overridden():
    assert_whole(stamped(10 * ROW), "taken to count milliseconds")
    assert_whole(stamped(2 * ROW), "taken to count seconds", dt=2)
    assert_whole(stamped(46_000 + TIME / 86_400), "taken to count days")
    assert_whole(stamped(10 * ROW, dt=10), dt=10)
    assert "steps of 0.01 s" in stamped(10 * ROW, name="t [ms]", dt=10).doubts[0]


@pytest.mark.parametrize(
    "time",
    [
        TIME + 0.3 * NOISE,
        TIME + 0.8 * NOISE,
        *(np.floor((TIME + 0.437) / tick) * tick for tick in (0.007, 0.033, 1)),
        np.ceil(TIME / 0.064) * 0.064 + 1e-7 * ROW,
        [float(f"{t:.4g}") for t in TIME + 93],
        np.cumsum(DT + 0.7 * (NOISE - NOISE.mean())),
    ],
    ids=["jitter", "overtaking", "7 ms", "33 ms", "1 s", "bursts", "four digits", "wall clock"],
)
def test_coarse_and_unsteady_stamps_pass(time):
    assert_whole(stamped(time), "taken as evenly spaced")


@pytest.mark.parametrize(
    "time",
    [0 * TIME, NOISE, ["soon"] * len(X), ROW // 600],
    ids=["constant", "random", "text", "one tick"],
)
def test_a_column_that_does_not_tell_the_time_is_ignored_unless_it_was_named(time):
    assert_whole(stamped(time), "so it is not used", dt=None)
    assert_whole(stamped(time, time=False), dt=None)
    with pytest.raises(ValueError, match=r"Choose another as plant\.time"):
        stamped(time, time="time")


def test_a_temperature_is_no_time():
    assert_whole(stamped(-TIME, name="T"), dt=None)
    assert_whole(stamped(-TIME, name="t (degC)"), dt=None)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (ROW[::-1], "newest row first"),
        (np.argsort(NOISE), "sorted by time"),
        (np.r_[:50, 51, 50, 52 : len(X)], "1 row (row 52) out of order"),
        (np.r_[:8, 7 : len(X)], "1 repeated row (row 9)"),
    ],
    ids=["reversed", "shuffled", "swapped", "repeated"],
)
def test_rows_are_put_in_order(rows, note):
    log = stamped(TIME, rows)
    assert_whole(log, note)
    assert np.array_equal(rows[log.lines - 1], ROW)


def test_one_wrong_stamp_costs_no_row():
    assert_whole(stamped(np.where(ROW == 77, 770, TIME)), "1 wrong time stamp (row 78)")
    assert_whole(stamped(np.where(ROW == 77, np.nan, TIME)))


def test_a_row_of_totals_is_left_out():
    columns = {"time": [*TIME, "Total"], "x": np.vstack([X, X.sum(0)]), "u": [*U, U.sum(0)]}
    assert_whole(Log(columns), "1 row (row 1001) without a time")


@pytest.mark.parametrize("jitter", [0, 0.15])
def test_a_gap_splits_the_log(jitter):
    log = stamped(TIME + jitter * NOISE, np.r_[:100, 101:500, 600 : len(X)])
    assert np.flatnonzero(log.first).tolist() == [0, 100, 499]
    assert "2 gaps (row 101, 500)" in log.notes[-1]
    assert log.dt == pytest.approx(DT, rel=1e-3)
    assert not log.doubts


def test_a_restart_splits_the_log_and_is_no_news_at_a_new_episode():
    log = stamped(ROW % 400 * DT)
    assert np.flatnonzero(log.first).tolist() == [0, 400, 800]
    assert "2 restarts (row 401, 801)" in log.notes[0]
    log = Log({"time": ROW % 400 * DT, "x": X, "u": U, "episode": ROW // 400})
    assert (log.first.sum(), log.notes) == (3, [])


def test_many_lost_rows_split_states_but_are_bridged_and_doubted_for_outputs():
    kept = ROW[NOISE < 0.8 * DT]
    log = stamped(TIME, kept)
    assert np.array_equal(log.first[1:], np.diff(kept) > 1)
    assert (log.dt, log.doubts) == (DT, [])
    log = stamped(TIME, kept, outputs="x")
    assert log.first.sum() == 1
    assert "what the inputs did in them is not known" in log.doubts[0]


@pytest.mark.parametrize(
    "steps",
    [DT + 0.6 * NOISE, np.where(ROW < 400, 1.5 * DT, DT), DT * (1 + np.sin(ROW / 30) / 2)],
    ids=["random", "two rates", "drifting"],
)
def test_uneven_steps_are_resampled(steps):
    x, u = record(steps=steps)
    log = Log({"time": np.cumsum(steps) - steps, "x": x, "u": u})
    assert ["resampled" in note for note in log.notes] == [True]
    assert gain_error(log) < 0.005
    assert log.u[:-1].sum() * log.dt == pytest.approx(u[:, 0] @ steps, abs=0.1)


def topics(x1=TIME, x2=TIME, u=TIME, x=X, inputs=U):
    """A row for each sample of each signal, in the order of their cycles."""
    signals = [("x1", x1, x[:, 0]), ("x2", x2, x[:, 1]), ("u", u, inputs[:, 0])]
    parts = [pd.DataFrame({"time": time, name: values}) for name, time, values in signals]
    return pd.concat(parts).dropna(subset="time").sort_index(kind="stable")


@pytest.mark.parametrize("lag", [0, 0.04, -0.04, 0.5, 0.7])
def test_signals_on_separate_rows_keep_each_input_with_its_state(lag):
    frame = topics(x2=TIME + 0.02 * DT, u=TIME + lag * DT + 0.01 * NOISE)
    in_blocks = pd.concat([frame.dropna(subset=name) for name in ("x1", "x2", "u")])
    for rows in (frame, frame.sort_values("time"), in_blocks):
        assert_whole(Log(rows), "separate rows")
    assert_whole(Log(frame, time=False), "separate rows", dt=None)


def test_a_lost_row_of_one_signal_is_not_made_up():
    lost = [np.where(row == ROW, np.nan, TIME) for row in (100, 200, 300)]
    log = Log(topics(*lost))
    assert log.first.sum() == 4
    assert gain_error(log) < 0.002
    assert Log(topics(*[ROW % 400 * DT] * 3)).first.sum() == 3


def test_an_input_that_is_written_only_when_it_changes_is_held():
    changes = (NOISE > 0.5 * DT) | (ROW == 0)
    u, x, (A, B) = U[np.maximum.accumulate(ROW * changes)], np.zeros_like(X), sampled(SERVO)
    for t in ROW[:-1]:
        x[t + 1] = A @ x[t] + B @ u[t]
    log = Log(topics(u=np.where(changes, TIME + 0.1 * DT, np.nan), x=x, inputs=u))
    assert np.array_equal(log.u, u)
    assert log.first.sum() == 1


def test_a_third_of_the_rows_lost_is_not_taken_for_uneven_steps():
    kept = ROW[NOISE < DT / 3]
    log = stamped(TIME, kept)
    assert np.array_equal(log.y, X[kept])
    assert (log.dt, log.doubts) == (DT, [])


def test_many_gaps_that_the_signals_cannot_confirm_are_doubted():
    white = np.random.default_rng(2).normal(size=X.shape)
    log = Log({"time": np.cumsum(1 + (NOISE > 0.8 * DT)) * DT, "x": white, "u": U})
    assert "too many to be an accident" in log.doubts[0]


def test_two_runs_whose_stamps_interleave_are_not_sorted_into_one():
    log = stamped(ROW % 500 * DT + ROW // 500 * DT / 2)
    assert np.array_equal(log.y, X)
    assert np.flatnonzero(log.first).tolist() == [0, 500]
