import contextlib
import json
import signal
import sqlite3
from pathlib import Path

import pytest

from tests.helpers import environment, spawn, summary_of
from torchlqr.cli.sweeps import folder_name
from torchlqr.training.session import Session

SWEEP = "-m", "samples=3000", "num_seeds=2", "algo.critic_step=0.01,100,-1"


def results(folder):
    return {
        path.parent.name: summary_of(path.parent)["seeds"]
        for path in Path(folder).glob("*/summary.json")
    }


def test_bad_jobs_are_recorded_and_the_rest_go_on(cli):
    shown = cli("train", *SWEEP, "hydra.sweep.dir=s")
    assert not shown.failed
    statuses = {name: seeds[0]["status"] for name, seeds in results("s").items()}
    assert statuses == {"0_algo.critic_step=0.01": "ok", "1_algo.critic_step=100": "diverged"}
    failure = json.loads(Path("s/2_algo.critic_step=-1/failure.json").read_text())
    assert "must be a positive number" in failure["error"]
    assert failure["error"] in shown.out
    assert summary_of("s/1_algo.critic_step=100")["objective"] == 1e12

    before = results("s")
    cli("train", "-m", "samples=4000", "algo.critic_step=0.01,100", "hydra.sweep.dir=s")
    assert results("s") == before  # other settings never overwrite a result
    assert cli("train", "-m", "samples=3000", "algo.critic_step=100,-1").failed


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_same_numbers(cli, launcher):
    cli("train", *SWEEP, "hydra.sweep.dir=basic")
    process = spawn("train", *SWEEP, f"+launcher={launcher}", "hydra.sweep.dir=other")
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert results("other") == results("basic")
    assert Path("other/2_algo.critic_step=-1/failure.json").exists()


def test_a_preempted_job_saves_before_it_is_requeued_and_then_goes_on(cli, monkeypatch):
    arguments = "-m", "samples=1e4", "seed=0,1"
    cli("train", *arguments, "hydra.sweep.dir=whole")
    advance, starts = Session.advance, []

    def preempted(self, until):
        starts.append(self.samples)
        advance(self, until)
        if len(starts) == 100:  # Slurm's warning, which submitit ignores, and then its signal
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGUSR2)

    def requeue(*_):
        raise SystemExit(-1)

    monkeypatch.setattr(Session, "advance", preempted)
    before = signal.signal(signal.SIGUSR2, requeue), signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        assert cli("train", *arguments, "hydra.sweep.dir=s").failed
    finally:
        signal.signal(signal.SIGUSR2, before[0])
        signal.signal(signal.SIGTERM, before[1])
    assert not cli("train", *arguments, "hydra.sweep.dir=s").failed
    assert starts[100] > starts[99]
    assert results("s") == results("whole")


def test_optuna_beats_the_papers_step_sizes(cli):
    common = "+experiment=ex2", "samples=1e5"
    cli("train", *common, "hydra.run.dir=paper")
    assert not cli("train", *common, "+search=step_sizes", "hydra.sweep.dir=s").failed
    objectives = [summary_of(path.parent)["objective"] for path in Path("s").glob("*/summary.json")]
    assert len(objectives) == 20
    assert min(objectives) < summary_of("paper")["objective"]


def test_it_runs_where_no_compile_cache_can_be_written():
    Path("file").touch()
    process = spawn("train", "samples=9", "engine=torch", env=environment(NUMBA_CACHE_DIR="file/x"))
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert "Compiling" in output


def test_folder_names_are_short_and_stay_in_the_sweep():
    assert folder_name("algo.actor_step=0.0123456789,plant.path=../a b/c.mat") == (
        "algo.actor_step=0.01235,plant.path=.._a_b_c.mat"
    )


def test_optuna_keeps_its_study_in_sqlite(cli, monkeypatch):
    words = "+search=step_sizes", "samples=1e5", "measurements=3", "hydra.sweeper.n_trials=1"
    words += ("hydra.sweeper.study_name=steps",)
    for _ in range(2):
        assert not cli("train", *words, "hydra.sweeper.storage=sqlite:///study.db").failed
    with contextlib.closing(sqlite3.connect("study.db")) as study:
        assert study.execute("select state from trials").fetchall() == [("COMPLETE",)] * 2
    words += ("hydra.sweeper.storage=sqlite:///absent/study.db",)
    assert "Optuna cannot use its storage" in cli("train", *words).err
    monkeypatch.setattr("torchlqr.cli.main.version", lambda package: "2.0")
    assert "pip install 'sqlalchemy<2'" in cli("train", *words).err
