import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest

from tests.readers.rigs import record
from torchlqr.readers.logs import Log
from torchlqr.readers.sources import is_log

X, U = record(rows=300, push=0.02)
KEPT = np.r_[:100, 101:200, 224:300]  # one row is lost, and then a whole day
FRAME = pd.DataFrame({"x1": X[:, 0], "x2": X[:, 1], "u": U[:, 0]})
HOURS = pd.date_range("2026-02-27", periods=len(X), freq="h", name="recorded_at")
TIMED = FRAME.set_index(HOURS).iloc[KEPT]


class Frame:
    """What a log uses of a DataFrame of polars."""

    columns = tuple(TIMED.reset_index())

    def __getitem__(self, name):
        return TIMED.reset_index()[name].to_numpy()


class LazyFrame:
    columns = Frame.columns

    def collect(self):
        return Frame()


def assert_timed(log):
    assert np.array_equal(log.y, X[KEPT])
    assert (log.dt, log.dt_guess, np.flatnonzero(log.first).tolist()) == (3600, None, [0, 100, 199])


@pytest.mark.parametrize(
    "table",
    [
        TIMED,
        TIMED.to_period("h"),
        TIMED.tz_localize("Asia/Tokyo"),
        TIMED.set_index(TIMED.index.astype(str).rename(None)),
        TIMED.set_index(pd.Index(1_770_000_000 + 3600 * KEPT, name="recorded_at")),
        TIMED.reset_index(),
        TIMED.reset_index().to_dict("records"),
        pyarrow.Table.from_pandas(TIMED),
        Frame(),
        LazyFrame(),
    ],
    ids=["index", "periods", "zone", "text", "unix", "column", "records", "arrow", "frame", "lazy"],
)
def test_times_are_found_under_any_name(table):
    assert_timed(Log(table))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%a, %B %d, %Y %H:%M:%S",
    ],
)
def test_a_date_counts_in_any_form_so_that_a_lost_day_is_seen(form):
    TIMED.rename_axis(None).to_csv("log.csv", date_format=form)
    assert_timed(Log("log.csv"))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_dates_that_fit_both_orders_are_read_as_they_run_on(form):
    def read(stamps):
        return Log(FRAME[: len(stamps)].assign(date=stamps))

    hourly = read(pd.date_range("2026-03-01", periods=200, freq="h").strftime(f"{form} %H:%M"))
    assert (hourly.dt, hourly.notes) == (3600, [])
    days = pd.date_range("2026-03-01", periods=40).strftime(form)
    assert (read(days).dt, read(days).notes) == (86400, [])
    assert "days, not months" in read(days[:12]).dt_guess


def test_a_rising_index_of_fractions_is_a_time_and_one_of_row_numbers_is_not():
    assert Log(TIMED.set_index(pd.Index(KEPT / 100, name="since start"))).dt == 0.01
    assert Log(TIMED.set_index(pd.Index(KEPT, name="sample"))).dt is None


def test_masked_values_are_missing():
    x, u = np.ma.array(X), np.ma.array((100 * U).astype(int))
    x[50, 1] = u[80] = np.ma.masked
    log = Log({"x": x, "u": u})
    assert log.lines[log.first].tolist() == [1, 52, 82]


@pytest.mark.parametrize(
    ("step", "dt", "guessed"),
    [(0.01, 0.01, False), (2.5, 2.5, True), (10, 0.01, True), (1800.0, 1800, True)],
)
def test_a_guessed_unit_of_time_is_marked(step, dt, guessed):
    frame = FRAME.assign(Time=step * np.arange(len(X)))
    log = Log(frame)
    assert (log.dt, "plant.dt" in (log.dt_guess or "")) == (dt, guessed)
    assert Log(frame, dt=step).dt_guess is None
    assert Log(frame.rename(columns={"Time": "time_s"})).dt_guess is None
    assert Log(frame.assign(Time=frame["Time"] + 1_770_000_000)).dt == pytest.approx(step)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_three_decimals_are_not_taken_for_thousands(delimiter):
    values = np.round(np.hstack([X, U]) + 100, 3)
    np.savetxt("log.csv", values, "%.3f", delimiter, header=delimiter.join(FRAME))
    assert np.array_equal(Log("log.csv").y, values[:, :2])


def test_json_logs_are_read_or_told_which_layouts_are():
    path, records = Path("log.json"), FRAME.to_dict("records")
    for text in (
        json.dumps(records),
        json.dumps({"rig": 3, "samples": records}, indent=1),
        json.dumps(FRAME.to_dict("list")),
        f"```json\n// rig 3\n{json.dumps(records, indent=1)[:-2]},\n]\n```\n",
        "\n".join(map(json.dumps, records)),
    ):
        path.write_text(text)
        assert is_log(path)
        assert (Log(path).y.tolist(), Log(path).notes) == (X.tolist(), [])
    for orient in ("columns", "index", "split"):
        FRAME.to_json(path, orient=orient)
        assert is_log(path)
        with pytest.raises(ValueError, match="no log in a known layout"):
            Log(path)
    path.write_text(json.dumps({"sys": {"A": [[1]], "B": [[1]]}}))
    assert not is_log(path)
