import numpy as np
import pytest
import torch

from tests.helpers import column, plant, random_plant, session
from torchlqr import Plant, learn
from torchlqr.algorithms.recursive import _sweep
from torchlqr.algorithms.shared.recursive_fit import RecursiveFit
from torchlqr.control.oracle import Policy
from torchlqr.control.riccati import riccati
from torchlqr.envs.plant_env import PlantEnv
from torchlqr.linalg import smat

CART = {"A": [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 22, 0]], "B": [0, 1, 0, -2]}


def gaps(known, samples, settings=None, **options):
    result = learn(known, "recursive", samples, settings=settings, measurements=1, **options)
    return column(result, "cost_gap")


def test_the_recursive_fit_is_least_squares_in_any_units():
    generator = np.random.default_rng(0)
    z = generator.normal(size=(200, 7)) * 10.0 ** np.arange(-9, 10, 3)
    x_next = z @ (generator.normal(size=(7, 4)) / z.std(0)[:, None]) + generator.normal(
        size=(200, 4)
    )
    fit = RecursiveFit(session(random_plant(0, 4, 2), "deepo").env, np.inf, youth=0)
    for row, target in zip(torch.tensor(z), torch.tensor(x_next), strict=True):
        fit.add(row[None], target - fit.F @ row)
    sizes = z.std(0)
    F, squares, *_ = np.linalg.lstsq(z[1:] / sizes, x_next[1:])
    np.testing.assert_allclose(fit.F[0] * torch.tensor(sizes), F.T, atol=1e-7)
    inverse = np.linalg.inv((z[1:] / sizes).T @ (z[1:] / sizes))
    np.testing.assert_allclose(fit.variances[0].numpy() * sizes**2, inverse.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(fit.D[0].diagonal(), squares / (199 - 7), rtol=0.15)


def test_sweeping_the_inputs_gives_the_greedy_gain_and_its_value():
    W = random_plant(0).W
    swept = torch.tensor(W)[None]
    for i in (3, 4):
        _sweep(swept, i)
    K = np.linalg.solve(W[3:, 3:], W[3:, :3])
    expected = np.block([[W[:3, :3] - W[:3, 3:] @ K, K.T], [K, -np.linalg.inv(W[3:, 3:])]])
    np.testing.assert_allclose(swept[0], expected, atol=1e-12)


@pytest.mark.parametrize(("n", "m"), [(4, 3), (9, 2), (2, 10)])
def test_the_gain_solves_the_fitted_plants_riccati_equation(n, m):
    known = random_plant(3, n, m)
    result = learn(known, "recursive", 2e4)
    np.testing.assert_allclose(
        result.K, riccati(result.model.A, result.model.B, known.W)[0], atol=1e-3
    )
    Omega = Policy(known, known.optimum[0]).Omega
    assert np.linalg.norm(smat(result.critic.weight[0].numpy()) - Omega) < 0.1 * np.linalg.norm(
        Omega
    )


def test_engines_agree_while_forgetting_and_with_a_backup_in_pieces():
    options = {"settings": {"memory": 130}, "change_at": 200, "changed_B": -3}
    fused, plain = (
        learn(random_plant(4, 3, 9), "recursive", 260, engine=engine, **options).actor.K
        for engine in ("fused", "torch")
    )
    np.testing.assert_allclose(fused, plain, atol=1e-6)


@pytest.mark.parametrize("name", ["boeing747", "laplacian", "large_transient", "uav"])
@pytest.mark.usefixtures("general_build")
def test_hard_bundled_plants_are_learned_without_K0(name):
    assert gaps(plant(name, K0=None), 1e5, num_seeds=2).max() < 0.01


def test_example_2_is_exact_after_a_long_run():
    assert np.median(gaps(plant(), 1e5, num_seeds=4)) < 4e-5


def test_units_change_nothing():
    known = random_plant(5, 4, 3)
    x, u = np.array([1e-4, 1, 30, 1e5]), np.array([1e3, 1e-5, 1])
    W = 1e6 * known.W / np.outer(np.r_[x, u], np.r_[x, u])
    A, B = x[:, None] * known.A / x, x[:, None] * known.B / u
    scaled = Plant(A, B, W[:4, :4], W[4:, 4:], W[:4, 4:], np.diag(x**2), K0=0)
    plain = Plant(known.A, known.B, known.Q, known.R, known.N, K0=0)
    first, second = (learn(each, "recursive", 1000) for each in (plain, scaled))
    np.testing.assert_allclose(second.K / u[:, None] * x, first.K, atol=1e-4)
    assert 1e-6 * column(second, "regret") == pytest.approx(column(first, "regret"), rel=0.01)


def test_a_plant_without_noise_is_learned_exactly():
    for known in plant(D0=0), Plant(**CART, dt=0.02, D0=0, K0=[-0.5, -1, -20, -4]):
        assert column(learn(known, "recursive", 2e5), "gain_error") < 1e-5


def test_a_slow_loop_is_learned():
    assert gaps(Plant(**CART, dt=0.001, K0=[-0.5, -1, -20, -4]), 3e5, num_seeds=2).max() < 0.01


def test_with_a_low_regret_tolerance_regret_grows_as_the_root_of_time():
    curves = learn(plant(), "recursive", 1e5, 0, 4, settings={"tolerance": 0.008}).curves
    early, late = np.interp([1e4, 1e5], curves["samples"], curves["regret"].mean(1))
    assert 2 < late / early < 4.5


def test_regret_is_below_that_of_doubling_epochs():
    ours, baseline = (
        np.median(column(learn(plant("ex1"), algo, 3000, 0, 20, settings=settings), "regret"))
        for algo, settings in (("recursive", {}), ("certainty_equivalence", {"epochs": "doubling"}))
    )
    assert ours < 0.8 * baseline


@pytest.mark.parametrize("name", ["uav", "large_transient"])
def test_memory_follows_a_plant_that_changes(name):
    change = {"change_at": 5000, "changed_B": 0.4, "num_seeds": 4}
    assert np.median(gaps(plant(name), 1e4, {"memory": 1000}, **change)) < 0.02
    if name == "uav":
        assert np.median(gaps(plant(name), 1e4, **change)) > 0.05


def test_a_simulator_is_learned_through_the_torch_engine():
    known = plant("ex1")
    weights = {"Q": known.Q, "R": known.R, "K0": known.K0}
    result = learn(PlantEnv(known), "recursive", 800, evaluation_samples=100, **weights)
    assert Policy(known, result.K).J < 1.03 * Policy(known, known.optimum[0]).J


def test_a_memory_that_cannot_hold_a_fit_is_refused():
    with pytest.raises(ValueError, match="Give 70 or more"):
        learn(plant(), "recursive", 100, settings={"memory": 30})
