import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from tests.readers.rigs import record
from torchlqr.readers.columns import find_columns
from torchlqr.readers.logs import Log, uncleaned

ROWS = [[0.5, -1.25, 2.0], [1.5, 0.25, -3.0], [1234.5, 7.0, 0.125], [-2.0, 0.001, 1.0]]
CSV = "x1,x2,u1\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
BARE = CSV.partition("\n")[2]
NUMBERED = {"states": ["c1", "c2"], "inputs": "c3"}


def printed(form):
    return "".join(form.format(*row) for row in ROWS)


def long_lines(rows=5000):
    """A log that spans several blocks of the parser, and its signals."""
    signals = np.hstack(record(rows=rows, push=0.1))
    lines = [",".join(map(repr, [t / 100, *row])) for t, row in enumerate(signals.tolist())]
    return ["time,x1,x2,u1", *lines], signals


def saved(lines, **keys):
    Path("log.csv").write_text("\n".join(lines), encoding="utf-8")
    return Log("log.csv", **keys)


def read(content, name="log.csv", **layout):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Log(name, **layout).transitions(use_cost=True)


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (CSV, {}),
        (EUROPEAN, {}),
        (CSV.replace(",", "\t").encode("utf-16"), {}),
        (CSV.replace(",", "   "), {}),
        (CSV.replace(",", " , ").replace("\n", "\r"), {}),
        (CSV.replace("\n", ",\r\n").encode("utf-8-sig"), {}),
        (("Prüfstand 3;;\n\nsep=;\n" + EUROPEAN.replace("\n", "\n;;\n\n")).encode("cp1252"), {}),
        ("# " + CSV.replace("u1\n", "u1\nm,m/s,1/s\n# started\n") + "\x1a", {}),
        (CSV.replace("x1,x2,u1", '"X_1 [m]",x_2 (m/s), U'), {}),
        (CSV.replace("x1,x2,u1", "x0,x1,u0").replace("-", "\N{MINUS SIGN}"), {}),
        ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1], {}),
        ("".join(f"t{i},{line}\n" for i, line in enumerate(CSV.split())), {}),
        (EUROPEAN.replace("1234,5", "1 234,5"), {}),
        (EUROPEAN.replace("1234,5", "1.234,5"), {"decimal": "comma"}),
        (CSV.replace("1234.5", '"1,234.5"'), {"decimal": "point"}),
        (CSV.replace("-1.25", "\uff0d\uff11\uff0e\uff12\uff15"), {}),
        (CSV.replace("-1.25", "(1.25)").replace("-3.0", "3.0-"), {}),
        (BARE, NUMBERED),
        ("rig 3, run 7\n" + BARE.replace(",", " \t ").replace("\n", "\t\n"), NUMBERED),
        (EUROPEAN.partition("\n")[2], NUMBERED),
        ("5,2.0\n" + BARE, NUMBERED),
        (b"\xff\xfe\x00boot\x81\nready\n\x00\xf8" + CSV.encode(), {}),
        (bytes(500) + CSV.encode() + bytes(500), {}),
        (printed("x1:{},x2:{},u1:{}\n"), {}),
        ("baud: 9600\n" + printed("x1 = {} m\tx2 = {}m/s\tu1 = {}\r\n"), {}),
        (printed('{{"x1": {}, "x2": {}, "u": {}}}\n'), {}),
        (printed(">x1:{}\n>x2:{}\n>u1:{}\n"), {}),
        (printed("12:00:01.250 -> u1:{2} x1:{0} x2:{1}\n"), {}),
        (printed("left v: {}, right v: {}, u: {}\n"), {"states": "left v,right v"}),
        (CSV.replace("x", "y"), {}),
        (
            CSV.replace("x1,x2,u1", "угол,rate,Volt").encode("cp1251"),
            {"states": ["угол", "rate"], "inputs": "volt", "encoding": "cp1251"},
        ),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_logs_as_people_save_them(content, layout):
    recording = read(content, **layout)
    assert recording.z.tolist() == ROWS[:-1]
    assert recording.x_next.tolist() == [row[:2] for row in ROWS[1:]]
    assert recording.first.tolist() == [True, False, False]


