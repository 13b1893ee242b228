"""Prints the figures of docs/online.md: `python -m benchmarks.online [SECTION ...]`."""

import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchlqr import Agent, Plant, learn
from torchlqr.algorithms.recursive import LOW_REGRET
from torchlqr.api.result import Result
from torchlqr.control.random import random_dynamics
from torchlqr.linalg import Array
from torchlqr.plotting.tables import Row, markdown
from torchlqr.training.config import bundled, defaults

SEEDS = 20
AS_AGENT = {"tolerance": LOW_REGRET}


def bundled_plants() -> dict[str, dict[str, Any]]:
    values = {name: defaults("plant", name) for name in bundled("plant")}
    keys = "A", "B", "Q", "R", "D0", "K0"
    return {name: {key: each[key] for key in keys} for name, each in values.items() if "A" in each}


def run(plant: Plant, samples: float, algo: str = "recursive", **options: Any) -> Result:
    return learn(plant, algo, samples, **{"num_seeds": SEEDS} | options)


def finals(result: Result, key: str = "cost_gap") -> Array:
    seeds = result.summary["seeds"]
    return np.array([seed[key] if seed["status"] == "ok" else np.inf for seed in seeds])


def spread(values: Array) -> str:
    return f"{np.median(values):.1e} ({values.max():.1e})".replace("e-0", "e-")


def samples_to_1_percent(result: Result) -> float:
    reached = result.curves["cost_gap"] <= 0.01
    return np.median(np.where(reached.any(0), result.curves["samples"][reached.argmax(0)], np.inf))


def rescaled(plant: Plant) -> Plant:
    """The same plant, with each signal in a unit up to 1,000 times larger or smaller."""
    n = plant.num_states
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, len(plant.W))
    x, u = units[:n, None], units[n:, None]
    W = plant.W / np.outer(units, units)
    matrices = x * plant.A / x.T, x * plant.B / u.T, W[:n, :n], W[n:, n:], W[:n, n:]
    return Plant(*matrices, x * plant.D0 * x.T, K0=u * plant.K0 / x.T)


