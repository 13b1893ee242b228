"""A program and commands written for release 0.1. They may be added to, but never changed."""

import importlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import torchlqr
from torchlqr.algorithms import Learner
from torchlqr.envs.plant_env import PlantEnv

A, B = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.0], [0.5]])
P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.1)
BEST = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
METHODS = "torchlqr.algorithms."


class Normalised(Learner):
    @dataclass(frozen=True)
    class Settings:
        actor_step: float = 1e-3
        critic_step: float = 0.03

    samplers = ("trajectory",)
    divergence_advice = "Lower the steps."

    @classmethod
    def needs(cls, settings):
        return {"interaction"}

    def setup(self):
        self.critic, self.eta = self.new_critic(), self.env.zeros()
        self.draws = self.env.zeros(self.env.num_states + self.env.num_inputs)

    def step(self):
        critic, K = self.critic, self.actor.K
        z, cost, x_next, _ = self.env.sample(K, 1.0)
        phi = critic.features(z)
        delta = cost - self.eta + critic(x_next, self.actor(x_next)) - (phi * critic.weight).sum(1)
        move = self.settings.critic_step * delta / (1 + (phi * phi).sum(1))
        self.set_gain(K - self.settings.actor_step * critic.natural_gradient(K))
        critic.weight += move[:, None] * phi
        self.eta += move
        self.draws += self.noise.take(3)

    def notes(self):
        return [f"{self.t} of {self.budget}"]


def test_the_python_api():
    plant = torchlqr.Plant(A, B, Q=1, R=0.1, N=None, D0=1, dt=None, K0=0)
    np.testing.assert_allclose(torchlqr.solve(plant).P, P)
    options = {"sampler": "auto", "engine": "torch", "device": "cpu", "dtype": torch.float64}
    options |= {"threads": 1, "settings": {"sigma": 5}, "output": "r", "progress": False}
    result = torchlqr.learn(plant, "lspi", 3000, 4, 2, **options)
    np.testing.assert_allclose(result.K, BEST, atol=0.15)
    assert result.actor.K.shape == (2, 1, 2)
    assert result.critic.smat(result.critic.weight).shape == (2, 3, 3)
    assert result.curves["cost_gap"].shape == (len(result.curves["samples"]), 2)
    assert [seed["seed"] for seed in result.summary["seeds"]] == [4, 5]
    again = torchlqr.learn(plant, "lspi", 3000, 4, 2, resume=True, **options)
    np.testing.assert_array_equal(again.K, result.K)
    assert torchlqr.Actor(BEST)([1.0, 0.0]).item() == pytest.approx(-BEST[0, 0])
    assert torchlqr.Critic(2, 1)(torch.ones(2).double(), torch.ones(1).double()) == 0


def test_a_users_method_and_environment():
    plant = torchlqr.Plant(A, B, Q=1, R=0.1, K0=0)
    result = torchlqr.learn(plant, Normalised, 3000, settings={"critic_step": 0.05})
    assert result.curves["cost_gap"][-1] < result.curves["cost_gap"][0] / 2
    assert "3000 of 3000" in result.summary["notes"]
    options = {"Q": 1, "R": 0.1, "max_exploration": 2, "evaluation_samples": 200}
    result = torchlqr.learn(lambda: PlantEnv(plant), samples=3000, **options)
    np.testing.assert_allclose(result.K, BEST, atol=0.15)
    assert result.summary["seeds"][0]["evidence"]["learned"]["terminations"] == 0


@pytest.mark.parametrize("source", ["file", "data"])
def test_the_commands(cli, source):
    scipy.io.savemat("plant.mat", {"A": A, "B2": B})
    random, x, rows = np.random.default_rng(0), np.zeros(2), []
    for u in random.normal(size=(3000, 1)):
        rows.append([*x, *u])
        x = A @ x + B @ u + 0.1 * random.normal(size=2)
    np.savetxt("rig.csv", rows, delimiter=",", header="angle,rate,volts", comments="")
    keys = {
        "file": ["plant.path=plant.mat", "plant.B=B2", "samples=2e4", "num_seeds=2"],
        "data": ["plant.path=rig.csv", "plant.states=[angle,rate]", "plant.inputs=volts"],
    }[source]
    keys += ["plant.Q=1", "plant.R=0.1", "algo.sigma=null", "hydra.run.dir=r"]
    assert not cli("train", f"plant={source}", *keys).failed
    assert not cli("train", "resume=r", "threads=1").failed
    assert not cli("export", "r", "--seed", 0, "--name", "k", "-o", "out").failed
    np.testing.assert_allclose(json.loads(Path("out/k.json").read_text())["K"], BEST, atol=0.1)
    assert {"k.json", "k.csv", "k.npy", "k.mat", "k.h"} <= {p.name for p in Path("out").iterdir()}
    assert not cli("report", "r", "-o", "figures").failed
    assert Path("figures/table.csv").exists()


def test_a_users_yaml_with_the_released_keys(cli):
    Path("mine/algo").mkdir(parents=True)
    methods = {
        "certainty_equivalence.CertaintyEquivalence": "sigma: null",
        "preconditioned.Preconditioned": "critic_step: 0.4\nactor_ratio: 0.05\nexploration: 4.0\n"
        "warm_up: 30",
    }
    for i, (target, keys) in enumerate(methods.items()):
        Path("mine/algo/own.yaml").write_text(f"name: own\n_target_: {METHODS}{target}\n{keys}")
        shown = cli("train", "-cd", "mine", "algo=own", "samples=3e4", f"hydra.run.dir={i}")
        assert not shown.failed
        assert json.loads(Path(f"{i}/summary.json").read_text())["seeds"][0]["cost_gap"] < 0.01


@pytest.mark.parametrize(
    "target",
    [
        METHODS + "certainty_equivalence.CertaintyEquivalence",
        METHODS + "double_loop.DoubleLoop",
        METHODS + "exact_gradient.ExactGradient",
        METHODS + "lspi.LSPI",
        METHODS + "lstd_actor_critic.LSTDActorCritic",
        METHODS + "preconditioned.Preconditioned",
        METHODS + "single_timescale.SingleTimescale",
        METHODS + "zeroth_order.ZerothOrder",
        "torchlqr.training.sweeps.SweepCallback",
    ],
)
def test_every_target_is_where_it_was(target):
    module, _, name = target.rpartition(".")
    assert isinstance(getattr(importlib.import_module(module), name), type)
