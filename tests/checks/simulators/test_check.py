from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from tests.rigs import BEST, Arm, learn_arm
from torchlqr import Plant, learn
from torchlqr.algorithms import Learner
from torchlqr.envs.plant_env import PlantEnv


class Fixed(Learner):
    """Ends with the gains that it is told, one for each seed."""

    @dataclass(frozen=True)
    class Settings:
        gains: list

    def step_samples(self):
        return self.budget

    def step(self):
        self.set_gain(self.env.tensor(self.settings.gains))


def with_gains(*gains, env=Arm, **options):
    settings = {"gains": np.array(gains).tolist()}
    return learn_arm(env, algo=Fixed, settings=settings, num_seeds=len(gains), **options)


def test_seeds_meet_the_same_episodes_and_the_winner_is_measured_afresh():
    result = with_gains(2 * BEST, BEST, 0 * BEST, BEST, u0=Arm.torque)
    learned = [seed["evidence"]["learned"] for seed in result.summary["seeds"]]
    assert result.summary["best_seed"] == 1
    alone = with_gains(BEST, u0=Arm.torque).summary["seeds"][0]["evidence"]["learned"]
    assert learned[1]["cost"] != learned[3]["cost"] == alone["cost"] < learned[0]["cost"]
    assert all(0 <= each["low"] <= each["cost"] <= each["high"] for each in learned)
    levels = [seed["verdict"]["level"] for seed in result.summary["seeds"]]
    assert levels == ["doubtful", "trusted", "rejected", "trusted"]


def test_among_trusted_seeds_the_cheapest_wins():
    summary = with_gains(1.2 * BEST, BEST, 0.85 * BEST, u0=Arm.torque).summary
    assert {seed["verdict"]["level"] for seed in summary["seeds"]} == {"trusted"}
    assert summary["best_seed"] == 1


def test_every_fall_is_counted_and_a_gain_that_falls_is_rejected():
    env = Arm(most=4.0)  # too weak to hold the goal
    result = learn_arm(env)
    evidence = result.summary["seeds"][0]["evidence"]
    tried = evidence["learned"]["terminations"], evidence["start"]["terminations"]
    assert tried[0] > 0
    assert 0 < evidence["falls_while_learning"] <= env.falls - sum(tried)
    assert result.verdict.level == "rejected"
    assert "No input can hold the goal: it needs u1 at about -4." in result.verdict.reasons[0]


def test_the_result_is_never_worse_than_the_given_gain():
    result = with_gains(3 * BEST, K0=BEST)
    np.testing.assert_array_equal(result.K, BEST)
    assert "the result is plant.K0" in " ".join(result.verdict.reasons)
    np.testing.assert_array_equal(with_gains(BEST, K0=3 * BEST).K, BEST)


def test_a_time_limit_does_not_hide_a_blow_up():
    env = TimeLimit(PlantEnv(Plant(A=1.08, B=1)), 100)
    result = with_gains([[0.0]], env=env, Q=1, y0=0)
    assert result.summary["seeds"][0]["status"] == "diverged"
    assert "runs away" in " ".join(result.verdict.reasons)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"y0": [Arm.tilt, 0.3]}, "No input can hold the goal plant.y0=[0.5, 0.3]"),
        ({"u0": 0.8 * Arm.torque}, "does not hold the goal, which needs about [-4."),
        ({"env": Arm(noise=0.05), "R": 1e-7, "u_min": -7, "u_max": -2.5}, "saturated"),
        ({"samples": 25, "K0": BEST, "u0": Arm.torque}, "Raise samples"),
    ],
)
def test_what_keeps_a_controller_from_being_trusted_is_named(options, reason):
    verdict = learn_arm(**options).verdict
    assert verdict.level != "trusted"
    assert reason in verdict.reasons[0]


def test_a_state_that_never_settles_is_not_trusted():
    class Biting(Arm):
        """Unstable at the goal only: a small limit cycle, which a fit averages away."""

        def step(self, u):
            self.load = 6 * np.tanh(self.x[1] / 0.02)
            return super().step(u)

    verdict = with_gains(BEST, env=Biting(most=40.0)).verdict
    assert verdict.level != "trusted"
    assert "does not settle" in " ".join(verdict.reasons)


def test_a_goal_that_episodes_never_come_near_is_named():
    options = {"Q": 1, "R": 1, "samples": 2000, "evaluation_samples": 400}
    verdict = learn(gymnasium.make("Pendulum-v1"), **options).verdict
    assert verdict.level == "rejected"
    assert "never come near" in verdict.reasons[0]
