import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import column, plant, session
from torchlqr import learn
from torchlqr.noise import ENV_STREAM, LEARNER_STREAM, Noise


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("radii", [(1e6, 1e6), (0.5, 2.0)])
def test_one_step_worked_out_separately(engine, radii):
    known, sigma, (alpha, beta, gamma) = plant(), 0.5, (0.02, 0.03, 0.2)
    settings = {"actor_step": 10 * alpha, "critic_step": 10 * beta, "cost_step": 10 * gamma}
    settings |= {"sigma": sigma, "cost_radius": radii[0], "critic_radius": radii[1]}
    run = session(known, settings=settings, engine=engine, samples=100, seed=7)
    generator = np.random.default_rng(0)
    K, W, eta = 0.05 * generator.normal(size=(3, 4)), generator.normal(size=(7, 7)), 3.0
    W += W.T
    upper, weights = np.triu_indices(7), np.sqrt(2 - np.eye(7))
    run.learner.actor.K[0] = torch.tensor(K)
    run.learner.critic.weight[0] = torch.tensor((W * weights)[upper])
    run.learner.eta[0] = eta
    run.advance(1)

    w, v = (
        Noise([7], stream, torch.device("cpu"), torch.float64).take(11)[0].numpy()
        for stream in (ENV_STREAM, LEARNER_STREAM)
    )
    A, B = known.A, known.B
    D = scipy.linalg.solve_discrete_lyapunov(A - B @ K, np.eye(4) + sigma**2 * B @ B.T)
    x = np.linalg.cholesky(D) @ w[:4]
    u = -K @ x + sigma * w[4:7]
    cost, x_next = x @ known.Q @ x + u @ known.R @ u, A @ x + B @ u + w[7:]
    z, z_next = np.r_[x, u], np.r_[x_next, -K @ x_next + sigma * v[:3]]
    delta = cost - eta + z_next @ W @ z_next - z @ W @ z
    W_next = W + beta * delta * np.outer(z, z)
    W_next *= min(1, radii[1] / np.linalg.norm(W_next))
    np.testing.assert_allclose(run.learner.eta[0], min(eta + gamma * (cost - eta), radii[0]))
    np.testing.assert_allclose(run.learner.critic.weight[0], (W_next * weights)[upper])
    np.testing.assert_allclose(run.learner.actor.K[0], K - alpha * (W[4:, 4:] @ K - W[4:, :4]))
    assert len(run.learner.notes()) == (2 if radii[0] < 1 else 0)


@pytest.mark.parametrize(
    ("name", "averages", "gain_error"),
    [("ex1", (10.6, 32.3, 0.292), 0.02), ("ex2", (1.65, 1.22, 0.175), 0.04)],
)
def test_the_papers_experiment_matches_a_separate_implementation(name, averages, gain_error):
    result = learn(plant(name), "single_timescale", 1e6, num_seeds=10)
    found = [column(result, f"mean_{error}_error").mean() for error in ("cost", "critic", "actor")]
    assert found == pytest.approx(averages, rel=0.15)
    assert column(result, "gain_error").mean() < gain_error
    assert result.summary["notes"] == []


@pytest.mark.parametrize(
    ("algo", "sampler", "samples"),
    [
        ("two_timescale", "stationary", 1e6),
        ("single_timescale", "trajectory", 1e6),
        ("single_timescale", "burn_in", 1e7),
    ],
)
def test_other_schedules_and_samplers_converge(algo, sampler, samples):
    assert column(learn(plant(), algo, samples, sampler=sampler), "cost_gap") < 1e-3


def test_schedules():
    def steps(schedule, t):
        settings = {"schedule": schedule, "actor_decay": 1, "decay_offset": 1}
        learner = session(plant(), settings=settings, samples=400).learner
        return learner.schedule.at(t)

    assert steps("horizon", 99) == pytest.approx((0.005 / 20, 0.01 / 20, 0.1 / 20))
    assert steps("constant", 99) == pytest.approx((0.005, 0.01, 0.1))
    assert steps("decaying", 99) == pytest.approx((0.005 / 100, 0.01 / 10, 0.1 / 10))


@pytest.mark.parametrize("sampler", ["stationary", "trajectory"])
def test_diverged_seeds_stop_and_the_others_go_on(sampler):
    options = {"num_seeds": 16, "settings": {"actor_step": 0.02, "critic_step": 0.06}}
    fused, plain = (
        learn(plant("ex1"), "single_timescale", 1500, sampler=sampler, engine=engine, **options)
        for engine in ("fused", "torch")
    )
    assert {seed["status"] for seed in fused.summary["seeds"]} == {"ok", "diverged"}
    for seed, twin in zip(fused.summary["seeds"], plain.summary["seeds"], strict=True):
        assert seed["status"] == twin["status"]
        # Along a trajectory the stop is an overflow, whose step depends on the order of a product.
        assert abs(seed["samples"] - twin["samples"]) <= (2 if sampler == "trajectory" else 0)
        assert np.isfinite(seed["K"]).all()
        if seed["status"] == "diverged":
            assert "Lower algo.critic_step" in seed["message"]
        else:
            assert seed["samples"] == 1500
    assert min(seed["samples"] for seed in fused.summary["seeds"]) < 1500
