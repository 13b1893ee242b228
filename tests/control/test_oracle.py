import control
import numpy as np
import pytest
import scipy.linalg

import torchlqr
from tests.helpers import PLANTS, plant, random_plant
from tests.published import PUBLISHED
from torchlqr.control.oracle import Policy
from torchlqr.linalg import svec

SIGMA = 0.7


@pytest.fixture(params=range(4))
def case(request):
    """A plant and two stabilising gains that are not optimal."""
    known = random_plant(request.param)
    gains = known.optimum[0] + 0.1 * np.random.default_rng(request.param).normal(size=(2, 2, 3))
    return known, *gains


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_answers(name):
    problem = PUBLISHED[name]
    arguments = {key: problem.get(key) for key in ("A", "B", "Q", "R", "N", "dt")}
    if name == "darex_1_1_zero_R":
        with pytest.raises(ValueError, match="R must be positive definite"):
            torchlqr.Plant(**arguments)
        return
    solution = torchlqr.solve(torchlqr.Plant(**arguments))
    for key, tolerance in problem["atol"].items():
        np.testing.assert_allclose(getattr(solution, key), problem[key], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", PLANTS)
def test_bundled_plants_agree_with_python_control(name):
    known = plant(name)
    K, P, _ = control.dlqr(known.A, known.B, known.Q, known.R)
    np.testing.assert_allclose(torchlqr.solve(known).K, K, atol=1e-8)
    np.testing.assert_allclose(torchlqr.solve(known).P, P, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("name", "cost"), [("ex1", 39.220365), ("ex2", 13.941100)])
def test_optimal_cost_of_the_examples(name, cost):
    known = plant(name)
    assert abs(Policy(known, known.optimum[0], 1.0).J - cost) < 1e-6


def test_cost_is_the_stationary_mean_by_scipy(case):
    known, K, _ = case
    D = scipy.linalg.solve_discrete_lyapunov(
        known.A - known.B @ K, known.D0 + SIGMA**2 * known.B @ known.B.T
    )
    weight = known.Q + K.T @ known.R @ K - 2 * known.N @ K
    policy = Policy(known, K, SIGMA)
    np.testing.assert_allclose(policy.D, D)
    np.testing.assert_allclose(policy.J, np.trace(weight @ D) + SIGMA**2 * np.trace(known.R))


def test_gradient_by_finite_differences(case):
    known, K, _ = case
    steps = 1e-6 * np.eye(6).reshape(2, 3, 2, 3)
    slopes = (Policy(known, K + steps, SIGMA).J - Policy(known, K - steps, SIGMA).J) / 2e-6
    np.testing.assert_allclose(Policy(known, K, SIGMA).gradient, slopes, atol=1e-6)


def test_td_system_by_monte_carlo(case):
    known, K, _ = case
    policy, generator, count = Policy(known, K, SIGMA), np.random.default_rng(0), 200_000

    def act(x):
        return np.hstack([x, SIGMA * generator.normal(size=(count, 2)) - x @ K.T])

    z = act(generator.multivariate_normal(np.zeros(3), policy.D, count))
    z_next = act(z @ known.AB.T + generator.multivariate_normal(np.zeros(3), known.D0, count))
    phi, phi_next = (svec(each[:, None] * each[..., None]) for each in (z, z_next))
    surplus = (z @ known.W * z).sum(1, keepdims=True) - policy.J
    A_K, b_K = policy.td_system()
    for right, exact in ((phi - phi_next, A_K), (surplus, b_K[:, None])):
        error = np.sqrt((phi**2).T @ right**2) / count
        assert (np.abs(phi.T @ right / count - exact) < 5 * error).all()


def test_td_fixed_point_is_omega(case):
    known, *gains = case
    policy = Policy(known, np.array(gains), SIGMA)
    A_K, b_K = policy.td_system()
    np.testing.assert_allclose(np.linalg.solve(A_K, b_K[..., None])[..., 0], svec(policy.Omega))


def test_almost_smoothness(case):
    known, K, K_other = case
    here, there, move = Policy(known, K, SIGMA), Policy(known, K_other, SIGMA), K - K_other
    curvature = known.R + known.B.T @ here.P @ known.B
    expected = np.trace(there.D @ move.T @ (curvature @ move - 2 * here.E))
    np.testing.assert_allclose(there.J - here.J, expected)


def test_gradient_domination(case):
    known, K, _ = case
    here, best = Policy(known, K, SIGMA), Policy(known, known.optimum[0], SIGMA)
    bound = np.linalg.norm(best.D, 2) * (here.E**2).sum() / np.linalg.eigvalsh(known.R)[0]
    assert 0 < here.J - best.J <= bound


def test_an_unstable_gain_costs_infinity():
    gains = np.array([0.0, 0.5, 3.0, 1e200, np.nan])[:, None, None] * np.eye(2)
    assert np.isposinf(Policy(plant("ex1"), gains).J).tolist() == [True, False, True, True, True]
