import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.helpers import environment, summary_of
from torchlqr.problems import runs
from torchlqr.training import signals
from torchlqr.training.session import Session

RUN = "train", "samples=500", "measurements=5", "checkpoint_seconds=1e-9"


def test_ctrl_c_cuts_a_long_step_short_and_saves_nothing_of_it(cli, monkeypatch):
    cli(*RUN, "hydra.run.dir=whole")
    advance = Session.advance

    def stuck(self, until):
        if self.samples < 100:
            return advance(self, until)
        self.learner.actor.K.fill_(torch.nan)  # half of an update
        signal.raise_signal(signal.SIGINT)
        time.sleep(20)
        pytest.fail("The step was not interrupted.")

    with monkeypatch.context() as patch:
        patch.setattr(signals, "HOLD_SECONDS", 0.01)
        patch.setattr(Session, "advance", stuck)
        assert "up to its last checkpoint" in cli(*RUN, "hydra.run.dir=r").err
    assert not cli("train", "resume=r").failed
    assert summary_of("r")["seeds"] == summary_of("whole")["seeds"]


def test_ctrl_c_in_the_closing_checks_keeps_the_training(cli, monkeypatch):
    summarise = runs.of_training

    def interrupted(*arguments, ended, **more):
        if ended:
            signal.raise_signal(signal.SIGINT)
        return summarise(*arguments, ended=ended, **more)

    monkeypatch.setattr(runs, "of_training", interrupted)
    assert cli(*RUN, "hydra.run.dir=r").failed
    assert torch.load(Path("r/checkpoint.pt"))["session"]["learner"]["t"] == 500


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_ends_a_command_that_is_deep_in_compiled_code():
    program = """
import hashlib, os, signal, threading
from torchlqr import errors
errors.PATIENCE = 0.05
with errors.command():
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # for half an hour
"""
    arguments = [sys.executable, "-c", program]
    done = subprocess.run(
        arguments, env=environment(), capture_output=True, timeout=60, check=False
    )
    assert (done.returncode, done.stderr[:12]) == (130, b"Interrupted.")
