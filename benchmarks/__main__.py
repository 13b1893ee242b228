"""Prints every ratio of docs/performance.md: `python -m benchmarks [SECTION ...] [--beside DIR]`.

The two sides of a ratio run in turns, and the best time of each counts: a shared machine only adds.
"""

import argparse
import contextlib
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
from benchmarks.checkouts import Checkout
from torchlqr.cli.batch import composed
from torchlqr.problems.sources import from_config
from torchlqr.problems.summary import of_training
from torchlqr.settings import build
from torchlqr.training.config import RunConfig
from torchlqr.training.loop import train
from torchlqr.training.session import Session

Row = tuple[str, str, str, float]  # what, first side, second side, ratio
HERE = Path(__file__).parents[1]
MAIN_JOB = "+experiment=ex2"
STEPS = 10**7  # of the main job, over all seeds


def session(*overrides: str) -> Session:
    config = build(RunConfig, composed(overrides))
    ready = Session(from_config(config.plant), config)
    ready.prepare()
    return ready


def summary_of(ready: Session) -> Callable[..., Any]:
    return functools.partial(of_training, ready.task, ready, for_page=False)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def in_turns(*sides: Callable[[], float], rounds: int = 5) -> list[float]:
    results = [[side() for side in sides] for _ in range(rounds)]
    return [min(each) for each in zip(*results, strict=True)]


def training_seconds(*overrides: str) -> float:
    ready = session(MAIN_JOB, *overrides)
    train(ready, summary_of(ready))
    return ready.train_seconds


