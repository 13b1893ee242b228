"""Times the reading of a clean log beside pandas: python -m benchmarks.reading [ROWS [STATES]].

The readers take turns, each time in a fresh process, whose peak memory is shown. The least
processor time counts. torchlqr's includes the checks of the time column and the search for
glitches.
"""

import importlib
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

READERS = {"pandas": ("pandas", "read_csv"), "torchlqr": ("torchlqr.readers.logs", "Log")}


def write_log(path: Path, rows: int, states: int, digits: int) -> None:
    """First-order lags with process noise, all driven by one random input."""
    import scipy.signal

    random, poles = np.random.default_rng(0), np.linspace(0.5, 0.99, states)
    memory = np.zeros((states, 1))
    with path.open("w") as file:
        print("time", *(f"x{i + 1}" for i in range(states)), "u1", sep=",", file=file)
        for start in range(0, rows, 100_000):
            block = random.normal(size=(min(rows - start, 100_000), states + 2))
            block[:, 0] = 0.01 * (start + np.arange(len(block)))
            for i, pole in enumerate(poles):
                drive = block[:, -1] + 0.1 * block[:, i + 1]
                block[:, i + 1], memory[i] = scipy.signal.lfilter(
                    [0, 1], [1, -pole], drive, zi=memory[i]
                )
            np.savetxt(file, block, ["%.2f"] + [f"%.{digits}g"] * (states + 1), ",")


def measure(reader: str, path: Path) -> tuple[float, float]:
    """Seconds and gigabytes."""
    module, name = READERS[reader]
    read, times = getattr(importlib.import_module(module), name), []
    for _ in range(2):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    unit = 1 if sys.platform == "darwin" else 1024
    return min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main(rows: int = 1_000_000, states: int = 4) -> None:
    print(f"{rows:,} rows of a time, {states} states and an input\n")
    print("| digits | file | pandas | torchlqr | ratio |\n| --- | --- | --- | --- | --- |")
    for digits in (6, 17) if rows * states <= 2e7 else (6,):  # a log holds at most 1 GiB
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            apart(write_log, path, rows, states, digits)
            turns = [[apart(measure, reader, path) for reader in READERS] for _ in range(3)]
            theirs, ours = np.min(turns, axis=0)
            cells = " | ".join(
                f"{seconds:.2f} s, {size:.2f} GB" for seconds, size in (theirs, ours)
            )
            size = path.stat().st_size / 1e6
            print(f"| {digits} | {size:.0f} MB | {cells} | {ours[0] / theirs[0]:.1f} |")


if __name__ == "__main__":
    main(*(int(float(argument)) for argument in sys.argv[1:]))
