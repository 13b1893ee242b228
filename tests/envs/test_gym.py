import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TimeLimit

from tests.helpers import plant, summary_of
from torchlqr import learn
from torchlqr.algorithms.double_loop import DoubleLoop
from torchlqr.control.oracle import Policy
from torchlqr.envs.gym import GymEnv
from torchlqr.envs.plant_env import PlantEnv
from torchlqr.problems.sources import from_object
from torchlqr.settings import build
from torchlqr.training.config import defaults


class Scalar(gymnasium.Env):
    """An unstable plant that holds no matrix, checks its actions and ends at |x| > 8."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gymnasium.spaces.Box(-6, 6, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=1)
        return self.x.astype(np.float32), {}

    def step(self, u):
        assert self.action_space.contains(u)
        assert abs(self.x) <= 8
        reward = -(self.x**2 + u**2).item()
        self.x = 1.1 * self.x + u + self.np_random.normal(size=1)
        return self.x.astype(np.float32), reward, bool(abs(self.x) > 8), False, {}


P = (1.21 + np.sqrt(1.21**2 + 4)) / 2  # solves P = 1 + 1.21 P / (1 + P)
K = 1.1 * P / (1 + P)


def black_box(source, seeds=(0,), **keys):
    simulator = from_object(source, {"nonlinear": False} | keys).source
    return GymEnv(simulator, seeds, torch.device("cpu"), torch.float64)


@pytest.mark.filterwarnings("ignore::UserWarning")  # it frowns on unbounded spaces
def test_our_environment_passes_the_checker_and_has_the_plants_cost():
    known = plant()
    check_env(PlantEnv(known), skip_render_check=True)
    gain = torch.tensor(known.optimum[0])[None]
    costs = black_box(PlantEnv(known)).rollout(gain, 0.0, 5000).cost
    assert costs.mean() == pytest.approx(Policy(known, gain[0]).J, rel=0.06)


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("certainty_equivalence", {}),
        ("lspi", {}),
        ("preconditioned", {}),
        ("single_timescale", {"actor_step": 0.1, "critic_step": 0.15, "cost_step": 1}),
    ],
)
def test_learners_need_no_matrices(algo, settings):
    result = learn(Scalar(), algo, 8000, settings=settings, evaluation_samples=2000)
    assert result.K.item() == pytest.approx(K, abs=0.12)
    seed = result.summary["seeds"][0]
    assert (seed["samples"], seed["cost_gap"], seed["mean_cost_error"]) == (8000, None, None)
    learned = seed["evidence"]["learned"]
    assert abs(learned["cost"] - P) < learned["high"] - learned["low"] < 0.5


def test_a_seed_is_the_same_alone_and_among_others_from_an_object_or_a_factory():
    options = {"samples": 500, "evaluation_samples": 100}
    among = learn(Scalar(), num_seeds=3, **options).summary["seeds"]
    alone = learn(Scalar, seed=2, **options).summary["seeds"][0]
    np.testing.assert_allclose(alone["K"], among[2]["K"], rtol=1e-9)
    assert among[1]["K"] != among[2]["K"]


def test_no_transition_spans_a_reset_and_actions_are_reported_as_clipped():
    z, _, x_next, first = black_box(TimeLimit(Scalar(), 5)).rollout(torch.zeros(1, 1, 1), 9.0, 400)
    assert z[0, :, 1].abs().max() == 6
    assert torch.equal(first[0, 1:], z[0, 1:, 0] != x_next[0, :-1, 0])
    assert (x_next[0, :, 0] - 1.1 * z[0, :, 0] - z[0, :, 1]).std() == pytest.approx(1, abs=0.15)


def test_the_double_loop_makes_no_update_across_a_reset():
    values = {
        k: v for k, v in defaults("algo", "double_loop").items() if k[0] != "_" and k != "name"
    }
    for length, moves in ((1, False), (2, True)):
        learner = DoubleLoop(
            black_box(TimeLimit(Scalar(), length)), build(DoubleLoop.Settings, values), 9000
        )
        learner.advance(50)
        assert learner.w.any() == moves


def test_a_gain_that_blows_up_in_its_trial_counts_as_diverged():
    settings = {"actor_step": 0, "critic_step": 1e-9}
    known = plant("laplacian")
    result = learn(
        PlantEnv(known), "single_timescale", 20, settings=settings, K0=0, evaluation_samples=1000
    )
    assert result.summary["seeds"][0]["status"] == "diverged"


def test_mujoco_pendulum_is_balanced_without_a_starting_gain(cli):
    arguments = "plant.Q=1", "plant.R=1", "samples=5000", "num_seeds=3", "evaluation_samples=100"
    shown = cli("train", "plant=gym", "plant.id=InvertedPendulum-v5", *arguments, "hydra.run.dir=r")
    assert "certainty_equivalence on gym" in shown.out
    env = gymnasium.make("InvertedPendulum-v5")
    for seed in summary_of("r")["seeds"]:
        x, _ = env.reset(seed=123)
        for _ in range(1000):
            x, _, fell, _, _ = env.step(np.clip(-np.array(seed["K"]) @ x, -3, 3))
            assert not fell


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs plant.id"),
        (["plant.id=Nothing-v0"], "cannot make Nothing-v0"),
        (["plant.id=CartPole-v1"], "must be a Box"),
        (["plant.id=InvertedPendulum-v5"], "reward is always 1"),
        (["plant.id=Pendulum-v1", "algo=zeroth_order"], "simulator that can be put in any state"),
        (["plant.id=Pendulum-v1", "algo=lspi", "algo.known_noise=true"], "covariance"),
        (["plant.id=Pendulum-v1", "algo=single_timescale", "sampler=stationary"], "trajectory"),
        (["plant.id=Pendulum-v1", "plant.dt=0.1"], "dt does not apply"),
    ],
)
def test_what_cannot_work_is_refused(cli, arguments, message):
    shown = cli("train", "plant=gym", *arguments)
    assert shown.failed
    assert message in shown.err
