from pathlib import Path

import control
import numpy as np
import pytest

import torchlqr
from benchmarks.linear_rigs import WHOLE
from tests.helpers import plant, summary_of


def test_an_unconverged_run_is_doubtful_and_an_unstable_one_rejected(cli, caplog):
    result = torchlqr.learn(plant(), "single_timescale", 500)
    assert result.verdict.level == "doubtful"
    assert f"{result.summary['seeds'][0]['cost_gap']:.0%} more" in caplog.text
    assert result.model is None
    shown = cli("train", "samples=500", "hydra.run.dir=r")
    assert not shown.failed
    assert "Verdict: doubtful" in shown.out
    assert cli("train", "algo.critic_step=100", "samples=1e4", "hydra.run.dir=bad").failed
    assert summary_of("bad")["verdict"]["level"] == "rejected"


def test_a_converged_run_is_trusted_without_a_warning(caplog):
    result = torchlqr.learn(plant(), samples=5000)
    assert (result.verdict.level, caplog.text) == ("trusted", "")
    np.testing.assert_allclose(result.model.A, plant().A, atol=0.1)


def test_a_discrete_plant_with_its_sample_time(cli):
    rig = WHOLE["crane"]
    Path("p.yaml").write_text(f"A: {rig.A.tolist()}\nB: {rig.B.tolist()}\nQ: 1\nR: 1\ndt: 0.05")
    arguments = "plant=file", "plant.path=p.yaml", "samples=2e4"
    assert "plant.discrete=true" in cli("train", *arguments, "hydra.run.dir=twice").err
    cli("train", "resume=twice")
    verdict = summary_of("twice")["verdict"]
    assert verdict["level"] != "trusted"
    assert "sampled again" in verdict["reasons"][0]
    cli("train", *arguments, "plant.discrete=true", "hydra.run.dir=r")
    summary = summary_of("r")
    assert (summary["verdict"]["level"], summary["dt"]) == ("trusted", 0.05)
    np.testing.assert_allclose(summary["K_optimal"], control.dlqr(rig.A, rig.B, np.eye(4), 1)[0])


def test_a_discrete_state_space_keeps_its_sample_time():
    system = control.ss([[0.9]], [[1]], [[1]], 0, 0.25)
    result = torchlqr.learn(system, samples=2000, Q=1, R=1)
    assert (result.controller.dt, result.verdict.level) == (0.25, "trusted")


@pytest.mark.parametrize("A", [[[0, 1], [9, 0.2]], [[0, 1], [-4, -1]]])
def test_a_continuous_plant_without_dt_is_not_trusted(A):
    assert "looks continuous" in torchlqr.Plant(A, [0, 1]).doubts[0]
    assert not torchlqr.Plant(A, [0, 1], discrete=True).doubts
    assert not torchlqr.Plant(A, [0, 1], dt=0.1).doubts
