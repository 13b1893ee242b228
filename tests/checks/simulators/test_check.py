from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformObservation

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


class Scalar(gymnasium.Env):
    """x' = pole x + u, from random starts. Its time limit may be reported as `terminated`."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, pole, most, starts=(0, 0.55), horizon=100, bound=np.inf, terminates=False):
        self.action_space = gymnasium.spaces.Box(-most, most, (1,), np.float64)
        self.pole, self.starts, self.horizon = pole, starts, horizon
        self.bound, self.terminates = bound, terminates

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.normal(*self.starts, 1), 0
        return self.x, {}

    def step(self, u):
        self.x, self.t = self.pole * self.x + u + self.np_random.normal(0, 0.002), self.t + 1
        fell, over = abs(self.x[0]) > self.bound, self.t >= self.horizon
        return self.x, 0.0, fell or (over and self.terminates), over and not self.terminates, {}


def learn_scalar(*arguments, options=None, **keys):
    usual = {"Q": 1, "R": 1, "samples": 500, "evaluation_samples": 1000}
    result = learn(Scalar(*arguments, **keys), **usual | (options or {}))
    return result.verdict.level, " ".join(result.verdict.reasons), result.summary["seeds"][0]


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


@pytest.mark.parametrize("horizon", [40, 1000])
@pytest.mark.parametrize(("pole", "most"), [(1.3, 0.3), (1.1, 0.1), (1.02, 0.02)])
def test_the_few_starts_that_the_limits_cannot_hold_are_seen_to_run_away(pole, most, horizon):
    """The input holds |x| < most / (pole - 1) = 1, which is 1.8 deviations of the starts."""
    level, reasons, _ = learn_scalar(pole, most, horizon=horizon)
    assert level == "rejected"
    assert "runs away" in reasons


def test_the_same_plant_is_trusted_from_starts_that_they_can_hold():
    assert learn_scalar(1.1, 0.1, starts=(0, 0.2))[0] == "trusted"


def test_a_start_that_swings_out_before_it_returns_is_no_runaway():
    class Pushed(Arm):
        def reset(self, **keys):
            super().reset(**keys)
            self.x[0] = self.tilt
            return self.x, {}

    assert learn_arm(Pushed(noise=0), Q=[100, 0], samples=500).verdict.level == "trusted"


def test_falls_count_that_only_the_short_episodes_meet():
    level, reasons, seed = learn_scalar(1.3, 0.3, horizon=1000, bound=1.5)
    assert seed["evidence"]["learned"]["terminations"] == 0
    assert level == "rejected"
    assert "The plant falls" in reasons


def test_seeds_that_all_diverge_are_rejected():
    result = with_gains([[0.0]], [[-0.1]], env=Scalar(1.1, 5.0), Q=1, y0=0)
    assert [seed["status"] for seed in result.summary["seeds"]] == ["diverged", "diverged"]
    assert result.verdict.level == "rejected"


@pytest.mark.parametrize(("horizon", "starts"), [(30, (1, 0)), (1000, (0, 1))])
def test_a_time_limit_that_is_reported_as_terminated_is_no_fall(horizon, starts):
    level, reasons, seed = learn_scalar(0.9, 5.0, starts, horizon, terminates=True)
    assert level == "trusted"
    assert f"past step {horizon}," in reasons
    evidence = seed["evidence"]
    assert evidence["falls_while_learning"] == evidence["learned"]["terminations"] == 0


@pytest.mark.parametrize("starts", [(1.5, 0), (0, 0.7)], ids=["all at one step", "some"])
def test_falls_still_count_beside_such_a_time_limit(starts):
    level, reasons, _ = learn_scalar(1.1, 0.1, starts, 60, bound=3, terminates=True)
    assert level == "rejected"
    assert "The plant falls" in reasons


def test_saturation_on_the_way_to_the_goal_is_a_remark():
    level, reasons, _ = learn_scalar(0.99, 0.02, (1, 0.05), 80)
    assert level == "trusted"
    assert "u1 is saturated in 4" in reasons


def test_a_goal_slightly_off_an_equilibrium_is_a_remark():
    verdict = learn_arm(Arm(spread=0, noise=0), y0=[Arm.tilt, 0.02], samples=500).verdict
    assert verdict.level == "trusted"
    assert "not quite an equilibrium: the plant settles" in verdict.reasons[1]
    assert "-0.02 from it in" in verdict.reasons[1]


def test_a_slight_offset_that_the_fit_does_not_foresee_is_no_remark():
    class Tiring(Arm):
        def step(self, u):
            self.load = 0.3 * (self.t > 60)
            return super().step(u)

    verdict = with_gains(BEST, env=Tiring(spread=0.005, noise=0)).verdict
    assert verdict.level != "trusted"
    assert "does not settle" in str(verdict)


def test_a_rate_limit_holds_in_the_trial():
    class Watched(Arm):
        def step(self, u):
            inputs.append(u[0])
            return super().step(u)

    inputs = []
    verdict = learn_arm(Watched, samples=500, u_rate=1.0).verdict
    assert np.median(np.abs(np.diff(inputs[-100:]))) == pytest.approx(1.0 * Arm.dt)
    assert verdict.level == "rejected"


def test_a_method_without_a_model_keeps_its_gain_behind_a_rate_limit():
    result = with_gains(3 * BEST, u0=Arm.torque, u_rate=1e4)
    np.testing.assert_array_equal(result.controller.D, 3 * BEST)
    assert "has not converged" in result.verdict.reasons[0]


def test_entries_that_are_not_the_whole_state_are_named():
    verdict = learn_arm(states="y1", Q=100, samples=600).verdict
    assert verdict.level == "rejected"
    assert "not the whole state" in verdict.reasons[0]
    assert "plant.outputs=" in verdict.reasons[0]


def test_a_hidden_state_is_doubted_where_an_observer_would_save_much():
    env = PlantEnv(Plant([[0.95, 1], [0, 0.9]], [0, 1.0], D0=np.diag([1, 1e-4])))
    verdict = learn(env, states="y1", Q=1, R=1, samples=1000, evaluation_samples=300).verdict
    assert verdict.level != "trusted"
    assert "not the whole state" in verdict.reasons[0]


def test_an_entry_that_no_input_moves_to_the_goal_is_doubted():
    space = gymnasium.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    env = TransformObservation(Arm(), lambda x: np.append(x, 7), space)
    verdict = learn_arm(env, Q=[100, 1, 1], y0=[Arm.tilt, 0, 0], samples=500).verdict
    assert verdict.level == "doubtful"
    assert "No input brings y3 to plant.y0" in verdict.reasons[0]


def test_an_action_without_effect_is_named():
    class Deaf(Scalar):
        def step(self, u):
            return super().step(0 * u)

    verdict = learn(Deaf(1.05, 1.0), Q=1, R=1, samples=300, evaluation_samples=300).verdict
    assert verdict.level == "rejected"
    assert "Check that step uses its action" in verdict.reasons[0]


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


@pytest.mark.parametrize("y0", [[0, 0, 0], [1, 0, 0]], ids=["impossible", "upright"])
def test_a_goal_that_episodes_never_come_near_is_named(y0):
    """In this seed, the fit expects the pendulum to stay where it hangs."""
    options = {"Q": 1, "R": 1, "samples": 2000, "evaluation_samples": 400, "seed": 3, "y0": y0}
    verdict = learn(gymnasium.make("Pendulum-v1"), **options).verdict
    assert verdict.level == "rejected"
    assert "never come near" in verdict.reasons[0]
    assert "does not settle" in str(verdict)