def test_a_log_says_what_its_columns_are():
    columns = {"y1": [1, 2, 3], "y2 [m]": [4, 5, 7], "u": [0, 1, 0]}
    log = Log(columns, dt=0.5)
    assert (log.is_state, log.y_names, log.u_names) == (False, ["y1", "y2 [m]"], ["u"])
    assert (log.name, log.dt, log.cost, log.lines.tolist()) == ("log", 0.5, None, [1, 2, 3])
    assert Log(columns, states=("y2", "y1")).y.tolist() == [[4, 1], [5, 2], [7, 3]]
    assert Log(columns | {"x": [3, 1, 2]}).is_state
    assert find_columns(["y1", "y2", "angle [rad]"], ["Angle", "y"], "track") == [2, 0, 1]
    with pytest.raises(ValueError, match=r"no column z or z1 among y1, y2\. .*plant\.track="):
        find_columns(["y1", "y2"], "z", "track")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": "x", "outputs": "x"}, "either plant.states, .* or plant.outputs"),
        ({"dt": 0}, "plant.dt must be a positive number"),
        ({"decimal": "dot"}, "plant.decimal=dot is not a choice"),
        ({"inputs": "x"}, "chosen twice"),
        ({"time": "u"}, "chosen twice"),
        ({"time": "clock"}, "no column clock.*plant.time=NAME"),
        ({"angles": "u"}, "no column u or u1 among x.*plant.angles"),
        ({"cost": "short"}, "short in the log has 1 rows, but x has 3"),
        ({"inputs": "words"}, "'on' on row 1, column words"),
        ({"inputs": "empty"}, "no number in its column empty"),
        ({"inputs": "complex"}, "must hold real numbers"),
        ({"episode": "x"}, "too few usable rows"),
    ],
    ids=str,
)
def test_wrong_arguments_are_refused_with_the_key(keys, message):
    odd = {"short": 1, "words": ["on"] * 3, "empty": [None] * 3, "complex": [1j] * 3}
    with pytest.raises(ValueError, match=f"(?i){message}"):
        Log({"x": [1, 2, 3], "u": [1, 0, 1]} | odd, **keys)


def test_frames_dicts_workbooks_and_mat_files():
    rows, time = np.array(ROWS), np.arange(4) / 4
    frame = pd.DataFrame(ROWS, columns=["x1", "x2", "u1"])
    dated = frame.set_index(pd.date_range("2026-01-01", periods=4, freq="250ms", name="time"))
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"about": ["rig 3"]}).to_excel(book, sheet_name="notes")
        dated.to_excel(book, sheet_name="run", startrow=2)
    scipy.io.savemat("log.mat", {"out": {"tout": time, "x": rows[:, :2].T}, "u": rows[:, 2:]})
    for data in [
        frame.assign(time=time),
        frame.assign(time=time).astype(str),
        frame.assign(time=time).to_records(),
        frame.set_index(pd.to_timedelta(time, "s")).convert_dtypes(),
        dated.tz_localize("UTC"),
        {"t": time, "x": rows[:, :2], "u": rows[:, 2].tolist()},
        "log.xlsx",
        Path("log.mat"),
    ]:
        log = Log(data)
        assert (np.hstack([log.y, log.u]).tolist(), log.dt, log.notes) == (ROWS, 0.25, [])
    assert Log("log.xlsx").lines.tolist() == [4, 5, 6, 7]
    with pytest.raises(ValueError, match="not a list"):
        Log(ROWS)


def test_a_workbook_needs_its_extra_and_says_which_sheet_it_reads(monkeypatch):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("later")):
        for row in (["x", "u"], [1.234, 1], [2.345, 0]):
            sheet.append(row)
    book.save("log.xlsx")
    assert Log("log.xlsx").y.tolist() == [[1.234], [2.345]]
    assert "only 'Sheet' is read" in Log("log.xlsx").notes[0]
    with pytest.raises(ValueError, match="damaged or is not an XLSX"):
        read(CSV, "log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="needs the 'xlsx' extra"):
        Log("log.xlsx")


def test_reading_imports_neither_torch_nor_pandas():
    program = (
        "import sys; from torchlqr.readers.logs import Log; Log({'x': [1, 2], 'u': [1, 0]}); "
        "sys.exit(bool({'torch', 'pandas'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda line: line,
        lambda line: line.replace(",", ";").replace(".", ","),
        lambda line: line.replace(",", "  ") + "\n",
        lambda line: '"' + line.replace(",", '","') + '","a remark, on\ntwo lines"',
    ],
)
def test_a_long_clean_log_is_read_exactly(rewrite):
    lines, signals = long_lines()
    log = saved([rewrite(lines[0]).replace("\n", ""), *map(rewrite, lines[1:])])
    assert np.array_equal(np.hstack([log.y, log.u]), signals)
    assert (log.dt, log.notes, log.doubts, log.first.sum()) == (0.01, [], [], 1)
    assert set(np.diff(log.lines)) == {1 + rewrite(lines[1]).count("\n")}


