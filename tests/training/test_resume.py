import errno
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from tests.helpers import ROOT, SMALL, plant, simulate_log, spawn, summary_of
from torchlqr import learn
from torchlqr.envs.plant_env import PlantEnv
from torchlqr.runs.folder import locked
from torchlqr.training import loop
from torchlqr.training.session import Session


class Crash(BaseException):
    """Ends a run as SIGKILL would: nothing more is saved."""


@pytest.fixture
def after_chunks(monkeypatch):
    """Calls `action` once, after that many chunks of training."""

    def install(count, action):
        advance, calls = Session.advance, []

        def counted(self, until):
            advance(self, until)
            calls.append(until)
            if len(calls) == count:
                monkeypatch.setattr(Session, "advance", advance)
                action()

        monkeypatch.setattr(Session, "advance", counted)

    return install


def crash():
    raise Crash


def assert_same_run(folder, expected):
    assert summary_of(folder)["seeds"] == summary_of(expected)["seeds"]
    assert Path(folder, "curves.csv").read_bytes() == Path(expected, "curves.csv").read_bytes()
    assert logged(folder) == logged(expected)


def logged(folder):
    """Every record of one curve, with nothing purged by the reader."""
    files = Path(folder).glob("events*")
    events = [event for path in files for event in LegacyEventFileLoader(str(path)).Load()]
    values = [(event.step, value) for event in events for value in event.summary.value]
    return [(step, value.simple_value) for step, value in values if value.tag == "policy/gain_norm"]


@pytest.mark.parametrize(
    ("algo", "engine", "K0"),
    [(name, "auto", 0) for name in SMALL]
    + [("single_timescale", "torch", 0), ("preconditioned", "auto", None)],
)
def test_a_crashed_run_resumes_bit_for_bit(algo, engine, K0, after_chunks, monkeypatch, cli):
    samples, settings = SMALL[algo]
    options = {"settings": settings, "engine": engine, "num_seeds": 2, "measurements": 30}
    learn(plant(K0=K0), algo, samples, output="whole", **options)
    monkeypatch.setattr(loop, "LOG_SECONDS", 0)
    after_chunks(2, crash)
    with pytest.raises(Crash):
        learn(plant(K0=K0), algo, samples, output="r", checkpoint_seconds=1e-9, **options)
    # The second attempt logs beyond its checkpoint before it is lost.
    after_chunks(2, crash)
    with pytest.raises(Crash):
        cli("train", "resume=r", "checkpoint_seconds=1000")
    after_chunks(2 if algo == "zeroth_order" else 9, crash)
    with pytest.raises(Crash):
        cli("train", "resume=r", "checkpoint_seconds=1e-9")
    assert not cli("train", "resume=r", "threads=1", "checkpoint_seconds=1000").failed
    assert_same_run("r", "whole")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_and_fails(number, after_chunks, cli):
    cli("train", "samples=1e4", "hydra.run.dir=whole")
    after_chunks(100, lambda: signal.raise_signal(number))
    shown = cli("train", "samples=1e4", "hydra.run.dir=r")
    seed = summary_of("r")["seeds"][0]
    assert shown.failed
    assert "resume=" in shown.err
    assert seed["status"] == "interrupted"
    assert (
        torch.load("r/checkpoint.pt", weights_only=True)["session"]["learner"]["t"]
        == seed["samples"]
        > 0
    )
    assert "interrupted" in cli("export", "r").err
    assert not cli("train", "resume=r").failed
    assert_same_run("r", "whole")


def test_a_real_process_that_is_killed_resumes(cli):
    arguments = "samples=1e7", "checkpoint_seconds=0.05"
    cli("train", *arguments, "hydra.run.dir=whole")
    process = spawn("train", *arguments, "hydra.run.dir=r")
    path, deadline = Path("r/checkpoint.pt"), time.monotonic() + 120
    while not (path.exists() and torch.load(path)["session"]["learner"]["t"]):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert not Path("r/summary.json").exists()
    assert not cli("train", "resume=r").failed
    assert_same_run("r", "whole")


def test_settings_may_be_repeated_but_not_changed(cli):
    cli("train", "+experiment=ex1", "algo=lspi", "samples=1000", "hydra.run.dir=r")
    before = summary_of("r")
    assert not cli("train", "resume=r", "+experiment=ex1", "samples=1e3", "algo.version=1").failed
    for argument in ("samples=900", "algo=double_loop", "algo.sigma=2", "plant=ex2", "seed=1"):
        assert f"{argument} conflicts with the run" in cli("train", "resume=r", argument).err
    assert "already holds a run" in cli("train", "hydra.run.dir=r").err
    with locked(Path("r")):
        assert "Another process is writing" in cli("train", "resume=r").err
    assert summary_of("r") == before
    assert not list(Path().glob("outputs/*"))


def test_python_resume_checks_the_plant_and_the_settings():
    learn(plant(), samples=500, output="r")
    with pytest.raises(ValueError, match="samples=400 conflicts"):
        learn(plant(), samples=400, output="r", resume=True)
    with pytest.raises(ValueError, match="plant or log has changed"):
        learn(plant(Q=2), samples=500, output="r", resume=True)


