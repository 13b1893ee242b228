import numpy as np
import pytest
import torch

from tests.helpers import column, plant, session
from torchlqr import Plant, learn
from torchlqr.algorithms.shared.slowness import UNIT
from torchlqr.control.oracle import Policy


@pytest.mark.parametrize(
    "name", ["ex1", "laplacian", "large_transient", "boeing747", "inverted_pendulum"]
)
@pytest.mark.usefixtures("general_build")
def test_defaults_solve_the_hard_plants(name):
    assert column(learn(plant(name), "preconditioned", 1e6, num_seeds=2), "cost_gap").max() < 0.01


def test_example_2_from_few_samples():
    assert np.median(column(learn(plant(), "preconditioned", 1e5, num_seeds=10), "cost_gap")) < 3e-4


@pytest.mark.parametrize(
    ("x", "u", "cost"),
    [
        (100, 1, 1),
        (0.01, 1, 1),
        (1, 100, 1),
        (1, 0.01, 1),
        (1, 1, 100),
        ([100, 1, 0.01, 1], [1, 100, 0.01], 0.01),
    ],
)
def test_units_do_not_matter(x, u, cost):
    base, X, U = plant(), np.eye(4) * x, np.eye(3) * u
    Xi, Ui = np.linalg.inv(X), np.linalg.inv(U)
    weights = cost * Xi @ base.Q @ Xi, cost * Ui @ base.R @ Ui
    scaled = Plant(X @ base.A @ Xi, X @ base.B @ Ui, *weights, D0=X @ X, K0=0)
    K = learn(scaled, "preconditioned", 2e5).K
    np.testing.assert_allclose(Ui @ K @ X, learn(base, "preconditioned", 2e5).K, atol=5e-3)


def test_it_falls_back_from_an_unstable_gain_alike_on_both_engines():
    known, runs = plant("ex1"), []
    for engine in ("fused", "torch"):
        run = session(known, "preconditioned", {"warm_up": 10}, engine=engine, num_seeds=2)
        run.advance(2000)
        run.learner.policy.K[0] = 3 * torch.eye(2)
        run.advance(3000)
        runs.append(run)
        assert run.learner.safety.fallbacks.tolist() == [1, 0]
        assert run.learner.safety.caution.tolist() == [0.5, 1]
    np.testing.assert_allclose(*(run.learner.policy.K for run in runs), atol=1e-9)
    runs[0].advance(100_000)
    costs = Policy(known, runs[0].learner.actor.K).J
    assert costs.max() < 1.001 * Policy(known, known.optimum[0]).J
    assert "fell back" in runs[0].learner.notes()[0]


@pytest.mark.usefixtures("general_build")
def test_it_recovers_from_an_actor_step_that_is_far_too_large():
    result = learn(
        plant("large_transient"), "preconditioned", 3e5, num_seeds=6, settings={"actor_ratio": 20}
    )
    assert "fell back" in result.summary["notes"][0]
    assert column(result, "cost_gap").max() < 0.01


def test_the_short_cut_leaves_an_ordinary_period_as_the_review_does(monkeypatch):
    short, full = (session(plant(), "preconditioned", {"warm_up": 5}, num_seeds=2) for _ in "ab")
    monkeypatch.setattr(short.learner, "review", None)
    full.learner._ordinary_period = None
    for until in 800, 4000:
        for run in short, full:
            run.advance(until)
        torch.testing.assert_close(short.learner.state_dict(), full.learner.state_dict())


def test_a_run_that_ends_in_the_warm_up_says_so():
    assert "warm-up" in learn(plant(), "preconditioned", 1000).summary["notes"][0]


def slow_plant(name):
    """Plants whose optimal loops have a pole between 0.99 and 0.999."""
    if name == "tank":
        return Plant([[0.9995]], [[0.001]], K0=0)
    if name == "stiff":
        A, B = [[0.999, 0.01, 0], [0, 0.5, 0.1], [0, 0, 0.8]], [[0, 0.001], [1, 0], [0, 1]]
        return Plant(A, B, Q=[0.01, 1, 1], K0=0)
    A, B = [[0, 1, 0, 0], [0, 0, 0.981, 0], [0, 0, 0, 1], [0, 0, 21.582, 0]], [0, 1, 0, 2]
    return Plant(A, B, Q=[4, 1, 1, 1], dt=0.001, K0=Plant(A, B, R=0.05, dt=0.001).optimum[0])


@pytest.mark.parametrize("name", ["tank", "stiff", "cart-pole at 1 kHz"])
@pytest.mark.usefixtures("general_build")
def test_slow_loops(name):
    known = slow_plant(name)
    assert 0.99 < Policy(known, known.optimum[0]).spectral_radius < 0.999
    assert column(learn(known, "preconditioned", 1e6, num_seeds=4), "cost_gap").max() < 0.01


@pytest.mark.usefixtures("general_build")
def test_the_slowness_follows_the_slowest_pole():
    for pole, expected in ((0.9, 1), (0.995, 1 / (0.005 * UNIT))):
        known = Plant([[pole, 0.1], [0, 0.3]], np.eye(2), K0=0)
        run = session(known, "preconditioned", {"warm_up": 1000}, num_seeds=16)
        run.advance(30_000)
        assert run.learner.slowness.factor.median() == pytest.approx(expected, rel=0.3)


def test_engines_and_neighbours_agree_on_a_slow_loop():
    known, gains = Plant([[0.994]], [[0.01]], K0=0), []
    for engine, seeds in (("fused", 3), ("fused", 1), ("torch", 1)):
        run = session(known, "preconditioned", {"warm_up": 9}, engine=engine, num_seeds=seeds)
        run.advance(12_000)
        assert run.learner.slowness.slow.all()
        gains.append(run.learner.actor.K[0].item())
    assert gains[0] > 0.01
    assert gains[1:] == pytest.approx([gains[0]] * 2, rel=1e-9)


@pytest.mark.parametrize("name", ["ex2", "laplacian"])
@pytest.mark.usefixtures("general_build")
def test_a_plant_without_process_noise(name):
    K = learn(plant(name, D0=0), "preconditioned", 1e5, num_seeds=4).actor.K
    noisy = plant(name)  # it has the same optimal gain, and a cost by which to judge
    assert Policy(noisy, K).J.max() < 1.01 * Policy(noisy, noisy.optimum[0]).J
