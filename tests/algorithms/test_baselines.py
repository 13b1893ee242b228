import numpy as np
import pytest
import scipy.stats
import torch

from tests.helpers import PLANTS, column, plant, random_plant, session
from torchlqr import learn
from torchlqr.control.oracle import Policy
from torchlqr.linalg import svec


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def assert_mean(draws, expected, size, bias=0.0):
    """Within four standard errors in each entry, which must be small beside `size`."""
    error = scipy.stats.sem(draws)
    assert error.max() < 0.05 * size
    assert (np.abs(np.mean(draws, 0) - expected) < 4 * error + bias).all()


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("estimator", ["forward", "one_point", "two_point"])
def test_zeroth_order_estimators_have_the_oracles_mean(estimator, noisy, natural):
    # From x0 ~ N(0, I), a noise-free rollout costs J(K) with D0 = I. With noise, each step does.
    known = plant("ex1", K0=[[0.6, 0.1], [0, 0.9]])
    length, rollouts = 100 if noisy else 20, 256_000
    settings = {"estimator": estimator, "natural": natural, "process_noise": noisy}
    settings |= {"rollouts": rollouts, "length": length, "radius": 0.05, "actor_step": 1e-7}
    samples = rollouts * length * (1 if estimator == "one_point" else 2)
    result = learn(known, "zeroth_order", samples, num_seeds=20, settings=settings)
    policy = Policy(known, known.K0)
    expected = 2 * policy.E if natural else policy.gradient * (length if noisy else 1)
    expected /= 4 if estimator == "forward" else 1  # it has no dimension factor
    size = np.linalg.norm(expected)
    # The radius and the finite length leave a small bias.
    assert_mean((known.K0 - result.actor.K.numpy()) / 1e-7, expected, size, bias=0.01 * size)
    assert (column(result, "samples") == samples).all()


def test_the_double_loops_critic_finds_the_oracles():
    known = plant("ex1", Q=1, R=1)
    settings = {"inner_steps": 500_000, "actor_step": 0, "sigma": 1, "dual_radius": 1e3}
    settings |= {"critic_step": 0.003}
    run = session(known, "double_loop", settings, samples=5e6, num_seeds=2)
    run.advance(5_000_000)
    policy = Policy(known, known.K0, 1.0)
    assert relative_error(run.learner.critic.weight.mean(0), svec(policy.Omega)) < 0.03
    assert relative_error(run.learner.eta.mean(), policy.J) < 0.03


@pytest.mark.parametrize("known_noise", [False, True])
def test_lspi_evaluates_a_gain_other_than_the_one_that_acted(known_noise):
    known = random_plant(0, 4, 3)
    run = session(known, "lspi", {"known_noise": known_noise}, samples=50_000)
    run.advance(50_000)
    K = known.optimum[0] / 2
    found = run.learner.evaluate(torch.tensor(K)[None])[0]
    assert relative_error(found, svec(Policy(known, K).Omega)) < 0.01


def test_lspi_version_2_evaluates_each_gain_on_its_own_samples():
    run = session(plant(), "lspi", {"version": 2, "iterations": 4}, samples=8000)
    run.advance(5000)
    assert run.learner.sums[0, -1, len(run.learner.sums[0]) - 1] == run.samples - 4000 > 0


def test_lspi_version_2_converges():
    result = learn(plant(), "lspi", 1e5, settings={"version": 2, "iterations": 5})
    assert column(result, "cost_gap") < 1e-3


@pytest.mark.parametrize("algo", ["lspi", "certainty_equivalence"])
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.usefixtures("general_build")
def test_least_squares_methods_solve_every_plant(name, algo):
    assert np.median(column(learn(plant(name), algo, 1e5, num_seeds=3), "cost_gap")) < 0.01


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_certainty_equivalence_copes_with_units_a_cross_term_and_a_dead_input(scale):
    base = random_plant(3, 4, 3)
    B = base.B * [scale, 1, 0]
    units = np.array([scale, 1, 1])
    known = type(base)(base.A, B, base.Q, base.R * np.outer(units, units), base.N * units)
    assert column(learn(known, samples=1e5), "cost_gap") < 1e-3


def test_the_lstd_critics_gradient_vanishes_at_the_oracles_critic():
    known = plant("zhou_lu")
    settings = {"chains": 4000, "chain_length": 10, "next_samples": 3}
    learner = session(known, "lstd_actor_critic", settings, num_seeds=40).learner
    size = learner.critic_gradient().mean(0).norm().item()
    learner.critic.weight[:] = torch.tensor(svec(Policy(known, known.K0).Omega))
    assert_mean(learner.critic_gradient().numpy(), 0, size)


def test_lstd_actor_critic_reaches_its_authors_result():
    known = plant("zhou_lu")
    result = learn(known, "lstd_actor_critic", 2.5e6, num_seeds=3)
    excess = Policy(known, result.actor.K, 1.0).J - Policy(known, known.optimum[0], 1.0).J
    assert excess.max() < 0.02


@pytest.mark.parametrize("direction", ["plain", "natural", "gauss_newton"])
def test_exact_gradient_steps_along_the_oracles_direction_and_converges(direction):
    known = random_plant(0)
    policy = Policy(known, known.K0)
    expected = {
        "plain": policy.gradient,
        "natural": policy.E,
        "gauss_newton": np.linalg.solve(policy.Omega[3:, 3:], policy.E),
    }
    settings = {"direction": direction, "actor_step": 0.01, "iterations": 1}
    np.testing.assert_allclose(
        learn(known, "exact_gradient", settings=settings).K, -0.01 * expected[direction]
    )
    result = learn(known, "exact_gradient", settings={"direction": direction})
    assert column(result, "cost_gap") < 1e-8
    assert column(result, "samples") == 0
