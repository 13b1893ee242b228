import numpy as np
import pytest

from tests.helpers import random_plant
from torchlqr.checks.online import review
from torchlqr.checks.online.review import Review
from torchlqr.checks.online.running_fit import RunningFit
from torchlqr.control.oracle import Policy
from torchlqr.linalg import psd_root


def compared(step, proposal, W, rows, sigma=1.0):
    """With K0 = 0, on a trajectory of x' = step(x, u, white noise)."""
    (m, n), random = proposal.shape, np.random.default_rng(0)
    fit, x = RunningFit(n, m, 0, np.inf), np.zeros(n)
    for draws in random.normal(size=(rows, n + m)):
        x_next = step(x, u := sigma * draws[n:], draws[:n])
        if fit.add(np.concatenate([x, u, x_next, [0]]), first=False):
            fit.screen()
            fit.fold()
        x = x_next
    K0, free, found = 0 * proposal, np.full(m, np.inf), fit.regression
    slices = Review(found.R, found.rows, np.inf, K0, K0, proposal, W, -free, free, 0).compare()
    try:
        while True:
            next(slices)
    except StopIteration as done:
        return done.value


def linear(known):
    root = psd_root(known.D0)
    return lambda x, u, w: known.A @ x + known.B @ u + root @ w


@pytest.mark.parametrize("seed", range(3))
def test_the_ratios_and_the_price_of_exploration_are_the_oracles(seed):
    known = random_plant(seed)
    K, first = known.optimum[0], Policy(known, known.K0)
    found = compared(linear(known), K, known.W, 6000)
    assert np.median(found.proposal_ratios) == pytest.approx(Policy(known, K).J / first.J, rel=0.05)
    prices = (known.R + known.B.T @ first.P @ known.B).diagonal()
    np.testing.assert_allclose(found.doubling_sigma, np.sqrt(first.J / prices), rtol=0.06)
    assert found.lags == 0


def test_the_models_scatter_twice_as_much_as_the_fit_may_err(monkeypatch):
    """For x' = 0.5x + u + w and a small gain k, the cost falls by 4k/3 times the input's effect."""
    monkeypatch.setattr(review, "MODELS", review.MOST_DRAWS)
    rows, sigma, k = 4000, 0.1, 0.01
    found = compared(
        lambda x, u, w: 0.5 * x + u + w, np.array([[k]]), np.diag([1.0, 0]), rows, sigma
    )
    error = np.hypot(1, 0.5) / (sigma * np.sqrt(rows))  # of the effects now and a sample later
    assert np.std(found.proposal_ratios) == pytest.approx(4 * k / 3 * 2 * error, rel=0.3)


def test_a_delay_asks_for_earlier_samples_but_a_faint_nonlinear_term_does_not():
    on_the_way = [0.0, 0.0]

    def late(x, u, w):
        on_the_way.append(u[0])
        return 0.5 * x + on_the_way.pop(0) + w

    def curved(x, u, w):
        return np.array([0.9 * x[0] + np.sin(0.02 * x[1]), 0.95 * x[1] + u[0] + w[1]])

    assert compared(late, np.zeros((1, 1)), np.eye(2), 1000).lags == 2
    assert compared(curved, np.zeros((1, 2)), np.eye(3), 1000).lags == 0
