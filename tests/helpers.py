"""Small builders that many tests share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from torchlqr import Log, Plant, learn
from torchlqr.problems.known import KnownProblem
from torchlqr.settings import build
from torchlqr.training.config import RunConfig, bundled, defaults
from torchlqr.training.session import Session

ROOT = Path(__file__).parents[1]
PLANTS = [name for name in bundled("plant") if "A" in defaults("plant", name)]

# For each method, a budget and settings with which it makes several updates in a short time.
SMALL = {
    "single_timescale": (2000, {}),
    "two_timescale": (2000, {}),
    "preconditioned": (6000, {"warm_up": 15}),
    "recursive": (600, {}),
    "deepo": (200, {}),
    "zeroth_order": (8400, {"rollouts": 70}),
    "double_loop": (2000, {"inner_steps": 500, "actor_step": 0.005}),
    "lspi": (2000, {}),
    "lstd_actor_critic": (
        2000,
        {"chains": 10, "chain_length": 10, "next_samples": 10, "critic_step": 0.01},
    ),
    "certainty_equivalence": (2000, {}),
    "exact_gradient": (2000, {"iterations": 10}),
}


def plant(name="ex2", **changes):
    values = defaults("plant", name)
    return Plant(**{key: values[key] for key in ("A", "B", "Q", "R", "D0", "K0")} | changes)


def random_plant(seed, n=3, m=2):
    """A stable plant with a cross term and correlated noise."""
    generator = np.random.default_rng(seed)
    A, W, D0 = (generator.normal(size=(k, k)) for k in (n, n + m, n))
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
    W = W @ W.T / (n + m) + 0.3 * np.eye(n + m)
    B = generator.normal(size=(n, m)) / np.sqrt(n)
    D0 = D0 @ D0.T / n + 0.3 * np.eye(n)
    return Plant(A, B, W[:n, :n], W[n:, n:], W[:n, n:], D0, K0=0)


def run_config(algo, settings=None, **options):
    values = defaults() | {"plant": {"name": "test"}} | options
    del values["resume"], values["hydra"]
    return build(RunConfig, values | {"algo": defaults("algo", algo) | (settings or {})})


def session(known, algo="single_timescale", settings=None, **options):
    ready = Session(KnownProblem.of("test", known, None), run_config(algo, settings, **options))
    ready.prepare()
    return ready


def column(result, key):
    """One value for each seed. A diverged seed counts as infinite."""
    seeds = result.summary["seeds"]
    return np.array([seed[key] if seed["status"] == "ok" else np.inf for seed in seeds])


def summary_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def simulate_log(known, rows, seed=0, K=None, sigma=1.0):
    """Rows of [x, u] along one trajectory."""
    generator = np.random.default_rng(seed)
    K = known.K0 if K is None else K
    x, log = np.zeros(known.num_states), []
    for _ in range(rows):
        u = sigma * generator.normal(size=known.num_inputs) - K @ x
        log.append([*x, *u])
        x = known.A @ x + known.B @ u + generator.normal(size=len(x))
    return np.array(log)


def environment(**more):
    """For a child process: it finds this checkout and this interpreter first."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PYTHONPATH": str(ROOT), "PATH": path} | more


def spawn(module, *arguments, **options):
    command = [sys.executable, "-m", f"torchlqr.{module}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, **pipes | {"env": environment()} | options)


def rig_log(rig, rows=2000, seed=0, **more):
    """The measurements and inputs of a made-up rig under its test signal."""
    random = np.random.default_rng(seed)
    return rig.record(random, rig.test_signal(random, rows), **more)


def learn_rig(rig, y, u, key="outputs", **options):
    return learn(Log({"y": y, "u": u}, **{key: "y"}), **{"Q": rig.Q, "R": rig.R} | options)


def run_rig(rig, controller, steps, reference=None, load=0.0):
    """Rows of [y, u] in closed loop, without noise."""
    x, rows = np.zeros(len(rig.A)), []
    controller.reset()
    for _ in range(steps):
        u = controller.step(rig.C @ x, reference)
        rows.append([*rig.C @ x, *u])
        x = rig.A @ x + rig.B @ (u + load)
    return np.array(rows)
