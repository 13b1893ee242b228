"""Prints the figures of docs/online.md: `python -m benchmarks.online [SECTION ...]`."""

import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks.machines import CONDITIONS, MACHINES, Machine
from torchlqr import Agent, Plant, learn
from torchlqr.algorithms.recursive import LOW_REGRET
from torchlqr.api.result import Result
from torchlqr.control.oracle import Policy
from torchlqr.control.random import random_dynamics
from torchlqr.linalg import Array, psd_root
from torchlqr.plotting.tables import Row, markdown
from torchlqr.training.config import bundled, defaults

SEEDS, MACHINE_SEEDS = 20, 10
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


def drive(plant: Plant, algo: str, steps: int, seed: int = 0, **options: Any) -> tuple[Array, ...]:
    """For each step the microseconds of `act` and `observe`, and [x; u]; and the last gain."""
    (n, m), root = plant.B.shape, psd_root(plant.D0)
    settings = {"actor_step": 1e-5} if algo == "deepo" else {}
    given = {"Q": plant.Q, "R": plant.R, "K0": 0 if plant.K0 is None else plant.K0}
    agent = Agent(n, m, algo, seed=seed, settings=settings, **given, **options)
    x, times, pairs = np.zeros(n), [], []
    for w in np.random.default_rng([seed, 1]).standard_normal((steps, n)) @ root:
        start = time.thread_time()
        u = agent.act(x)
        acted = time.thread_time()
        x_next = plant.A @ x + plant.B @ u + w
        resumed = time.thread_time()
        agent.observe(x, u, x_next)
        times.append(time.thread_time() - resumed + acted - start)
        pairs.append(np.concatenate([x, u]))
        x = x_next
    assert not agent.diverged
    return 1e6 * np.array(times), np.array(pairs), agent.controller.D


def latency() -> Iterator[Row]:
    plant = Plant(**bundled_plants()["ex2"])
    runs = [(algo, 20_000, 0) for algo in ("recursive", "single_timescale", "preconditioned")]
    for algo, steps, history in [*runs, ("recursive", 20_000, 4), ("deepo", 1000, 0)]:
        row: Row = {"method": algo, "history": history}
        for label, supervise in ("supervised", True), ("unsupervised", False):
            times = drive(plant, algo, steps, supervise=supervise, history=history)[0]
            row[f"{label}: median, 99.9th percentile, worst, us"] = ", ".join(
                f"{each:,.0f}" for each in np.percentile(times, [50, 99.9, 100])
            )
        yield row


def growth() -> Iterator[Row]:
    for n in 10, 20, 50, 100, 200:
        plant, d = Plant(**random_dynamics(n, n // 5, 0.8, seed=0)), n + n // 5
        times = drive(plant, "recursive", 3000)[0]
        ours = np.median(drive(plant, "recursive", 1000, supervise=False)[0])
        deepo = np.median(drive(plant, "deepo", 4 * d + 30, supervise=False)[0][-20:])
        row: Row = {"states": n, "d": d, "recursive, us": round(ours)}
        row |= {"ns / d^2": round(1e3 * ours / d**2), "supervised, worst, us": round(times.max())}
        yield row | {"deepo, us": round(deepo)}


def supervision() -> Iterator[Row]:
    """Regret over 3,000 steps, in units of the optimal cost of one step, and the last cost gap."""
    for name, values in bundled_plants().items():
        plant = Plant(**values)
        (K, P), n = plant.optimum, plant.num_states
        best, price = np.trace(P @ plant.D0), plant.R + plant.B.T @ P @ plant.B
        row: Row = {"plant": name, "K0 alone": round(3000 * (Policy(plant, plant.K0).J / best - 1))}
        for label, supervise in ("unsupervised", False), ("supervised", True):
            regrets, gaps = [], []
            for seed in range(5):
                _, z, last = drive(plant, "recursive", 3000, seed, supervise=supervise)
                excess = z[:, n:] + z[:, :n] @ K.T
                regrets.append(np.vdot(excess @ price, excess) / best)
                gaps.append(Policy(plant, last).J / best - 1)
            row |= {label: round(np.median(regrets)), f"{label}, gap": np.median(gaps)}
        yield row


def cost_ratios(machine: Machine, condition: str, later: Machine, **options: Any) -> Array:
    """The last controller's cost over K0's, for each seed. It is infinite after a fall."""
    sizes, ratios = machine.K0.shape[::-1], []
    first = Agent(*sizes, **machine.arguments(condition)).controller
    baseline = later.run(condition, first, seed=100)
    for seed in range(MACHINE_SEEDS):
        agent = Agent(*sizes, seed=seed, **machine.arguments(condition), **options)
        stages = [machine] if later is machine else [machine, later]
        if all(each.run(condition, agent, 10 * seed + i) < np.inf for i, each in enumerate(stages)):
            ratios.append(later.run(condition, agent.controller, seed=100) / baseline)
        else:
            ratios.append(np.inf)
    return np.array(ratios)


def outcome(ratios: list[Array]) -> Row:
    """The median for each machine, and the counts over all."""
    row: Row = {name: np.median(each) for name, each in zip(MACHINES, ratios, strict=True)}
    runs = np.concatenate(ratios)
    row |= {"median": np.median(runs), "falls": int(np.isinf(runs).sum())}
    return row | {"over 1.1": int((runs > 1.1).sum()), "runs": len(runs)}


def machines() -> Iterator[Row]:
    for options in {"supervise": False}, {"history": 0}, {"history": 4}:
        for condition in CONDITIONS:
            ratios = [cost_ratios(each, condition, each, **options) for each in MACHINES.values()]
            yield {"agent": str(options), "condition": condition} | outcome(ratios)


def mishaps() -> Iterator[Row]:
    """Algorithm 1 with steps a hundred times too large, and masses that change by a third."""
    steps = {"actor_step": 0.5, "critic_step": 1.0, "cost_step": 10.0}
    options: dict[str, Any] = {"algo": "single_timescale", "settings": steps}
    ratios = [cost_ratios(each, "clean", each, **options) for each in MACHINES.values()]
    yield {"case": "large steps"} | outcome(ratios)
    for mass in 2 / 3, 4 / 3:
        options = {"settings": {"memory": 1000}}
        pairs = [(each, each.with_mass(mass)) for each in MACHINES.values()]
        ratios = [cost_ratios(each, "clean", later, **options) for each, later in pairs]
        yield {"case": f"mass times {mass:.2f}"} | outcome(ratios)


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
    agents = machines, mishaps, supervision, latency, growth
    sections = {f.__name__: f for f in (*agents, accuracy, regret, tail, change, others)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        print(f"{name}\n\n{markdown(list(sections[name]()))}", flush=True)


if __name__ == "__main__":
    main()
