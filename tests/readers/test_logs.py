from pathlib import Path

import numpy as np
import pytest

from torchlqr.readers.logs import Log

ROWS = [[0.5, -1.25, 2.0], [1.5, 0.25, -3.0], [1234.5, 7.0, 0.125], [-2.0, 0.001, 1.0]]
CSV = "x1,x2,u1\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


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