def python(*arguments: str, **environment: str) -> tuple[float, float]:
    """The seconds and peak megabytes of a new Python process."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        paths = {"PYTHONPATH": str(HERE)}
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
    return f"{seconds * 1e9:,.{0 if seconds > 1e-8 else 2}f} ns"


def fused() -> Iterator[Row]:
    plant, generator, buffer = session().task.plant, np.random.default_rng(0), np.empty(10**4)

    def normal() -> float:
        return sum(timed(generator.standard_normal, out=buffer) for _ in range(1000)) / 10**7

    loop, draw, stationary, trajectory, two = in_turns(
        lambda: timed(references.numpy_loop, plant, 3000) / 3000,
        normal,
        lambda: training_seconds("threads=1") / STEPS,
        lambda: training_seconds("threads=1", "sampler=trajectory") / STEPS,
        lambda: training_seconds("threads=2") / STEPS,
        rounds=5,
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
            runs.append((timed(train, run, summary_of(run), Path(folder)), run.train_seconds))
            return runs[-1][0]

    _, bare = in_turns(everything, lambda: timed(session(MAIN_JOB).advance, 10**6), rounds=9)
    whole, training = min(runs)
    for name, part in (("its training time", training), ("the same steps in one chunk", bare)):
        what = f"main job with measuring, logging and saving / {name}"
        yield what, f"{whole:.3f} s", f"{part:.3f} s", whole / part


def start_up() -> Iterator[Row]:
    job, importing, helping = in_turns(
        lambda: trainer(MAIN_JOB)[0],
        lambda: python("-c", "import torch")[0],
        lambda: trainer("--help")[0],
        rounds=3,
    )
    yield "whole main job / import torch", f"{job:.2f} s", f"{importing:.2f} s", job / importing
    yield "--help / import torch", f"{helping:.2f} s", f"{importing:.2f} s", helping / importing


def multiplications(algo: str, n: int) -> float:
    """In one trajectory step with n states and n / 2 inputs, without the terms linear in n."""
    m, d = n / 2, 1.5 * n
    simulator = m * n + n * d + n * n + d * d + m * d
    if algo == "single_timescale":  # u', four passes over the features, and the actor's E
        return simulator + m * n + 4 * d * d / 2 + m * m * n + 2 * m * n
    return simulator + 2 * m * n + 4 * d * d / 2 + d * d + m * d + m * m + 4 * n * n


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
            arguments = *overrides("single_timescale", n), "samples=1", "algo.critic_step=1e-9"
            cold, warm = (trainer(*arguments, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        what = f"single_timescale, {n} states: empty / warm compile cache"
        yield what, f"{cold:.1f} s", f"{warm:.1f} s", cold / warm


def memory() -> Iterator[Row]:
    for algo in ("single_timescale", "preconditioned", "certainty_equivalence"):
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
    plant = session().task.plant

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
            rounds=3,
        )
        yield f"eager loop / torch engine, {sampler}", ns(plain), ns(one), plain / one
        yield f"torch engine, 1,000 seeds / one, {sampler}", ns(many), ns(one), many / one


def beside(other: Path) -> Iterator[Row]:
    """The training time for each sample and seed, in the other checkout and in this one."""
    small = session().task.plant
    large = session("plant=random", "plant.states=40", "plant.inputs=20", "plant.K0=0").task.plant
    rollouts = {"settings": {"rollouts": 20_000, "length": 50}}
    inner_loops = {"settings": {"inner_steps": 500_000}}
    careful = {"sampler": "trajectory", "settings": {"critic_step": 1e-6, "actor_step": 1e-6}}
    runs: list[tuple[str, Any, float, int, int, dict[str, Any]]] = [
        # the method, plant, samples, seeds and threads
        ("single_timescale", small, 1e6, 16, 1, {}),
        ("single_timescale", small, 1e6, 10, 2, {}),
        ("single_timescale", small, 2e6, 1, 1, {}),
        ("double_loop", small, 1e6, 10, 2, inner_loops),
        ("double_loop", small, 2e6, 1, 1, inner_loops),
        ("zeroth_order", small, 4e7, 10, 2, rollouts),
        ("preconditioned", small, 5e5, 10, 2, {}),
        ("preconditioned", small, 5e5, 1, 1, {}),
        ("single_timescale", large, 4e4, 1, 1, careful),
        ("preconditioned", large, 4e4, 1, 1, {}),
    ]
    with contextlib.closing(Checkout(other)) as theirs, contextlib.closing(Checkout(HERE)) as ours:
        for algo, plant, samples, seeds, threads, more in runs:
            options = {"algo": algo, "samples": samples, "num_seeds": seeds, "threads": threads}
            sides = (
                functools.partial(side.training_seconds, plant, **options, **more)
                for side in (theirs, ours)
            )
            first, second = (each / (samples * seeds) for each in in_turns(*sides, rounds=3))
            shape = f"{plant.num_states} states, num_seeds={seeds}, threads={threads}"
            yield (
                f"other checkout / this one: {algo}, {shape}",
                ns(first),
                ns(second),
                first / second,
            )


def reproduction(other: Path) -> Iterator[Row]:
    first, second = (
        python("-m", "torchlqr.reproduce", PYTHONPATH=str(folder))[0] for folder in (other, HERE)
    )
    what = "other checkout / this one: the whole reproduction"
    yield what, f"{first:.0f} s", f"{second:.0f} s", first / second


def chosen_sections() -> list[Callable[[], Iterator[Row]]]:
    alone = {f.__name__: f for f in (fused, overhead, start_up, sizes, memory, torch_engine)}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    choices = f"{', '.join(alone)}; with --beside also beside and, only if named, reproduction"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=choices)
    parser.add_argument("--beside", type=Path, metavar="DIR", help="another checkout to measure")
    arguments = parser.parse_args()
    sections: dict[str, Callable[[], Iterator[Row]]] = dict(alone)
    if other := arguments.beside:
        if not (other / "torchlqr" / "__init__.py").is_file():
            parser.error(f"{other} is no checkout: it must hold the folder torchlqr.")
        sections |= {
            f.__name__: functools.partial(f, other.resolve()) for f in (beside, reproduction)
        }
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"There is no section {unknown.pop()}. Choose from: {choices}.")
    names = arguments.sections or [name for name in sections if name != "reproduction"]
    return [sections[name] for name in names]


def main() -> None:
    torch.set_num_threads(1)
    sections = chosen_sections()
    print("| comparison | first | second | ratio |\n| --- | --- | --- | --- |")
    for section in sections:
        for what, first, second, ratio in section():
            print(
                f"| {what} | {first} | {second} | {ratio:,.{0 if ratio > 50 else 2}f} |", flush=True
            )


if __name__ == "__main__":
    main()
