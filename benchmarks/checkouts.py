"""Trains in a process of any checkout, through the released API alone."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from torchlqr import Plant

_WORKER = """
import json, logging, sys
from torchlqr import Plant, learn

logging.disable(logging.WARNING)
for line in sys.stdin:
    plant, options = json.loads(line)
    summary = learn(Plant(**plant), **options).summary
    assert all(seed["status"] == "ok" for seed in summary["seeds"])
    print(summary["train_seconds"], flush=True)
"""


class Checkout:
    """A process that waits for runs, so that two checkouts can take turns without starting anew."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def training_seconds(self, plant: Plant, **options: Any) -> float:
        matrices = {key: getattr(plant, key).tolist() for key in ("A", "B", "Q", "R", "D0", "K0")}
        print(json.dumps([matrices, options]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            sys.exit(f"The checkout in {self._folder} could not run {options}.")
        return float(answer)

    def close(self) -> None:
        self._process.communicate()
