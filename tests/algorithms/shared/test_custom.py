import itertools

import numpy as np
import pytest
import torch

from torchlqr import Agent, Plant, learn
from torchlqr.algorithms import Learner
from torchlqr.plotting import page

KNOWN = Plant([[0.9, 0.3], [-0.1, 0.8]], [0, 0.5], K0=0)
TARGET = torch.tensor([[0.2, 0.5]])


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr(page, "write_page", lambda folder: None)


class WithAdam(Learner):
    """Both parameters are trained, and its other state takes several forms."""

    def setup(self):
        self.critic = self.new_critic().requires_grad_()
        self.actor.requires_grad_()
        self.optimiser = torch.optim.Adam([self.actor.K, self.critic.weight], lr=0.02)
        self.schedule = torch.optim.lr_scheduler.MultiStepLR(self.optimiser, [45], np.float64(0.5))
        self.previous, self.losses = None, []
        self.constant, self.function = np.ones(3), lambda: None

    def step(self):
        z, cost, x_next, _ = self.env.sample(self.actor.K, 1.0)
        assert not x_next.requires_grad  # no gradient leads through the plant
        value = self.critic(z[:, :2], z[:, 2:])
        loss = ((value - cost) ** 2).sum() + ((self.actor.K - TARGET) ** 2).sum()
        if self.previous is not None:
            loss = loss + 1e-3 * (self.actor(self.previous) ** 2).sum()
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        self.schedule.step()
        self.previous = x_next
        self.losses.append(loss.item())


@pytest.mark.parametrize("K0", [0, None])
def test_a_method_trains_with_an_optimiser(K0):
    result = learn(Plant(KNOWN.A, KNOWN.B, K0=K0), WithAdam, 200, measurements=4)
    np.testing.assert_allclose(result.K, TARGET, atol=0.02)
    assert result.curves["critic_error"][-1] < result.curves["critic_error"][0]


def test_an_optimiser_goes_on_from_a_checkpoint_bit_for_bit(caplog):
    whole = learn(KNOWN, WithAdam, 60, measurements=4)
    learn(KNOWN, WithAdam, 30, measurements=4, output="r")
    parts = learn(KNOWN, WithAdam, 60, measurements=4, output="r", resume=True)
    np.testing.assert_array_equal(parts.K, whole.K)
    assert len(torch.load("r/checkpoint.pt")["session"]["learner"]["losses"]) == 60
    assert "cannot hold" not in caplog.text


def test_an_agent_saves_its_optimiser():
    def feed(agent):
        for x in np.random.default_rng(0).normal(size=(5, 2)):
            agent.act(x)
            agent.observe(x, [1.0], -x)
        return agent.K

    agent = Agent(2, 1, WithAdam, Q=1, R=1)
    before = feed(agent)
    agent.save("a.npz")
    np.testing.assert_array_equal(feed(Agent.load("a.npz", WithAdam)), feed(agent))
    assert (before != agent.K).all()


class ByHand(Learner):
    def setup(self):
        self.layer = torch.nn.Linear(2, 1, bias=False, dtype=torch.float64)

    def step(self):
        self.env.sample(self.actor.K, 1.0)
        self.layer.weight += (TARGET - self.layer.weight) / 2
        self.set_gain(self.layer.weight[None])


class ByGradient(ByHand):
    def step(self):
        self.env.sample(self.actor.K, 1.0)
        (slope,) = torch.autograd.grad(((self.layer.weight - TARGET) ** 2).sum(), self.layer.weight)
        self.layer.weight.detach().sub_(slope / 4)
        self.set_gain(self.layer.weight[None])


@pytest.mark.parametrize("method", [ByHand, ByGradient])
def test_parameters_may_be_stepped_without_an_optimiser(method):
    np.testing.assert_allclose(learn(KNOWN, method, 30, measurements=2).K, TARGET, atol=1e-6)


class Forgetful(Learner):
    def setup(self):
        self.array, self.weight = np.zeros(1), torch.ones(1, requires_grad=True)
        self._optimiser, self._cache = torch.optim.Adam([self.weight]), itertools.count()

    def step(self):
        self.env.sample(self.actor.K, 1.0)
        self.array += next(self._cache)
        self.weight.sum().backward()
        self._optimiser.step()
        self.late = torch.nn.Linear(1, 1)


def test_state_that_a_checkpoint_cannot_hold_is_reported_on_saving_and_on_resuming(caplog):
    for resume in False, True:
        caplog.clear()
        learn(KNOWN, Forgetful, 5, output="r", resume=resume)
        named = [line.split()[4] for line in caplog.messages if "cannot hold" in line]
        assert named == ["Forgetful.array,", "Forgetful._optimiser,", "Forgetful.late,"]
