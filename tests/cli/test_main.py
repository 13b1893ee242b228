import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import environment, summary_of
from torchlqr.cli.batch import composed
from torchlqr.settings import build
from torchlqr.training.config import RunConfig, bundled, defaults


def test_the_main_job_writes_its_folder_and_table(cli):
    shown = cli("train", "+experiment=ex2", "samples=2_000", "seed=5")
    (folder,) = Path("outputs").iterdir()
    summary = summary_of(folder)
    assert not shown.failed
    assert "\r" not in shown.err  # no progress bar outside a terminal
    assert [summary[key] for key in ("format", "plant", "algo", "engine", "sampler")] == [
        3, "ex2", "single_timescale", "fused", "stationary",
    ]  # fmt: skip
    assert [seed["seed"] for seed in summary["seeds"]] == list(range(5, 15))
    best = min(summary["seeds"], key=lambda seed: seed["cost_gap"])
    assert f"seed {best['seed']}: it has the lowest true cost gap" in shown.out
    assert f"{best['K'][0][0]:.5g}" in shown.out
    assert "Closed-loop poles" in shown.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plant.B=[[1,2],[3,4]]", "B has shape 2x2"),
        ("plant.Q=nan", "finite"),
        ("plant.R=[1,-1,1]", "R must be positive definite"),
        ("plant=ex1 plant.B=[[0,0],[0,0]]", "not stabilisable"),
        ("plant=ex1 plant.K0=0", "K0 does not stabilise"),
        ("plant.A=null", "The plant has no A"),
        ("algo.actor_step=-1", "algo.actor_step must be a number, zero or more"),
        ("algo.schedule=constnat", "Did you mean 'constant'?"),
        ("algo=lspi algo.version=3", "algo.version=3 is not a choice. Choose from: 1, 2"),
        ("algo=lspi algo.version=true", "is not a choice"),
        ("sampler=[1]", "is not a choice"),
        ("plant.kind=[1]", "is unknown"),
        ("plant=file plant.path=absent.mat algo.sigma=-1", "algo.sigma must be"),
        ("smaples=10", "no setting 'smaples'. Did you mean 'samples'?"),
        ("algo=lspi algo.sigam=1", "Did you mean 'sigma'?"),
        ("plant=file plant.pth=a", "Did you mean 'path'?"),
        ("critic_step=1", "Did you mean 'algo.critic_step'?"),
        ("+algo.rate=1", "no setting 'algo.rate'"),
        ("+extra=1", "no setting 'extra'"),
        ("experiment=ex2", "+experiment=NAME"),
        ("+experiment=ex3", "There is no experiment 'ex3'"),
        ("algo=lpsi", "Did you mean 'lspi'?"),
        ("samples=1.5", "samples must be a whole number"),
        ("samples=0", "samples must be a whole number"),
        ("samples=null", "give a number of samples"),
        ("samples=${nothing}", "The value of samples cannot be read"),
        ("num_seeds=true", "num_seeds must be a whole number"),
        ("seed=1,2", "Add -m"),
        ("samples", "Write KEY=VALUE"),
        ("device=tpu", "device=tpu is not a choice"),
        ("engine=fused dtype=float32", "float64 only"),
        ("engine=fused algo=exact_gradient", "has no kernel"),
        ("algo=lspi sampler=stationary", "cannot use sampler=stationary"),
        ("+experiment=ex2 algo=zeroth_order samples=1e6", "takes 2,000,000 samples"),
        ("algo._target_=os.getcwd", "must be a subclass"),
        ("plant=file", "Add plant.path"),
        ("resume=nowhere", "no run to resume"),
        ("--experiment ex2", "+experiment=NAME"),
        ("--experimental-rerun=config.pickle", "resume=DIR"),
        ("-m --cfg job", "Only one of"),
        ("--resolve", "--cfg"),
        ("--config-name nope", "There is no config 'nope'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, arguments, message):
    shown = cli("train", *arguments.split())
    assert shown.failed
    assert message in shown.err
    assert len(shown.err.splitlines()) == 1
    assert not list(Path().glob("outputs/*"))


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu(cli):
    assert "needs a CUDA GPU" in cli("train", "device=cuda").err
    assert not cli("train", "device=auto", "samples=100").failed


def test_a_run_whose_seeds_all_diverge_fails_and_keeps_its_record(cli):
    shown = cli("train", "algo.critic_step=100", "samples=1e4", "hydra.run.dir=r")
    assert shown.failed
    assert "1 of 1 seeds diverged" in shown.out
    assert summary_of("r")["seeds"][0]["status"] == "diverged"


@pytest.mark.parametrize(
    ("argument", "answer"), [("--help", "+experiment=ex2"), ("sed=1", "'seed'")]
)
def test_help_and_a_mistyped_key_do_not_import_torch(argument, answer):
    command = [sys.executable, "-X", "importtime", "-m", "torchlqr.train", argument]
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), check=False)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "numba"}
    assert answer in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("algo", bundled("algo"))
def test_an_experiment_leaks_no_key_onto_another_algorithm(algo):
    for experiment in bundled("experiment"):
        config = build(RunConfig, composed([f"+experiment={experiment}", f"algo={algo}"]))
        assert config.algo.keys() == defaults("algo", algo).keys()


def test_experiments_pick_up_the_papers_settings_for_each_pair():
    zeroth = composed(["+experiment=ex2", "algo=zeroth_order"])
    assert (zeroth["samples"], zeroth["algo"]["rollouts"]) == (1000 * 2 * 20_000 * 50, 20_000)
    double = composed(["algo=double_loop", "+experiment=ex1"])
    assert (double["samples"], double["algo"]["inner_steps"]) == (100 * 500_000, 500_000)


def test_a_users_config_is_found_but_not_shadowed_in_silence(cli):
    Path("mine/plant").mkdir(parents=True)
    Path("mine/plant/tank.yaml").write_text("A: [[0.5, 0], [0, 0.9]]\nB: [[1, 0], [0, 1]]\nK0: 0")
    assert not cli("train", "--config-dir", "mine", "plant=tank", "samples=100").failed
    Path("mine/plant/ex1.yaml").write_text("A: 1")
    assert "name of a bundled config" in cli("train", "--config-dir=mine", "plant=ex1").err


def test_overrides_may_stand_on_both_sides_of_a_flag(cli):
    Path("a=b/plant").mkdir(parents=True)
    Path("a=b/plant/tank.yaml").write_text("A: 0.5\nB: 1\nK0: 0")
    arguments = "plant=tank -m seed=1,2 --config-dir a=b samples=100 hydra.sweep.dir=s"
    assert not cli("train", *arguments.split()).failed
    summaries = [summary_of(folder) for folder in sorted(Path("s").glob("*seed*"))]
    assert [summary["seeds"][0]["seed"] for summary in summaries] == [1, 2]
