import copy
import json
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import plant, random_plant, session
from torchlqr import Agent, Plant
from torchlqr.algorithms import Learner
from torchlqr.control.oracle import Policy

KNOWN = plant()
SERVED = {
    "recursive": {},
    "single_timescale": {"schedule": "decaying"},
    "two_timescale": {},
    "preconditioned": {"warm_up": 3},
    "deepo": {"actor_step": 1e-3},
}


class Shaky(Learner):
    """Draws its own noise, and changes its state, before it asks for the sample."""

    @dataclass(frozen=True)
    class Settings:
        draws: int = 1

    def setup(self):
        self.total, self.sigma = self.env.zeros(), self.env.zeros(3)

    def step(self):
        self.total += 1
        K = self.actor.K + 0.01 * self.noise.take(1)[..., None]
        for _ in range(self.settings.draws):
            self.total += self.env.sample(K, self.sigma).cost
        self.set_gain(K * (1 + 1e-5 * self.total))


class WithAdam(Learner):
    def setup(self):
        self.gain = self.actor.K.clone().requires_grad_()
        self.optimiser = torch.optim.Adam([self.gain], lr=1e-3)

    def step(self):
        z = self.env.sample(self.actor.K, 1.0).z
        self.optimiser.zero_grad()
        (z[0, 4:] + self.gain[0] @ z[0, :4]).square().sum().backward()
        self.optimiser.step()
        self.set_gain(self.gain.detach())


def new(algo="recursive", known=KNOWN, **options):
    usual = {"Q": known.Q, "R": known.R, "N": known.N, "K0": known.K0, "settings": SERVED.get(algo)}
    usual["supervise"] = False
    return Agent(known.num_states, known.num_inputs, algo, **usual | options)


def drive(agent, steps, known=KNOWN, seed=0, offset=0.0):
    """The actions of a closed loop."""
    generator, actions = np.random.default_rng(seed), []
    x = np.zeros(known.num_states)
    for _ in range(steps):
        actions.append(u := agent.act(x))
        x_next = known.A @ x + known.B @ u + offset + generator.normal(size=len(x))
        agent.observe(x, u, x_next)
        x = x_next
    return np.array(actions)


def gap(agent, known=KNOWN):
    return Policy(known, agent.K).J / Policy(known, known.optimum[0]).J - 1


@pytest.mark.parametrize("algo", [*SERVED, Shaky, WithAdam])
def test_on_the_trainers_samples_it_learns_the_trainers_gain(algo):
    agent, steps = new(algo), 1300 if algo == "preconditioned" else 150
    run = session(KNOWN, "deepo", sampler="trajectory")
    method, settings = type(agent._stepper.learner), agent._stepper.learner.settings
    learner, sample = method(run.env, settings, 10**6), run.env.sample

    def shared(K, sigma):
        drawn = sample(K, sigma)
        agent.observe(*drawn.z[0].tensor_split([4]), drawn.x_next[0])
        return drawn

    run.env.sample = shared
    learner.advance(steps)
    assert np.abs(agent.K).max() > 1e-5
    np.testing.assert_allclose(agent.K, learner.actor.K[0], atol=1e-9)


def test_a_users_step_is_asked_for_its_policy_without_being_taken():
    agent, x = new(Shaky), np.ones(4)
    proposed = agent.act(x)
    assert np.array_equal(agent.act(x), proposed)
    agent.observe(x, proposed, x, cost=0.0)
    np.testing.assert_allclose(-agent.K @ x, proposed * (1 + 1e-5), rtol=1e-12)


@pytest.mark.parametrize("algo", [*SERVED, Shaky, WithAdam])
def test_a_loaded_agent_goes_on_exactly(algo):
    agent = new(algo, u_min=[-2, -3, -np.inf], u_max=2, seed=7)
    drive(agent, 130)
    agent.act(np.ones(4))
    agent.save("agent")
    loaded = Agent.load("agent", None if algo in SERVED else algo)
    copied, actions = copy.deepcopy(agent), drive(agent, 30)
    for other in loaded, copied:
        assert np.array_equal(drive(other, 30), actions)
        assert np.array_equal(other.K, agent.K)
    assert [path.name for path in Path().iterdir()] == ["agent"]