@pytest.mark.parametrize(
    "garble",
    [
        lambda line: line + line,
        lambda line: line[:9] + "\0é" + line[9:],
        lambda line: line.replace(",", ',"', 1),
        lambda line: line + ".5",
    ],
)
def test_a_garbled_line_is_left_out_and_counted(garble, caplog):
    lines, signals = long_lines()
    lines[3000] = garble(lines[3000])
    log = saved(lines)
    assert np.array_equal(log.y, np.delete(signals[:, :2], 2999, axis=0))
    assert log.lines[log.first].tolist() == [2, 3002]
    assert log.notes == caplog.messages == ["log.csv has 1 garbled line (line 3001), left out."]
    assert not log.doubts


def test_many_garbled_lines_are_doubted():
    lines, _ = long_lines(500)
    lines[5::10] = [line + "?" for line in lines[5::10]]
    assert "50 garbled lines" in saved(lines).doubts[0]


def test_a_message_among_the_rows_splits_the_log_unless_the_time_shows_that_none_was_lost():
    lines, _ = long_lines(500)
    lines.insert(100, "battery low")
    assert saved(lines).notes == ["log.csv has text in 1 line (line 101), left out."]
    assert (saved(lines).first.sum(), saved(lines, time=False).first.sum()) == (1, 2)


def test_a_fault_in_the_cost_column_never_splits_or_refuses_the_log():
    log = saved(["x,u,cost", "1,0,1", "2,1,high", "3,0,9", "4,1,"])
    assert log.transitions(use_cost=False).z[:, 0].tolist() == [1, 2, 3]
    assert log.transitions(use_cost=True).cost.tolist() == [1, 9]
    log = saved(["x;u;cost", "1;0;1,5", "2;1;2.5"])
    assert np.isnan(log.cost).all()
    assert "mixes points and commas" in log.notes[0]


def test_an_uncleaned_log_keeps_its_order_and_its_glitches():
    lines, signals = long_lines(500)
    lines[100], signals[99] = "0.99,1000.0,0.0,0.0", [1000, 0, 0]
    assert len(saved([lines[0], *lines[:0:-1]]).y) == 499
    log = uncleaned(Path("log.csv"))
    assert np.array_equal(log.transitions(use_cost=True).z, signals[:0:-1])
    assert log.dt is None


def test_npz_logs_hold_matrices_or_columns():
    rows = np.array(ROWS)
    np.savez("a.npz", x=rows[:, :2], u=rows[:-1, 2], cost=[1, 2, 3])
    np.savez("b.npz", x1=rows[:, 0], x2=rows[:, 1], u1=rows[:, 2:], episode=[0, 0, 0, 0])
    assert read(None, "a.npz").z.tolist() == read(None, "b.npz").z.tolist() == ROWS[:-1]
    assert read(None, "a.npz").cost.tolist() == [1, 2, 3]


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "null", "inf", " - "])
def test_a_missing_value_breaks_the_trajectory_and_is_reported(gap, caplog):
    recording = read(f"x1,u1\n1,1\n2,1\n{gap},1\n4,1\n5,{gap}\n6,1\n7,\n")
    assert recording.z[:, 0].tolist() == [1, 4, 6]
    assert recording.x_next[:, 0].tolist() == [2, 5, 7]
    assert "missing value in 2 of its rows (line 4, 6)" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "episode,x1,u1\na,1,0\na,2,\nb,3,0\nb,4,0\n",
        "Episode,x1,u1\n1,1,0\n,2,0\n2,3,0\n,4,0\n",
        "x1,u1\n1,0\n2,0\nx1,u1\n3,0\n4,0\n",
    ],
)
def test_no_transition_joins_two_episodes(content):
    recording = read(content)
    assert recording.x_next.tolist() == [[2], [4]]
    assert recording.first.all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", r"no column x or x1\. Its columns seem to be: a, b\."),
        ("1,2\n3,4\n", r"columns seem to be: c1, c2\. Choose with plant\.states"),
        ("a (m),b\n1,2\n", r"""like this: 'plant\.states="a \(m\)"'$"""),
        ("a:1 b:2\na:3 b:4\n", r"columns seem to be: a, b\."),
        ("x1,u1\n", "too few rows"),
        ('x1,u1\n"1,234.5",2\n', "plant.decimal=point"),
        ("x1,x3,u1\n1,2,3\n", "skips or repeats"),
        ("x1,x1,u1\n1,2,3\n", "skips or repeats"),
        ("x1,u1\n1,2\n1,five\n", "'five' on line 3, column u1"),
        ("x1,u1\n1,2\n1,1_0\n", "'1_0' on line 3"),
        ("x1,u1\n1,5,2,5\n", "Line 2 .* has 4 cells"),
        ("x1;u1\n1,5;2.5\n", "mixes points and commas"),
        ("x1;u1\n1,234;2\n", "decimal or thousands"),
        (b"PK\x03\x04" + bytes(range(256)), "not a text file"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_unclear_logs_are_refused_with_the_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
