"""Prints the table of docs/simulators.md: `python -m benchmarks.simulators [MODULE] [--seeds N]`.

The run is given Q, R and y0 alone. MODULE has a dictionary RIGS of classes like those of
benchmarks/rigs.py. A rig that takes `hidden=True` is also learned with plant.outputs.
"""

import argparse
import importlib
import inspect
import logging
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import scipy.linalg
import scipy.optimize

from torchlqr import learn
from torchlqr.linalg import Array

EPISODES, STEPS = 10, 1000


def linearised_gain(rig: Any) -> Array:
    n, point = len(rig.x0), np.concatenate([rig.x0, rig.u0])
    steps = 1e-7 * np.maximum(np.abs(point), 1e-2)
    A, B = np.hsplit(
        scipy.optimize.approx_fprime(point, lambda z: rig.next(z[:n], z[n:]), steps), [n]
    )
    P = scipy.linalg.solve_discrete_are(A, B, rig.Q, rig.R)
    return np.linalg.solve(rig.R + B.T @ P @ B, B.T @ P @ A)


def rollouts(
    env: Any, act: Callable[[Array], Array], reset: Callable[[], None] = lambda: None
) -> tuple[list[tuple[Array, Array]], int]:
    """Each step's (y, u), and the falls."""
    steps, falls = [], 0
    for episode in range(EPISODES):
        y, _ = env.reset(seed=episode)
        reset()
        for _ in range(STEPS):
            u = act(y).clip(env.action_space.low, env.action_space.high)
            steps.append((y, u))
            y, _, fell, cut, _ = env.step(u)
            falls += fell
            if fell or cut:
                break
    return steps, falls


def row(name: str, outcomes: list[tuple[float, int, Any]]) -> str:
    """An outcome is a seed's relative cost, its falls in the rollouts, and its result."""
    costs, falls, results = zip(*outcomes, strict=True)
    spent = max(each.summary["seeds"][0]["evidence"]["falls_while_learning"] for each in results)
    trusted = sum(each.verdict.level == "trusted" for each in results)
    cost = "-" if np.isnan(costs).all() else f"{np.median(costs):.3f}, {max(costs):.3f}"
    return f"| {name} | {cost} | {sum(falls)} | {spent} | {trusted} of {len(results)} |"


def on_rig(name: str, rig: Any, seeds: int, **keys: Any) -> str:
    """Against the optimal gain of the true linearisation, on the state or on its measurement."""
    p, K = rig.observation_space.shape[0], linearised_gain(rig)
    y0, Q = rig.x0[:p], rig.Q[:p, :p]

    def cost(steps: list[tuple[Array, Array]]) -> float:
        return np.mean(
            [(y - y0) @ Q @ (y - y0) + (u - rig.u0) @ rig.R @ (u - rig.u0) for y, u in steps]
        )

    def optimal(y: Array) -> Array:
        return rig.u0 - K @ (np.append(y, rig.x[p:]) - rig.x0)

    best, outcomes = cost(rollouts(rig, optimal)[0]), []
    for seed in range(seeds):
        result = learn(rig, seed=seed, Q=Q, R=rig.R, y0=y0, **keys)
        steps, falls = rollouts(rig, result.controller.step, result.controller.reset)
        outcomes.append((cost(steps) / best, falls, result))
    return row(name, outcomes)


def on_double_pendulum(seeds: int) -> str:
    env, states = gymnasium.make("InvertedDoublePendulum-v5"), [0, 1, 2, 5, 6, 7]
    outcomes = []
    for seed in range(seeds):
        result = learn(env, seed=seed, Q=1, R=1, states=[f"y{i + 1}" for i in states])
        falls = rollouts(env, lambda y, c=result.controller: c.step(y[states]))[1]
        outcomes.append((np.nan, falls, result))
    return row("`InvertedDoublePendulum-v5`, `states=[y1,y2,y3,y6,y7,y8]`", outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("module", nargs="?")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| rig | relative cost: median, worst | falls in use | most falls in learning | trusted |"
    )
    print("| --- " * 5 + "|")
    module, seeds = importlib.import_module(options.module or "benchmarks.rigs"), options.seeds
    for name, make in module.RIGS.items():
        print(on_rig(name, make(), seeds), flush=True)
        if "hidden" in inspect.signature(make).parameters:
            print(on_rig(f"{name}, `outputs=y`", make(hidden=True), seeds, outputs="y"), flush=True)
    for name, make in getattr(module, "IMPERFECT_RIGS", {}).items():
        for key in ("states", "outputs"):
            label = f"{name} with noise and delay, `{key}=y`"
            print(on_rig(label, make(imperfect=True), seeds, **{key: "y"}), flush=True)
    if not options.module:
        print(on_double_pendulum(seeds))
