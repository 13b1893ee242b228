"""The fit of outputs beside SIPPY's (pip install sippy-unipi), and its time on a large log.

python -m benchmarks.identification [FILE ...]

Each FILE is a measured log: its inputs, then as many outputs.
"""

import contextlib
import io
import logging
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.signal

import torchlqr
from benchmarks.linear_rigs import MEASURED, Rig
from torchlqr.control.design import lqg
from torchlqr.control.goal import Goal, numbered
from torchlqr.control.model import Model
from torchlqr.identification.fit import fit_outputs
from torchlqr.linalg import Array, spectral_radius

ROWS, LOGS = 5000, 5
Fitter = Callable[[Array, Array, int], Model]


def ours(y: Array, u: Array, _: int) -> Model:
    return fit_outputs(y, u, np.arange(len(y)) == 0)


def sippy(y: Array, u: Array, order: int) -> Model:
    """PARSIM-K, its method for closed-loop logs, which is told the order."""
    from sippy_unipi import system_identification

    signals = [((each - each.mean(0)) / each.std(0)).T for each in (y, u)]
    with contextlib.redirect_stdout(io.StringIO()):
        s = system_identification(*signals, "PARSIM-K", SS_fixed_order=order)
    matrices = s.B / u.std(0), y.std(0)[:, None] * s.C, s.K / y.std(0)
    return Model(s.A, *matrices, np.eye(y.shape[1]), y.mean(0), u.mean(0))


def fit(model: Model, y: Array, u: Array) -> float:
    """100 (1 - |y - model| / |y - mean|) in a free run, with the best first state and offset."""
    x, free, runs, starts = np.zeros(len(model.A)), model.C, [], []
    for row in u - model.u0:
        runs.append(model.C @ x)
        starts.append(np.hstack([free, np.eye(len(free))]))
        x, free = model.A @ x + model.B @ row, free @ model.A
    left, starts = (y - runs).ravel(), np.vstack(starts)
    if not np.isfinite(starts).all():
        return -np.inf
    left = (left - starts @ np.linalg.lstsq(starts, left)[0]).reshape(y.shape)
    return float(
        100 * (1 - np.linalg.norm(left, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)).mean()
    )


def on_rig(rig: Rig, fitter: Fitter) -> list[str]:
    """The median fit, the median and the worst cost gap, and the median time."""
    names = numbered("y", len(rig.Q)), numbered("u", len(rig.R))
    goal, found = Goal.of({}, *names, scipy.linalg.block_diag(rig.Q, rig.R), []), []
    for seed in range(100, 100 + LOGS):
        random = np.random.default_rng(seed)
        y, u = rig.record(random, rig.test_signal(random, ROWS * 3 // 2))
        start = time.perf_counter()
        model = fitter(y[:ROWS], u[:ROWS], len(rig.A))
        seconds, controller = time.perf_counter() - start, lqg(model, goal)
        gap = rig.gap(controller.linear()) if controller else np.inf
        free_run = spectral_radius(rig.A) < 0.9999
        found.append([fit(model, y[ROWS:], u[ROWS:]) if free_run else np.nan, gap, seconds])
    (share, gap, seconds), worst = np.median(found, 0), np.max(found, 0)[1]
    cells = f"{share:.1f}", f"{gap:.2%} ({worst:.2%})", f"{seconds:.2f}"
    return [cell.replace("nan", "-").replace("inf%", "unstable") for cell in cells]


def on_file(path: str) -> list[str]:
    """The fits on the last third. SIPPY's is that of its best order."""
    u, y = np.hsplit(np.loadtxt(path), 2)
    seen = 2 * len(y) // 3
    models = [[ours(y[:seen], u[:seen], 0)], [sippy(y[:seen], u[:seen], n) for n in range(2, 13)]]
    return [f"{max(fit(model, y[seen:], u[seen:]) for model in each):.1f}" for each in models]


def on_steps(count: int = 40) -> str:
    """Single steps of random plants of up to four lags, with sensor noise and a drifting load."""
    random, rows, found = np.random.default_rng(0), 600, []
    u = 1.0 * (np.arange(rows) >= 60)
    for _ in range(count):
        shares = random.dirichlet(np.full(random.integers(2, 6), 0.7))
        delay, lags = round(100 * shares[0]), (100 * shares[1:]).clip(min=0.3)
        sampled = scipy.signal.ZerosPolesGain([], -1 / lags, 1 / lags.prod()).to_ss().to_discrete(1)
        load = scipy.signal.lfilter([0.001], [1, -0.995], random.normal(size=rows))
        y = scipy.signal.dlsim(sampled, np.pad(u, (delay, 0))[:rows] + load)[1]
        start = time.perf_counter()
        model = ours(y + 0.005 * random.normal(size=y.shape), u[:, None], 0)
        seconds, z = time.perf_counter() - start, np.exp(1j * np.geomspace(1e-3, 3, 200))
        states = np.linalg.solve(z[:, None, None] * np.eye(len(lags)) - sampled.A, sampled.B)
        true = (sampled.C @ states)[:, 0, 0] / z**delay
        at = np.argmax(np.unwrap(np.angle(true)) < -5 / 6 * np.pi)
        best, *others = (each.transfer(z[[at]]).item() for each in (model, *model.plausible))
        found.append([abs(true[at] / best - 1), np.abs(np.array(others) / best - 1).max(), seconds])
    (error, spread, seconds), (errors, spreads, _) = np.median(found, 0), np.transpose(found)
    within = (errors <= spreads).sum()
    return (
        f"error {error:.1%}, spread {spread:.1%}, {within} of {count} within it, "
        f"none beyond it by more than {(errors - spreads).max():.1%}, {seconds:.1f} s"
    )


def large(rows: int, outputs: int, inputs: int) -> str:
    """The whole of `learn`, verdict included, on a random plant with two resonances an input."""
    random = np.random.default_rng(0)
    u = random.normal(size=(rows, inputs))
    y = 0.1 * random.normal(size=(rows, outputs))
    for angle in np.geomspace(0.05, 1.0, 2 * inputs):
        push = (u + 0.3 * random.normal(size=u.shape)) @ random.normal(size=(inputs, 2)) @ [1, 1j]
        mode = scipy.signal.lfilter([0, 0.1], [1, -0.97 * np.exp(1j * angle)], push)
        y += np.outer(mode, [1, 1j] @ random.normal(size=(2, outputs))).real
    start = time.perf_counter()
    result = torchlqr.learn(torchlqr.Log({"y": y, "u": u}, outputs="y"), Q=1, R=1)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = time.perf_counter() - start
    return f"{seconds:.0f} s, {memory:.2f} GB, {result.model!r}, {result.verdict.level}"


def main() -> None:
    logging.disable(logging.WARNING)
    print(f"Step tests, where the phase is -150 degrees: {on_steps()}")
    print(f"20,000 rows with twelve outputs: {large(20_000, 12, 4)}")
    print(f"A million rows with four outputs: {large(10**6, 4, 2)}\n")
    print(
        "| rig | fit | cost gap (worst) | seconds | SIPPY's fit | its gap (worst) | its seconds |"
    )
    print("| --- " * 7 + "|")
    with np.errstate(all="ignore"):
        for name, rig in MEASURED.items():
            print(f"| {' | '.join([name, *on_rig(rig, ours), *on_rig(rig, sippy)])} |")
        for path in sys.argv[1:]:
            print(f"{path}: our fit and SIPPY's: {', '.join(on_file(path))}")


if __name__ == "__main__":
    main()
