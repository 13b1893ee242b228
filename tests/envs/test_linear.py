import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import plant, random_plant, session
from torchlqr import learn
from torchlqr.control.oracle import Policy
from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.stationary import TOLERANCE


@pytest.mark.parametrize("sampler", LinearEnv.samplers)
def test_samples_follow_the_plant_and_its_stationary_distribution(sampler):
    known = random_plant(0)
    env = LinearEnv(known, range(500), torch.device("cpu"), torch.float64, sampler)
    K = torch.tensor(known.optimum[0]).expand(500, -1, -1)
    z, cost, x_next, _ = (field[:, 20:].flatten(0, 1).numpy() for field in env.rollout(K, 0.5, 220))
    np.testing.assert_allclose(cost, (z @ known.W * z).sum(1))
    np.testing.assert_allclose(np.cov((x_next - z @ known.AB.T).T), known.D0, atol=0.03)
    np.testing.assert_allclose(np.cov(z[:, :3].T), Policy(known, K[0], 0.5).D, atol=0.05)
    assert (z[1:200, :3] == x_next[:199]).all() == (sampler == "trajectory")


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("name", ["ex1", "ex2"])
def test_the_tracked_covariance_stays_within_its_tolerance(name, engine):
    known = plant(name)
    run = session(known, engine=engine, samples=20_000)
    errors = []
    for t in range(1, 600):
        K = run.learner.actor.K[0].numpy().copy()
        run.advance(t)
        L = run.env.covariance.L[0].numpy()
        ratios = scipy.linalg.eigvalsh(Policy(known, K, 1.0).D, L @ L.T)
        errors.append(np.abs(ratios - 1).max())
    assert 1e-6 < max(errors) <= TOLERANCE


def test_burn_in_steps_count_as_samples():
    run = session(plant(), sampler="burn_in", burn_in=4, samples=1002)
    run.advance(1002)
    assert (run.learner.t, run.samples) == (200, 1000)


def test_the_stationary_sampler_needs_noise_in_every_direction():
    with pytest.raises(ValueError, match="sampler=trajectory"):
        learn(plant(D0=[1, 1, 1, 0]), "single_timescale")
