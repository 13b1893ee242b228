from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.readers.rigs import DT, record
from torchlqr.readers import unchosen
from torchlqr.readers.columns import find_columns
from torchlqr.readers.logs import Log

X, U = record(push=0.02)
ROW = np.arange(len(X))
FRAME = pd.DataFrame({"time": ROW * DT, "x1": X[:, 0], "x2": X[:, 1], "u": U[:, 0]})


def test_disturbances_and_unchosen_columns_stay_with_their_rows():
    frame = FRAME.assign(wind=np.sin(ROW / 9), count=ROW, mode="auto")
    frame.loc[100, "x1"], frame.loc[200, "wind"], frame.loc[300, "x2"] = np.nan, np.nan, 1e4
    frame = frame.drop(index=[400, 401])[::-1]
    frame.to_csv("log.csv", index=False)
    kept = np.delete(ROW, [100, 200, 300, 400, 401])
    for data in (frame, "log.csv"):
        log = Log(data, disturbances="wind")
        assert (log.u_names, log.d_names, list(log.others)) == (["u"], ["wind"], ["count"])
        assert np.array_equal(log.others["count"], kept)
        assert np.array_equal(np.hstack([log.y, log.u]), np.hstack([X, U])[kept])
        assert np.array_equal(log.d[:, 0], np.sin(kept / 9))
    with pytest.raises(ValueError, match=r"plant\.inputs or from plant\.disturbances"):
        Log(FRAME, disturbances="u")


def test_a_fault_in_an_unchosen_column_holds_the_value_above_it_without_a_note():
    spare = ROW.astype(object)
    spare[[0, 20, 700, 701]] = "", "1.2.3", "off", "1e308"
    FRAME.assign(spare=spare).to_csv("log.csv", index=False)
    log = Log("log.csv")
    assert (log.notes, len(log.y)) == ([], len(X))
    assert log.others["spare"][[0, 20, 700, 701, 702]].tolist() == [1, 19, 699, 699, 702]


def test_only_so_many_unchosen_cells_are_kept(monkeypatch):
    monkeypatch.setattr(unchosen, "MAX_CELLS", 2 * len(X))
    frame = FRAME.assign(a=ROW, b=ROW, c=ROW)
    frame.to_csv("log.csv", index=False)
    assert list(Log(frame).others) == list(Log("log.csv").others) == ["a", "b"]


def test_an_exact_name_wins_over_a_stem():
    names = [f"y{i}" for i in range(1, 13)]
    assert find_columns(names, ["y1", "y2"], "states") == [0, 1]
    assert find_columns(names, "y", "states") == list(range(12))


def test_several_logs_are_cleaned_each_by_itself_and_joined_as_stretches():
    frame = FRAME.assign(count=ROW)
    frame[:300].to_csv("a.csv", index=False)
    log = Log([Path("a.csv"), frame[300:600][::-1], Log(frame[600:].assign(extra=1))])
    assert np.array_equal(np.hstack([log.y, log.u]), np.hstack([X, U]))
    assert np.flatnonzero(log.first).tolist() == [0, 300, 600]
    assert (log.dt, list(log.others), log.d.shape) == (DT, ["count"], (len(X), 0))
    assert np.array_equal(log.others["count"], ROW)
    assert [note[:26] for note in log.notes] == ["Log 2 has its newest row f"]


def test_a_log_without_a_time_joins_others_once_it_is_given_one():
    assert Log([Log(FRAME[:500]), Log(FRAME[500:], time=False)], dt=DT).dt == DT


def test_the_angles_of_several_logs_lie_on_one_turn():
    below = FRAME[500:].assign(x1=X[500:, 0] / 100 - 0.5)
    parts = [each.assign(x1=each["x1"] % (2 * np.pi)) for each in (FRAME[:500], below)]
    assert Log(parts, angles="x1").y[500:, 0] == pytest.approx(below["x1"])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FRAME[500:].drop(columns="x2"), "log 1 has the states x1, x2 .* log 2 has the states x1 "),
        (FRAME[500:].rename(columns={"u": "u [mV]"}), "same names and units"),
        (FRAME[500::2], r"log 1 has 0\.01 s and log 2 has 0\.02 s"),
        (FRAME[500:].drop(columns="time"), r"log 2 has no time.*plant\.dt=0\.01"),
        (FRAME[:500], "the same rows"),
    ],
    ids=["columns", "units", "rates", "no time", "twice"],
)
def test_logs_that_do_not_belong_together_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        Log([FRAME[:500], second])
