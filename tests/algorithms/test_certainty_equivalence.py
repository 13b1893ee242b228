import numpy as np
import pytest
import torch

from tests.helpers import column, plant, session
from torchlqr import Plant, learn
from torchlqr.envs.plant_env import PlantEnv

ALGO = "certainty_equivalence"


def test_given_weights_are_read_and_fitted_ones_lead_to_the_same_gain():
    known = plant()
    options = {"Q": known.Q, "R": known.R, "K0": known.K0, "evaluation_samples": 20}
    options["nonlinear"] = False
    read = learn(PlantEnv(known), samples=20, **options)  # too few to fit 36 terms
    assert np.isfinite(read.K).all()
    with pytest.raises(ValueError, match="Raise samples"):
        learn(PlantEnv(known), samples=20, settings={"weights": "fitted"}, **options)
    read, fitted = (
        learn(PlantEnv(known), samples=400, settings={"weights": weights}, **options)
        for weights in ("given", "fitted")
    )
    np.testing.assert_allclose(read.K, fitted.K, atol=1e-6)


def test_doubling_epochs_change_the_gain_at_powers_of_two_while_exploration_decays():
    known = plant("ex1")
    learner = session(known, ALGO, {"epochs": "doubling"}, samples=1000, num_seeds=50).learner
    collect, changes, powers = learner.collect, [], []

    def watched(K, sigma, steps):
        block = collect(K, sigma, steps)
        powers.append((block.z[..., 2:] + block.z[..., :2] @ K.mT).square().mean((0, 2)))
        return block

    learner.collect = watched
    while learner.samples < 1000:
        before = learner.actor.K.clone()
        learner.advance(learner.samples + learner.step_samples())
        changes += [learner.samples] * (not torch.equal(before, learner.actor.K))
    first = changes[0]
    assert changes == [first * 2**k for k in range(len(changes) - 1)] + [1000]
    assert 16 <= first <= 24
    relative = torch.cat(powers) * torch.arange(1, 1001) ** 0.5
    for part in relative.tensor_split([20, 200]):
        assert part.mean() == pytest.approx(1, abs=0.08)


@pytest.mark.usefixtures("general_build")
def test_exploration_rises_for_a_slow_mode_that_the_input_barely_reaches():
    weak = Plant(A=[[0.5, 0], [1e-5, 1]], B=[1, 0])
    gaps = {
        tolerance: column(learn(weak, samples=5e4, num_seeds=5, settings=settings), "cost_gap")
        for tolerance, settings in {"on": {}, "off": {"tolerance": None}}.items()
    }
    assert gaps["on"].max() < 0.01
    assert np.median(gaps["off"]) > 0.2


def test_exploration_stays_small_on_an_ordinary_plant():
    run = session(plant("ex1"), ALGO, samples=5000, num_seeds=10)
    run.advance(5000)
    assert run.learner.exploration.max() < 3


def test_a_runaway_does_not_spoil_the_fitted_weights():
    known = plant("ex2")
    learner = session(known, ALGO, {"weights": "fitted"}, samples=2000).learner
    learner.advance(100)
    for _ in range(2):
        learner.actor.K.fill_(2.0)
        learner.advance(learner.samples + learner.step_samples())
    assert learner.dynamics.scales().max() > 1e8
    np.testing.assert_allclose(learner.W[0], known.W, atol=1e-6)
