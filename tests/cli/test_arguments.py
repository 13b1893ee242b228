import io
import re
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import plant, simulate_log, summary_of
from torchlqr.cli.arguments import for_hydra
from torchlqr.cli.job import overridden
from torchlqr.training.session import Session

QUICK = "samples=100", "measurements=3"


@pytest.mark.parametrize("key", ["plant.path", "resume", "hydra.run.dir"])
@pytest.mark.parametrize(
    "name",
    ["Prüfstand (2).csv", "0_a=1,b=2", "it's.mat", "007", "1e3", "[a]", "C:\\a b\\", "#1; 数据"],
)
def test_a_path_is_taken_as_typed(key, name):
    assert overridden(for_hydra([f"{key}={name}"])) == {key: name}


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("plant.path='a (1).csv'", "a (1).csv"),
        ("resume=a\\=b", "a=b"),
        ("resume=null", None),
        ("resume=a,b", "a,b"),  # it exists
        ("plant.states=[Winkel (°),Rate]", ["Winkel (°)", "Rate"]),
        ("plant.inputs=Spannung (V)", "Spannung (V)"),
        ("plant.A=[1 2; 3 4]", "[1 2; 3 4]"),
        ("plant.Q=[1,2]", [1, 2]),
        ("plant.path=[a.csv,b (2).csv]", ["a.csv", "b (2).csv"]),
    ],
)
def test_hydras_own_spellings_stay_and_names_need_none(word, value):
    Path("a,b").mkdir()
    assert list(overridden(for_hydra([word])).values()) == [value]


def test_a_sweep_over_logs_with_awkward_names(cli):
    names = "Prüfstand (1).csv", "Prüfstand (2).csv"
    for seed, name in enumerate(names):
        rows = simulate_log(plant("ex1"), 200, seed)
        np.savetxt(name, rows, delimiter=",", header="x1,x2,u1,u2", comments="")
    words = "-m", "plant=data", f"plant.path={','.join(names)}", "plant.Q=1", "hydra.sweep.dir=ä ö"
    cli("train", *words, "measurements=3")
    summaries = [summary_of(path.parent) for path in sorted(Path("ä ö").glob("*/summary.json"))]
    assert tuple(Path(each["config"]["plant"]["path"]).name for each in summaries) == names


def test_the_printed_resume_command_of_a_sweeps_job_works(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Session, "prepare", lambda _: signal.raise_signal(signal.SIGINT))
        shown = cli("train", "-m", "seed=1,2", "burn_in=1,2", *QUICK, "hydra.sweep.dir=my (runs)")
    assert not cli("train", *shlex.split(re.search("Go on with: (.*)", shown.err)[1])).failed
    assert summary_of("my (runs)/0_burn_in=1,seed=1")["seeds"][0]["status"] == "ok"


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "数据"), ("ascii", "ü"), ("utf-8", "\udcfc")]
)
def test_a_name_that_the_console_cannot_encode(cli, monkeypatch, encoding, name):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    assert not cli("train", *QUICK, f"hydra.run.dir={name}").failed
    console.seek(0)
    assert f"Saved in {ascii(name)[1:-1]}" in console.read()


def test_hydras_help_ignores_overrides(cli):
    shown = cli("train", "--hydra-help", "samples=1", "algo=lspi")
    assert not shown.failed
    assert "--multirun" in shown.out