def test_a_damaged_or_newer_checkpoint_is_named(cli):
    cli("train", "samples=1000", "hydra.run.dir=r")
    path = Path("r/checkpoint.pt")
    good, content = path.read_bytes(), torch.load(path)
    at = good.index(content["session"]["learner"]["actor"]["K"].numpy().tobytes())
    for bad in (b"", good[:-100], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
        path.write_bytes(bad)
        assert "is damaged" in cli("train", "resume=r").err
    torch.save(content | {"config": Path("not allowed")}, path)
    assert "is damaged" in cli("train", "resume=r").err
    torch.save(content | {"format": 99}, path)
    assert "from a newer torchlqr" in cli("train", "resume=r").err


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, after_chunks, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cli("train", "samples=1e4", "hydra.run.dir=whole")
    fsync = os.fsync
    after_chunks(50, lambda: monkeypatch.setattr(os, "fsync", full))
    shown = cli("train", "samples=1e4", "checkpoint_seconds=1e-9", "hydra.run.dir=r")
    assert shown.failed
    assert "checkpoint.pt: No space left on device. Free some disk space" in shown.err
    monkeypatch.setattr(os, "fsync", fsync)
    assert not cli("train", "resume=r", "checkpoint_seconds=60").failed
    assert_same_run("r", "whole")


def test_a_folder_that_cannot_be_made(cli):
    Path("file").touch()
    assert "Error: Cannot use" in cli("train", "hydra.run.dir=file/r").err


def test_resume_needs_no_plant_file_but_the_same_log(cli, after_chunks):
    Path("p.yaml").write_text("A: [0 1; 2 0]\nB: [1 0; 0 1]\ndt: 0.1")
    rows = simulate_log(plant(), 2000)
    np.savez("log.npz", x=rows[:, :4], u=rows[:, 4:])
    for name, source in (("file", "p.yaml"), ("data", "log.npz")):
        arguments = f"plant={name}", f"plant.path={source}", "samples=1999"
        cli("train", *arguments, f"hydra.run.dir={name}_whole")
        after_chunks(5, lambda: signal.raise_signal(signal.SIGINT))
        assert cli("train", *arguments, f"hydra.run.dir={name}").failed
    Path("p.yaml").unlink()
    Path("log.npz").rename("moved.npz")
    np.savez("log.npz", x=rows[1:, :4], u=rows[1:, 4:])
    assert "plant or log has changed" in cli("train", "resume=data").err
    cli("train", "resume=data", "plant.path=moved.npz")
    cli("train", "resume=file")
    assert_same_run("data", "data_whole")
    assert_same_run("file", "file_whole")


def test_an_outside_simulator_resumes_in_a_new_episode(after_chunks, cli):
    known, options = plant("ex1"), {"samples": 2000, "output": "r", "evaluation_samples": 100}
    after_chunks(30, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        learn(PlantEnv(known), **options)
    assert "resume=True" in cli("train", "resume=r").err
    np.testing.assert_allclose(
        learn(PlantEnv(known), resume=True, **options).K, known.optimum[0], atol=0.1
    )


@pytest.mark.parametrize(
    "stored", sorted((ROOT / "tests/data/format1").glob("*")), ids=lambda p: p.name
)
def test_stored_runs_of_format_1_open_whole(stored, cli):
    """Each was interrupted half-way. expected.csv holds the gain of the unbroken run."""
    shutil.copytree(stored, "r")
    assert stored.name in cli("report", "r").out
    assert not cli("train", "resume=r").failed
    expected = np.loadtxt("r/expected.csv", delimiter=",")
    np.testing.assert_allclose(summary_of("r")["seeds"][0]["K"], expected, atol=1e-9)
    assert Path("r/curves.csv").read_text().startswith((stored / "curves.csv").read_text())


@pytest.mark.parametrize("freed", [True, False])
def test_a_spreadsheet_that_locks_the_curves_ends_nothing(cli, monkeypatch, freed):
    """As on Windows, where such a file can be neither opened for writing nor replaced."""
    arguments, refusals = ("train", "samples=1000", "measurements=20"), []

    def locking(call, place):
        def locked(*given, **more):
            target = Path(given[place])
            if (
                target.name == "curves.csv"
                and target.exists()
                and len(refusals) < (3 if freed else 999)
            ):
                refusals.append(target)
                raise PermissionError(errno.EACCES, "Permission denied")
            return call(*given, **more)

        return locked

    cli(*arguments, "hydra.run.dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr(loop, "LOG_SECONDS", 0)
        patch.setattr(Path, "open", locking(Path.open, 0))
        patch.setattr(Path, "replace", locking(Path.replace, 1))
        shown = cli(*arguments, "hydra.run.dir=r")
    assert not shown.failed
    assert len(refusals) >= 3
    assert ("is locked" in shown.err) != freed
    if not freed:
        cli("train", "resume=r")
    assert_same_run("r", "whole")