def step_times(plant: Plant, algo: str, steps: int) -> Array:
    """The microseconds of `act` and `observe` together, for each step but the first tenth."""
    n, m = plant.B.shape
    settings = {"actor_step": 1e-5} if algo == "deepo" else {}
    agent = Agent(n, m, algo, Q=plant.Q, R=plant.R, settings=settings)
    x, times = np.zeros(n), []
    for w in np.random.default_rng(0).standard_normal((steps, n)):
        start = time.perf_counter()
        u = agent.act(x)
        acted = time.perf_counter()
        x_next = plant.A @ x + plant.B @ u + w
        resumed = time.perf_counter()
        agent.observe(x, u, x_next)
        times.append(time.perf_counter() - resumed + acted - start)
        x = x_next
    assert not agent.diverged
    return 1e6 * np.array(times[steps // 10 :])


def latency() -> Iterator[Row]:
    plant = Plant(**bundled_plants()["ex2"])
    for algo in "recursive", "single_timescale", "preconditioned", "deepo":
        times = step_times(plant, algo, 200_000 if algo == "recursive" else 5000)
        median, slow = np.percentile(times, [50, 99.9])
        yield {"method": algo, "median, us": median, "99.9th percentile, us": round(slow)}


def growth() -> Iterator[Row]:
    for n in 10, 20, 50, 100, 200:
        plant, d = Plant(**random_dynamics(n, n // 5, 0.8, seed=0)), n + n // 5
        ours = np.median(step_times(plant, "recursive", 5000))
        deepo = np.median(step_times(plant, "deepo", 4 * d + 100)[-90:])
        row: Row = {"states": n, "d": d, "recursive, us": round(ours)}
        yield row | {"ns / d^2": round(1e3 * ours / d**2), "deepo, us": round(deepo)}


def accuracy() -> Iterator[Row]:
    """The median cost gap, and in brackets the worst, after 100,000 samples."""
    for name, values in bundled_plants().items():
        plant = Plant(**values)
        usual, agent = run(plant, 1e5), run(plant, 1e5, settings=AS_AGENT)
        yield {
            "plant": name,
            "trainer": spread(finals(usual)),
            "rescaled": spread(finals(run(rescaled(plant), 1e5))),
            "without K0": spread(finals(run(Plant(**values | {"K0": None}), 1e5))),
            "as an Agent": spread(finals(agent)),
            "samples to 1%": round(samples_to_1_percent(usual)),
            "as an Agent, to 1%": round(samples_to_1_percent(agent)),
        }


def regret() -> Iterator[Row]:
    """Over 3,000 steps, in units of the optimal cost of one step."""
    ratios = []
    for name, values in bundled_plants().items():
        plant = Plant(**values)
        doubling = run(plant, 3000, "certainty_equivalence", settings={"epochs": "doubling"})
        unit = np.trace(plant.optimum[1] @ plant.D0)
        ours, theirs = (finals(each, "regret") / unit for each in (run(plant, 3000), doubling))
        ratios.append(np.median(ours) / np.median(theirs))
        row = {"plant": name, "recursive": round(np.median(ours)), "doubling": np.median(theirs)}
        row |= {"ratio": ratios[-1], "worst run / median": ours.max() / np.median(ours)}
        yield row
    yield dict.fromkeys(row) | {"plant": "median", "ratio": np.median(ratios)}


def tail() -> Iterator[Row]:
    """How often a run of 3,000 steps has 30 times the median regret."""
    for name, values in bundled_plants().items():
        regrets = finals(run(Plant(**values), 3000, num_seeds=500, measurements=1), "regret")
        yield {"plant": name, "of 500 runs": int((regrets > 30 * np.median(regrets)).sum())}


def change() -> Iterator[Row]:
    """The cost gap 5,000 samples after B drops to 0.4 of itself."""
    for name, values in bundled_plants().items():
        options = {"change_at": 5000, "changed_B": 0.4, "settings": {"memory": 1000}}
        yield {"plant": name, "gap": spread(finals(run(Plant(**values), 1e4, **options)))}


def others() -> Iterator[Row]:
    """Random plants of several kinds, which had no part in the design, after 100,000 samples."""
    generator = np.random.default_rng(1)
    kinds: dict[str, Any] = {
        "unstable": lambda seed: Plant(**random_dynamics(6, 2, 1.3, seed)),
        "40 states": lambda seed: Plant(**random_dynamics(40, 8, 1.0, seed)),
        "rescaled": lambda seed: rescaled(Plant(**random_dynamics(5, 2, 0.95, seed), K0=0)),
        "cheap inputs": lambda seed: Plant(**random_dynamics(5, 2, 1.0, seed), R=1e-6),
        "one noisy state": lambda seed: Plant(**random_dynamics(5, 2, 1.0, seed), D0=np.eye(5)[0]),
        "no noise (gain error)": lambda seed: Plant(**random_dynamics(5, 2, 1.0, seed), D0=0),
        "sampled at 200 Hz": lambda seed: Plant(**random_dynamics(4, 2, 3.0, seed), dt=0.005),
    }
    for kind, make in kinds.items():
        key = "gain_error" if "gain error" in kind else "cost_gap"
        plants = [make(seed) for seed in generator.integers(10**6, size=5).tolist()]
        runs = [run(each, 1e5, num_seeds=2, measurements=1) for each in plants]
        yield {"five plants": kind, "gap": spread(np.concatenate([finals(r, key) for r in runs]))}


def main() -> None:
    torch.set_num_threads(1)
    logging.disable()
    sections = {f.__name__: f for f in (latency, growth, accuracy, regret, tail, change, others)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        print(f"{name}\n\n{markdown(list(sections[name]()))}", flush=True)


if __name__ == "__main__":
    main()
