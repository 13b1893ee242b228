from pathlib import Path

import numpy as np
import pytest

from tests.helpers import plant, simulate_log, summary_of
from torchlqr.control.oracle import Policy
from torchlqr.readers.logs import Layout, read_log

ROWS = [[0.5, -1.25, 2.0], [1.5, 0.25, -3.0], [1234.5, 7.0, 0.125], [-2.0, 0.001, 1.0]]
CSV = "x1,x2,u1\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
HEADER = "x1,x2,x3,x4,u1,u2,u3"


def read(content, name="log.csv", **layout):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(Path(name), Layout(**layout), use_cost=True)


def save(rows, header=HEADER, digits=17):
    np.savetxt("log.csv", rows, f"%.{digits}g", ",", header=header, comments="")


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


@pytest.mark.parametrize("route", ["weights", "cost column", "operating point", "lspi"])
def test_a_log_of_example_2_gives_a_good_gain_and_a_labelled_estimate(cli, route):
    known = plant()
    rows = simulate_log(known, 5000, sigma=3 if route == "lspi" else 1)
    arguments = [f"plant.Q={known.Q.tolist()}", f"plant.R={known.R.tolist()}"]
    if route == "cost column":
        save(np.column_stack([rows, (rows @ known.W * rows).sum(1)]), HEADER + ",cost")
        arguments = []
    else:
        save(rows + 50 * (route == "operating point"))
    arguments += ["algo=lspi"] * (route == "lspi")
    shown = cli("train", "plant=data", "plant.path=log.csv", "hydra.run.dir=r", *arguments)
    seed = summary_of("r")["seeds"][0]
    cost = Policy(known, seed["K"]).J
    assert cost / Policy(known, known.optimum[0]).J < 1.01
    assert seed["samples"] == 4999
    learned = seed["evidence"]["learned"]
    assert abs(learned["cost"] - cost) < learned["high"] - learned["low"] < 0.15 * cost
    assert "estimated: from a linear model fitted to the log" in shown.out
    assert ("operating point" in shown.err) == (route == "operating point")


def test_logs_with_too_little_excitation_are_refused(cli):
    known = plant()

    def refusal(*arguments):
        shown = cli("train", "plant=data", "plant.path=log.csv", *arguments)
        return shown.err if shown.failed else ""

    for digits in (17, 4, 2):
        save(simulate_log(known, 2000, K=known.optimum[0], sigma=0), digits=digits)
        assert "as under pure feedback" in refusal()
    save(simulate_log(known, 5000, K=known.optimum[0], sigma=0.2))
    assert not refusal()
    rows = simulate_log(known, 2000)
    save(rows[:20])
    assert "too few" in refusal()
    save(rows * [1, 0, 1, 1, 1, 1, 1])
    assert "state 2 is constant" in refusal()
    rows[:, 4:] = np.sign(rows[:, 4:])
    save(np.column_stack([rows, (rows**2).sum(1)]), HEADER + ",cost")
    assert "Give them as plant.Q and plant.R" in refusal()
    assert "more than two values" in refusal("plant.Q=1", "algo=lspi")
    assert "choose the actions" in refusal("plant.Q=1", "algo=single_timescale")
    assert not refusal("plant.Q=1")
