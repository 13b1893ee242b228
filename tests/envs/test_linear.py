import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import SMALL, plant, random_plant, session
from torchlqr import learn
from torchlqr.control.oracle import Policy
from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.stationary import LARGEST_DIRECT, TOLERANCE, StationaryCovariance
from torchlqr.runs.checkpoint import migrated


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


@pytest.mark.parametrize("n", [1, 4, LARGEST_DIRECT + 1])
def test_the_solver_for_gpus_finds_the_covariance_or_marks_the_gain_unstable(n):
    known = random_plant(0, n, 2)
    A, B, D0 = (torch.tensor(M) for M in (known.A, known.B, known.D0))
    covariance = StationaryCovariance(A, B, D0, 3)
    K = torch.tensor(np.stack([known.optimum[0], 5 * known.B.T, known.optimum[0]]))
    covariance.solve_all(K, torch.tensor([True, True, False]), *covariance.noise_covariance(0.5))
    F, noise = known.A - known.B @ known.optimum[0], known.D0 + 0.25 * known.B @ known.B.T
    L = covariance.L.numpy()
    np.testing.assert_allclose(L[0] @ L[0].T, scipy.linalg.solve_discrete_lyapunov(F, noise))
    assert Policy(known, K[1]).spectral_radius > 1
    assert np.isnan(L[1]).all()
    assert not L[2].any()


def test_burn_in_steps_count_as_samples():
    run = session(plant(), sampler="burn_in", burn_in=4, samples=1002)
    run.advance(1002)
    assert (run.learner.t, run.samples) == (200, 1000)


def test_the_stationary_sampler_needs_noise_in_every_direction():
    with pytest.raises(ValueError, match="sampler=trajectory"):
        learn(plant(D0=[1, 1, 1, 0]), "single_timescale")


@pytest.mark.parametrize("sampler", LinearEnv.samplers)
def test_regret_grows_by_the_policys_excess_cost(sampler):
    known = random_plant(0)
    env = LinearEnv(known, range(500), torch.device("cpu"), torch.float64, sampler, burn_in=1)
    env.rollout(env.zeros(2, 3), 0.5, 200)
    excess = Policy(known, np.zeros((2, 3)), 0.5).J - Policy(known, known.optimum[0]).J
    assert env.regret.mean() / (200 * env.samples_per_call) == pytest.approx(excess, rel=0.03)


@pytest.mark.parametrize(
    ("algo", "sampler"),
    [("single_timescale", sampler) for sampler in LinearEnv.samplers]
    + [(algo, "auto") for algo in ("double_loop", "preconditioned", "lspi")],
)
def test_both_engines_count_the_same_regret_across_a_change_of_plant(algo, sampler):
    regrets = []
    for engine, change in (("fused", True), ("torch", True), ("fused", False)):
        run = session(plant(), algo, sampler=sampler, engine=engine, num_seeds=2)
        run.advance(110)
        if change:
            run.env.change(random_plant(1, 4, 3))
        run.advance(440)
        regrets.append(run.env.regret.numpy())
    np.testing.assert_allclose(regrets[0], regrets[1], rtol=1e-9, equal_nan=False)
    assert (np.abs(regrets[0] / regrets[2] - 1) > 1e-3).all()


def test_a_changed_plant_goes_on_from_the_same_state():
    env, new = session(random_plant(0), sampler="trajectory").env, random_plant(1)
    x = env.sample(env.zeros(2, 3), 1.0).x_next
    env.change(random_plant(1))
    z, cost, _, first = env.sample(env.zeros(2, 3), 1.0)
    assert torch.equal(z[:, :3], x)
    assert not first.any()
    np.testing.assert_allclose(cost[0], z[0].numpy() @ new.W @ z[0].numpy())
    np.testing.assert_array_equal(env.weights(), new.W)
    with pytest.raises(ValueError, match="same sizes"):
        env.change(plant())


@pytest.mark.parametrize("algo", ["zeroth_order", "lstd_actor_critic", "exact_gradient"])
@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_method_that_does_not_pay_for_what_it_learns_has_no_regret(algo, engine):
    samples, settings = SMALL[algo]
    run = session(plant(), algo, settings, samples=samples, engine=engine)
    run.advance(run.budget)
    assert run.env.regret.isnan().all()


def test_regret_is_resumed_whole_or_not_at_all():
    run, resumed, older = (session(plant()) for _ in range(3))
    run.advance(100)
    state = run.env.state_dict()
    resumed.env.load_state_dict(state)
    assert torch.equal(resumed.env.regret, run.env.regret)
    del state["regret"]
    older.env.load_state_dict(migrated(state, older.env.state_dict()))
    assert older.env.regret.isnan().all()
