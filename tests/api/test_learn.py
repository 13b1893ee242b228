from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
import torch

from tests.helpers import plant, simulate_log, summary_of
from torchlqr import Log, Plant, learn, solve

A, B = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.0], [0.5]])
KNOWN = Plant(A, B, K0=0)
ROWS = simulate_log(KNOWN, 400)
COLUMNS = {"x": ROWS[:, :2], "u": ROWS[:, 2:]}
QUICK = {"samples": 300, "engine": "torch", "measurements": 8}


@pytest.fixture(autouse=True)
def _no_open_figure():
    yield
    plt.close("all")


@pytest.mark.parametrize(("name", "keys"), [("boeing747", {"R": 2}), ("random", {"states": 3})])
def test_a_name_gives_the_run_of_the_command_line(cli, name, keys):
    words = [f"{key}={value}" for key, value in QUICK.items()]
    words += [f"plant.{key}={value}" for key, value in keys.items()]
    cli("train", f"plant={name}", "algo=certainty_equivalence", *words, "hydra.run.dir=r")
    found, expected = learn(name, **keys, **QUICK).summary, summary_of("r")
    assert (found["seeds"], found["config"]) == (expected["seeds"], expected["config"])


def test_a_path_is_a_plant_file(cli):
    scipy.io.savemat("two.mat", {"A": A, "B1": 2 * B, "B2": B})
    np.savez("both.npz", A=A, B=B, **COLUMNS)
    Path("p.yaml").write_text(f"A: {A.tolist()}\nB: {B.tolist()}")
    sparse = {"Q": scipy.sparse.eye_array(2), "R": torch.ones(1), "output": "r"}
    for path, keys in ("two.mat", {"B": "B2"} | sparse), (Path("both.npz"), {}), ("p.yaml", {}):
        optimal = learn(path, **keys, **QUICK).summary["K_optimal"]
        np.testing.assert_allclose(optimal, control.dlqr(A, B, np.eye(2), 1)[0])
    assert not cli("train", "resume=r").failed


def test_a_path_a_frame_and_a_dict_are_logs():
    frame = pd.DataFrame(ROWS, columns=["angle", "rate", "volts"])
    frame.to_csv("rig.csv", index=False)
    np.savez("plain.npz", **COLUMNS)
    scipy.io.savemat("named.mat", {name: frame[name].to_numpy()[:, None] for name in frame})
    names = {"states": ["angle", "rate"], "inputs": "volts", "dt": 0.1}
    expected = learn(Log(COLUMNS), Q=1, R=1).K
    cases = (
        ("rig.csv", names),
        ("named.mat", names),
        (frame, names),
        ("plain.npz", {}),
        (COLUMNS, {}),
    )
    for source, keys in cases:
        result = learn(source, Q=1, R=1, **keys)
        np.testing.assert_allclose(result.K, expected)
        assert result.controller.dt == keys.get("dt")


def test_a_state_space_is_sampled_or_keeps_its_dt():
    system = scipy.signal.StateSpace([[0, 1], [2, 0]], B, np.eye(2), np.zeros((2, 1)))
    sampled = system.to_discrete(0.1)
    expected = control.dlqr(sampled.A, sampled.B, np.eye(2), 1)[0]
    np.testing.assert_allclose(solve(sampled).K, expected)
    other = control.ss(sampled.A, sampled.B, np.eye(2), 0, 0.1)
    for source, keys in (system, {"dt": 0.1}), (sampled, {}), (other, {}):
        result = learn(source, K0=expected, **keys, **QUICK)
        np.testing.assert_allclose(result.summary["K_optimal"], expected)
        assert result.controller.dt == 0.1
    with pytest.raises(ValueError, match="continuous"):
        learn(system)
    with pytest.raises(ValueError, match="already discrete"):
        learn(sampled, dt=0.2)


@pytest.mark.parametrize(
    "thing",
    [None, 3, A, (A, B), "nothing", Plant, torch.nn.Linear(1, 1), scipy.signal.lti([1], [1, 1])],
)
def test_anything_else_is_told_what_learn_takes(thing):
    with pytest.raises(ValueError, match=r"plant's name.*path.*StateSpace.*DataFrame.*Gymnasium"):
        learn(thing)


@pytest.mark.parametrize(
    ("thing", "keys", "message"),
    [
        ("boeing474", {}, "Did you mean 'boeing747'"),
        ("absent.mat", {}, "absent.mat"),
        ("ex1", {"max_eror": 1}, "Did you mean 'max_error'"),
        ("ex1", {"outputs": "y"}, "outputs does not apply"),
        (KNOWN, {"path": "a.mat"}, "path does not apply"),
        ({"A": A, "B": B}, {}, r"Plant\(\*\*matrices\)"),
        ("absent.mat", {"settings": {"sigma": -1}}, "algo.sigma"),  # before the plant is read
    ],
)
def test_mistakes_are_named(thing, keys, message):
    with pytest.raises(ValueError, match=message):
        learn(thing, **keys)


def drawn(result):
    figure = result.plot()
    figure.canvas.draw()
    assert plt.get_fignums() == [figure.number]
    return figure.axes


def test_the_result_shows_itself_as_text_table_and_figure():
    result = learn(KNOWN, seed=4, num_seeds=3, output="r", **QUICK)
    for part in "3 ok", f"{result.K[0, 0]:.4f}", result.verdict.level, "cost gap", "300 samples":
        assert part in repr(result)
    stored = pd.read_csv("r/curves.csv").drop(columns="format")
    pd.testing.assert_frame_equal(pd.DataFrame(result.table)[stored.columns], stored)
    mean = drawn(result)[1].lines[0].get_ydata()
    np.testing.assert_allclose(mean, result.curves["cost_gap"][1:].mean(1))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_result_without_a_gain_shows_itself_too():
    lost = learn(plant(), "single_timescale", settings={"critic_step": 1e4}, **QUICK)
    assert "1 diverged" in repr(lost)
    assert "rejected" in repr(lost)
    assert "1 of 1 diverged" in drawn(lost)[0].texts[0].get_text()
    plt.close("all")
    outputs = learn({"y": ROWS[:, 0], "u": ROWS[:, 2]}, Q=1, R=1)
    assert repr(outputs.controller) in repr(outputs)
    assert [line.get_label() for line in drawn(outputs)[0].lines] == ["measured", "model"]
    assert len(pd.DataFrame(outputs.table)) == len(outputs.curves["samples"])


def test_a_notebook_does_not_show_the_figure_twice(monkeypatch):
    figure = learn(KNOWN, **QUICK).plot()
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_(include=None, exclude=None)  # as a cell's value
    assert not plt.get_fignums()
