import gc
import importlib
import logging
import os
import sys
from typing import NamedTuple

import pytest
import torch

torch.set_num_threads(1)
# For the workers and the commands that they start: each test has one core.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def pytest_collection_finish():
    """The collector would walk through all of torch's objects, again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


class Outcome(NamedTuple):
    failed: bool
    out: str
    err: str


@pytest.fixture(autouse=True)
def _own_folder_and_plain_logging(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", [*root.handlers])  # Hydra sets up logging anew
    level = root.level
    yield
    root.setLevel(level)
    logger = logging.getLogger("torchlqr")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def _pictures_only_where_wanted(request, monkeypatch):
    """Drawing takes longer than most runs. The tests of plotting draw one of each kind."""
    if not request.node.get_closest_marker("page"):
        monkeypatch.setattr("torchlqr.api.runs._has_page", lambda *_: False)
        monkeypatch.setattr("torchlqr.plotting.figures.save", lambda *_: None)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process. An exception that would be a traceback fails the test."""

    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        code = None
        try:
            importlib.import_module(f"torchlqr.{module}").main()
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return Outcome(bool(code), out, err + (code if isinstance(code, str) else ""))

    return run
