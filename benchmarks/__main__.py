"""Prints every ratio of docs/performance.md: `python -m benchmarks [SECTION ...]`.

The two sides of a ratio run in turns, and the best time of each counts: a shared machine only adds.
"""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import references
from torchlqr.cli.batch import composed
from torchlqr.settings import build
from torchlqr.training.config import RunConfig
from torchlqr.training.loop import train
from torchlqr.training.session import Session
from torchlqr.training.sources import from_config

Row = tuple[str, str, str, float]  # what, first side, second side, ratio
MAIN_JOB = "+experiment=ex2"
STEPS = 10**7  # of the main job, over all seeds


def session(*overrides: str) -> Session:
    config = build(RunConfig, composed(overrides))
    ready = Session(from_config(config.plant), config)
    ready.prepare()
    return ready


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def in_turns(*sides: Callable[[], float], rounds: int = 5) -> list[float]:
    results = [[side() for side in sides] for _ in range(rounds)]
    return [min(each) for each in zip(*results, strict=True)]


def training_seconds(*overrides: str) -> float:
    return train(session(MAIN_JOB, *overrides))[0]["train_seconds"]


def python(*arguments: str, **environment: str) -> tuple[float, float]:
    """The seconds and peak megabytes of a new Python process."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        paths = {"PYTHONPATH": str(Path(__file__).parents[1])}
        # A child's peak starts from its parent's size, so a small process stands in between.
        command = [sys.executable, "-S", "-c", _PEAK, sys.executable, *arguments]
        peak = subprocess.check_output(command, cwd=folder, env=os.environ | paths | environment)
        return time.perf_counter() - start, int(peak) / (
            2**20 if sys.platform == "darwin" else 2**10
        )


_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
trainer = functools.partial(python, "-m", "torchlqr.train")


def ns(seconds: float) -> str:
    return f"{seconds * 1e9:,.0f} ns"


def fused() -> Iterator[Row]:
    plant, generator, buffer = session().problem.plant, np.random.default_rng(0), np.empty(10**4)

    def normal() -> float:
        return sum(timed(generator.standard_normal, out=buffer) for _ in range(1000)) / 10**7

    loop, draw, stationary, trajectory, two = in_turns(
        lambda: timed(references.numpy_loop, plant, 3000) / 3000,
        normal,
        lambda: training_seconds("threads=1") / STEPS,
        lambda: training_seconds("threads=1", "sampler=trajectory") / STEPS,
        lambda: training_seconds("threads=2") / STEPS,
        rounds=9,
    )
    yield "NumPy and SciPy loop / fused step", ns(loop), ns(stationary), loop / stationary
    for name, step, count in (("stationary", stationary, 14), ("trajectory", trajectory, 10)):
        what = f"{name} step / NumPy drawing its {count} normal numbers"
        yield what, ns(step), ns(count * draw), step / (count * draw)
    yield "one thread / two threads", ns(stationary), ns(two), stationary / two


def overhead() -> Iterator[Row]:
    runs = []

    def everything() -> float:
        with tempfile.TemporaryDirectory() as folder:
            run = session(MAIN_JOB)
            runs.append((timed(train, run, Path(folder)), run.train_seconds))
            return runs[-1][0]

    _, bare = in_turns(everything, lambda: timed(session(MAIN_JOB).advance, 10**6), rounds=15)
    whole, training = min(runs)
    for name, part in (("its training time", training), ("the same steps in one chunk", bare)):
        what = f"main job with measuring, logging and saving / {name}"
        yield what, f"{whole:.3f} s", f"{part:.3f} s", whole / part


def start_up() -> Iterator[Row]:
    job, importing, helping = in_turns(
        lambda: trainer(MAIN_JOB)[0],
        lambda: python("-c", "import torch")[0],
        lambda: trainer("--help")[0],
    )
    yield "whole main job / import torch", f"{job:.2f} s", f"{importing:.2f} s", job / importing
    yield "--help / import torch", f"{helping:.2f} s", f"{importing:.2f} s", helping / importing


def multiplications(algo: str, n: int) -> float:
    """In one trajectory step with n states and n / 2 inputs, without the terms linear in n."""
    m, d = n / 2, 1.5 * n
    simulator = m * n + n * d + n * n + d * d
    if algo == "single_timescale":  # u', five passes over the features, and the actor's E
        return simulator + m * n + 5 * d * d / 2 + m * m * n + 2 * m * n
    return simulator + 2 * m * n + 5 * d * d / 2 + d * d + m * d + m * m + 2 * n * n


def sizes() -> Iterator[Row]:
    def overrides(algo: str, n: int) -> list[str]:
        shape = [f"plant.states={n}", f"plant.inputs={n // 2}", "plant.K0=0"]
        return ["plant=random", *shape, f"algo={algo}", "sampler=trajectory", "threads=1"]

    def step(algo: str, n: int) -> float:
        # A budget this large keeps Algorithm 1's steps small enough for 100 states.
        run, steps = session(*overrides(algo, n), "samples=1e12"), 10**8 // (n + 6) ** 2
        run.advance(min(run.learner.steps_left, steps * 20) if algo == "preconditioned" else 1)
        seconds = timed(run.advance, run.samples + steps)
        assert run.learner.alive.all()
        return seconds / steps

    for algo in ("single_timescale", "preconditioned"):
        times = in_turns(*(functools.partial(step, algo, n) for n in (4, 40, 100)), rounds=3)
        for (n, small), (N, large) in itertools.pairwise(zip((4, 40, 100), times, strict=True)):
            needed = multiplications(algo, N) / multiplications(algo, n)
            what = f"{algo} step, {N} / {n} states (its arithmetic: {needed:.3g})"
            yield what, ns(large), ns(small), large / small
        for n in (8, 100):  # the largest specialised build, and the general one
            with tempfile.TemporaryDirectory() as cache:
                arguments = *overrides(algo, n), "samples=1", "algo.critic_step=1e-9"
                cold, warm = (trainer(*arguments, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
            what = f"{algo}, {n} states: empty / warm compile cache"
            yield what, f"{cold:.1f} s", f"{warm:.1f} s", cold / warm


def memory() -> Iterator[Row]:
    for algo in ("single_timescale", "preconditioned", "lspi", "certainty_equivalence"):
        trainer(f"algo={algo}", "samples=1e3")  # compiling takes memory of its own
        small, large = (trainer(f"algo={algo}", f"samples={n}")[1] for n in ("1e6", "1e7"))
        yield (
            f"{algo} memory, 1e7 / 1e6 samples",
            f"{large:.0f} MB",
            f"{small:.0f} MB",
            large / small,
        )
    few, many = (trainer(MAIN_JOB, "samples=1e5", f"num_seeds={n}")[1] for n in (10, 1000))
    yield "memory, 1,000 / 10 seeds", f"{many:.0f} MB", f"{few:.0f} MB", many / few


def torch_engine() -> Iterator[Row]:
    plant = session().problem.plant

    def engine(sampler: str, seeds: int) -> float:
        run = session(MAIN_JOB, "engine=torch", f"sampler={sampler}", f"num_seeds={seeds}")
        return timed(run.advance, 2000) / 2000

    def eager(sampler: str) -> float:
        return timed(references.eager_loop, plant, 2000, sampler == "stationary") / 2000

    for sampler in ("stationary", "trajectory"):
        plain, one, many = in_turns(
            functools.partial(eager, sampler),
            functools.partial(engine, sampler, 1),
            functools.partial(engine, sampler, 1000),
        )
        yield f"eager loop / torch engine, {sampler}", ns(plain), ns(one), plain / one
        yield f"torch engine, 1,000 seeds / one, {sampler}", ns(many), ns(one), many / one


def main() -> None:
    torch.set_num_threads(1)
    sections = {f.__name__: f for f in (fused, overhead, start_up, sizes, memory, torch_engine)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    print("| comparison | first | second | ratio |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or sections:
        for what, first, second, ratio in sections[name]():
            print(
                f"| {what} | {first} | {second} | {ratio:,.{0 if ratio > 50 else 2}f} |", flush=True
            )


if __name__ == "__main__":
    main()
