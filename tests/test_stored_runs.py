"""Runs of format 2, as the release stored them. expected.csv holds the gain that it went on to."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, plant, summary_of
from torchlqr import Controller, learn
from torchlqr.envs.plant_env import PlantEnv

STORED = ROOT / "tests/data/format2"
METHODS = ["single_timescale", "preconditioned", "recursive", "certainty_equivalence"]


@pytest.mark.parametrize("name", [*METHODS, "log_of_states"])
def test_an_interrupted_run_goes_on_to_the_same_gain(name, cli):
    shutil.copytree(STORED / name, "r")
    moved = ["plant.path=r/log.csv"] * Path("r/log.csv").exists()
    assert not cli("train", "resume=r", *moved).failed
    expected = np.loadtxt("r/expected.csv", delimiter=",")
    np.testing.assert_allclose(summary_of("r")["seeds"][0]["K"], expected, atol=1e-9)
    assert Path("r/curves.csv").read_text().startswith((STORED / name / "curves.csv").read_text())


def test_a_run_on_a_simulator_goes_on_to_the_same_gain():
    shutil.copytree(STORED / "simulator", "r")
    options = {"samples": 400, "evaluation_samples": 100, "measurements": 6, "Q": 1, "R": 1}
    result = learn(PlantEnv(plant("ex1")), output="r", resume=True, **options)
    np.testing.assert_allclose(result.K, np.loadtxt("r/expected.csv", delimiter=","), atol=1e-6)


@pytest.mark.page
def test_a_finished_run_keeps_its_controller_and_gets_its_files(cli):
    shutil.copytree(STORED / "finished_log_of_outputs", "r")
    before = summary_of("r")
    verdict = f"Verdict: {before['verdict']['level']}"
    assert verdict in cli("train", "resume=r", "plant.path=r/log.csv").out
    assert summary_of("r") == before
    assert verdict in Path("r/report.html").read_text()
    assert not cli("export", "r").failed
    np.testing.assert_array_equal(
        Controller.load("r/export").K, before["seeds"][0]["controller"]["K"]
    )


def test_a_stored_run_takes_no_new_wish_in_silence():
    shutil.copytree(STORED / "finished_log_of_outputs", "r")
    keys = {"outputs": "y", "max_error": 1, "max_effort": 3, "track": "y", "measurements": 6}
    for wish in {"max_sensitivity": 1.3}, {"u_rate": 1}, {"control_dt": 0.02}:
        with pytest.raises(ValueError, match=f"{next(iter(wish))}=.* conflicts"):
            learn("r/log.csv", output="r", resume=True, **keys | wish)
    assert learn("r/log.csv", output="r", resume=True, **keys).summary["format"] == 2


def test_a_wish_cannot_be_dropped_in_silence():
    learn(plant(), samples=500, output="r", u_max=9)
    with pytest.raises(ValueError, match="u_max=None conflicts"):
        learn(plant(), samples=500, output="r", resume=True)
