"""Times the default method on large random plants: `python -m benchmarks.large_plants [FOLDER]`.

FOLDER is another checkout of torchlqr, which then runs the plant of 100 states too.
"""

import os
import subprocess
import sys
from pathlib import Path

# Only released names, so that it runs in any checkout.
JOB = """
import resource, sys, time
import numpy as np
from torchlqr import Plant, learn

def run(n, m, samples):
    A, B = np.hsplit(np.random.default_rng(0).normal(size=(n, n + m)), [n])
    return learn(Plant(0.9 * A / abs(np.linalg.eigvals(A)).max(), B), samples=samples)

start = time.process_time()
gap = run(*map(int, sys.argv[1:])).summary["seeds"][0]["cost_gap"]
seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(f"{seconds:.1f} s | {peak / 1e6:.2f} GB | {gap:.2%} |")
"""


def row(checkout: Path, states: int, inputs: int, samples: int) -> str:
    command = [sys.executable, "-c", JOB, *map(str, (states, inputs, samples))]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    measured = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return f"| {checkout.name} | {states} | {inputs} | {samples:,} | {measured.strip()}"


if __name__ == "__main__":
    here = Path(__file__).resolve().parents[1]
    print("| checkout | states | inputs | samples | CPU time | peak memory | cost gap |")
    print("| --- " * 7 + "|")
    for checkout in (here, *(Path(folder).resolve() for folder in sys.argv[1:])):
        row(checkout, 20, 10, 2_000)  # fills the compiler's cache
        print(row(checkout, 100, 10, 20_000), flush=True)
    print(row(here, 500, 50, 20_000))