@pytest.mark.parametrize("start", ["with_K0", "without_K0"])
@pytest.mark.parametrize("algo", ["recursive", "single_timescale", "preconditioned"])
def test_an_agent_of_format_1_goes_on_as_it_began(algo, start):
    """Saved by 8ae65af, with every 30th of the next 300 actions and the gain after them."""
    folder = Path(__file__).parents[1] / "data" / "agents1"
    agent = Agent.load(folder / f"{algo}_{start}.npz")
    actions = drive(agent, 300, seed=1)
    assert "unchecked" in str(agent.verdict)
    with np.load(folder / "expected.npz") as expected:
        found = np.r_[actions[::30].ravel(), agent.K.ravel()]
        np.testing.assert_allclose(found, expected[f"{algo}_{start}"], rtol=0, atol=1e-10)


def test_files_that_are_not_a_whole_agent_are_refused():
    new(Shaky).save("own")
    with pytest.raises(ValueError, match="algo=Shaky"):
        Agent.load("own")
    new().save("agent")
    content = Path("agent").read_bytes()
    flipped = content[:200] + bytes([content[200] ^ 1]) + content[201:]
    for broken in (b"", content[: len(content) // 2], flipped, pickle.dumps({"format": 1})):
        Path("broken").write_bytes(broken)
        with pytest.raises(ValueError, match="is damaged"):
            Agent.load("broken")
    np.savez("newer.npz", json=np.frombuffer(json.dumps({"format": 3}).encode(), np.uint8))
    with pytest.raises(ValueError, match="newer torchlqr"):
        Agent.load("newer.npz")


def test_the_seed_decides_the_actions():
    first, again, other = (drive(new(seed=seed), 50) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_it_learns_within_the_limits():
    agent = new(u_min=-0.5, u_max=[0.5, 0.4, 1.0])
    actions = drive(agent, 5000)
    assert (actions.min(), *actions.max(0)[:2]) == (-0.5, 0.5, 0.4)
    assert gap(agent) < 0.03


@pytest.mark.parametrize("algo", ["recursive", "single_timescale"])
def test_a_sample_that_is_not_finite_changes_nothing(algo):
    clean, dirty, x, u = new(algo), new(algo), np.ones(4), np.ones(3)
    for agent in clean, dirty:
        drive(agent, 40)
    dirty.observe([1, np.nan, 1, 1], u, x)
    dirty.observe(x, [None, 0, 0], x)
    dirty.observe(x, u, 1e300 * x)
    dirty.observe(x, u, x, cost=np.inf)
    assert not dirty.act([np.nan, 0, 0, 0]).any()
    assert np.array_equal(drive(clean, 20), drive(dirty, 20))
    assert (dirty.skipped, dirty.samples) == (4, 60)


def test_a_glitch_leaves_the_gain_alone():
    agent, x, u = new(), np.ones(4), np.zeros(3)
    drive(agent, 2000)
    before, glitch = agent.K, np.array([0, 0, 1e6, 0])
    agent.observe(x, u, glitch)
    agent.observe(glitch, u, x)
    drive(agent, 10)
    np.testing.assert_allclose(agent.K, before, atol=0.02)


def test_it_learns_from_samples_that_neither_chain_nor_follow_its_actions():
    agent, generator = new(), np.random.default_rng(0)
    for _ in range(1000):
        x, u, w = (generator.normal(size=size) for size in (4, 3, 4))
        agent.observe(x[:, None], list(u), torch.tensor(KNOWN.A @ x + KNOWN.B @ u + w))
    assert gap(agent) < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_a_mildly_unstable_plant_needs_no_K0(seed):
    given = random_plant(seed, 3 + 5 * seed, 1 + seed)
    known = Plant(given.A * 1.05 / 0.6, given.B)
    agent = new(known=known, seed=seed)
    drive(agent, 6000, known)
    assert gap(agent, known) < 0.03


def test_an_offset_is_not_taken_for_a_slow_mode():
    agent = new()
    drive(agent, 3000, offset=np.array([30, 0, -10, 5]))
    assert gap(agent) < 0.02


def test_a_first_state_that_is_mere_rounding_does_no_harm():
    agent = new()
    for _ in range(3):
        agent.observe(np.full(4, 1e-17), agent.act(np.zeros(4)), [1e-16, 0, -3e-17, 1e-300])
    drive(agent, 5000)
    assert gap(agent) < 0.02


@pytest.mark.parametrize(("noise", "input_at_rest"), [(0, 0), (1e-4, 0), (1e-4, 0.5)])
def test_memory_does_not_wind_up_while_the_plant_is_quiet(noise, input_at_rest):
    agent, generator = new(settings={"memory": 500}), np.random.default_rng(1)
    drive(agent, 2000)
    before, u = agent.K, np.full(3, input_at_rest)
    rest = np.linalg.solve(np.eye(4) - KNOWN.A, KNOWN.B @ u)
    for x, x_next in noise * generator.normal(
        size=(30_000, 2, 4)
    ):  # all that is left is the sensor
        agent.observe(rest + x, u, rest + x_next)
    if not input_at_rest:  # at another point, its first samples tell something new
        np.testing.assert_allclose(agent.K, before, atol=1e-3)
    assert gap(agent) < 0.02
    drive(agent, 20)
    assert gap(agent) < 0.05


def test_memory_survives_a_loop_that_never_explores():
    agent, generator, x = new(settings={"memory": 500}), np.random.default_rng(1), np.zeros(4)
    drive(agent, 2000)
    for w in generator.normal(size=(30_000, 4)):
        u = -agent.K @ x
        agent.observe(x, u, x := KNOWN.A @ x + KNOWN.B @ u + w)
    assert gap(agent) < 0.3
    drive(agent, 2000)
    assert gap(agent) < 0.05


def test_K0_stays_while_the_plant_rests_or_gets_no_input():
    agent = new(K0=0.1 * KNOWN.optimum[0])
    for _ in range(200):
        agent.observe(np.zeros(4), agent.act(np.zeros(4)), np.zeros(4))
    for x, w in np.random.default_rng(0).normal(size=(200, 2, 4)):
        agent.observe(x, np.zeros(3), KNOWN.A @ x + w)
    assert np.array_equal(agent.K, 0.1 * KNOWN.optimum[0])


def test_single_timescale_learns_from_costs_without_a_horizon():
    agent, generator, x = Agent(4, 3, "single_timescale"), np.random.default_rng(0), np.zeros(4)
    for w in generator.normal(size=(1500, 4)):
        u = agent.act(x)
        z = np.r_[x, u]
        agent.observe(x, u, x := KNOWN.AB @ z + w, cost=z @ KNOWN.W @ z)
    assert gap(agent) < 0.25  # from 0.35


def test_a_diverged_agent_says_so_and_acts_with_K0(caplog):
    agent = new("single_timescale", settings={"critic_step": 1e3, "actor_step": 1e3})
    for _ in range(100):
        agent.observe(np.arange(4.0), np.ones(3), np.ones(4))
    assert agent.diverged
    assert caplog.text.count("now acts with K0") == 1
    assert not agent.act(np.ones(4)).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Agent(4, 3), "Give Q= and R="),
        (lambda: new("lspi"), "samples in blocks"),
        (lambda: new("certainty_equivalence"), "samples in blocks"),
        (lambda: new("zeroth_order"), "put in any state"),
        (lambda: new("exact_gradient"), "the plant's matrices"),
        (lambda: new("recursiv"), "Did you mean 'recursive'"),
        (lambda: new(Shaky, settings={"draws": 2}), "exactly one sample"),
        (lambda: new(Shaky, settings={"draws": 0}), "exactly one sample"),
        (lambda: new(settings={"memry": 100}), "Did you mean 'memory'"),
        (lambda: new("two_timescale", settings={"schedule": "horizon"}), "as samples="),
        (lambda: new(u_min=1, u_max=[2, 1, 2]), "must lie below"),
        (lambda: new(u_min=[0, 0]), "vector of length 3"),
        (lambda: new(history=-1), "history must be"),
        (lambda: new(history=1000), "earlier sample count as states"),
        (lambda: new(supervise="perhaps"), "supervise must be"),
        (lambda: new(history=1).K, "Use agent.controller"),
        (lambda: Agent(0, 1), "num_states must be"),
        (lambda: new().act([1, 2, 3]), "x has shape 1x3"),
        (lambda: new().act(np.ones((2, 2))), "x has shape 2x2"),
        (lambda: new().act("fast"), "must hold numbers"),
        (lambda: Agent(1, 1, "two_timescale").observe(0, 0, 0), "needs each sample's cost"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()
