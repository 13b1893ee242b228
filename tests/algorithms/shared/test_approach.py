import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import TransformObservation

from benchmarks.rigs import IMPERFECT_RIGS
from benchmarks.simulators import linearised_gain
from tests.rigs import BEST, A, Arm, B, closed_loop, learn_arm
from torchlqr import Plant, learn
from torchlqr.control.oracle import Policy
from torchlqr.control.random import random_dynamics
from torchlqr.envs.plant_env import PlantEnv


def evidence(result):
    return result.summary["seeds"][0]["evidence"]


@pytest.mark.parametrize(
    "keys",
    [{}, {"unit": 1e-4}, {"unit": 1e3}, {"most": np.inf}, {"noise": 0}, {"noise": 0, "spread": 0}],
    ids=str,
)
def test_the_input_at_rest_and_the_optimal_gain_are_found_in_any_units(keys):
    env, unit = Arm(**keys), keys.get("unit", 1.0)
    result = learn_arm(env, unit)
    np.testing.assert_allclose(result.K / unit, BEST, rtol=0.03)
    assert result.controller.u0 == pytest.approx(Arm.torque, abs=0.02)
    np.testing.assert_allclose(result.model.A, A, atol=0.01)
    np.testing.assert_allclose(result.model.B * unit, B, atol=5e-4)
    assert result.verdict.level == "trusted"
    assert env.falls == evidence(result)["falls_while_learning"] <= 2


def test_the_controller_holds_the_simulators_limits_and_sample_time():
    c = learn_arm(samples=200, u_max=3).controller
    assert (c.u_min, c.u_max, c.dt, c.y0.tolist()) == (-12, 3, Arm.dt, [Arm.tilt, 0])


@pytest.mark.parametrize("algo", ["preconditioned", "lspi"])
def test_a_model_free_method_gets_the_operating_point(algo):
    result = learn_arm(algo=algo, samples=3000)
    assert result.model is None
    assert closed_loop(Arm(), result.controller)[0] == pytest.approx([Arm.tilt, 0], abs=0.02)


@pytest.mark.parametrize("nonlinear", [True, False])
def test_exploration_stays_within_max_exploration(nonlinear):
    class Watched(Arm):
        def step(self, u):
            pushes.append(u[0] - self.torque + BEST[0] @ (self.x - [self.tilt, 0]))
            return super().step(u)

    pushes = []
    given = {"K0": BEST, "u0": Arm.torque, "nonlinear": nonlinear, "max_exploration": 0.2}
    learn_arm(Watched, **given, evaluation_samples=20)
    assert np.std(pushes[1000:1500]) == pytest.approx(0.2, rel=0.15)


def test_a_tracked_angle_is_held_against_a_load_that_learning_never_met():
    loaded = Arm(noise=0)
    loaded.load, loaded.horizon = 1.0, 1500
    result = learn_arm(track="y1")
    assert closed_loop(loaded, result.controller, [0.6])[0][0] == pytest.approx(0.6, abs=1e-3)
    assert result.verdict.level == "trusted"


@pytest.mark.parametrize("key", ["states", "outputs"])
@pytest.mark.parametrize("name", IMPERFECT_RIGS)
def test_sensor_noise_and_a_late_input_cost_no_more_than_under_the_true_models_gain(name, key):
    rig = IMPERFECT_RIGS[name](imperfect=True)
    options = {"Q": rig.Q, "R": rig.R, "y0": rig.x0, "samples": 1200, "evaluation_samples": 400}
    result = learn(rig, **options, **{key: "y"})
    assert result.verdict.level == "trusted"
    assert ("not the whole state" in str(result.verdict)) == (key == "states")

    def cost(act):
        total = 0.0
        for seed in range(3):
            y = rig.reset(seed=seed)[0]
            result.controller.reset()
            for _ in range(200):
                x, u = rig.x - rig.x0, act(y).clip(*rig.limits)
                total += x @ rig.Q @ x + (u - rig.u0) @ rig.R @ (u - rig.u0)
                y = rig.step(u)[0]
        return total

    K = linearised_gain(rig)
    assert cost(result.controller.step) < 1.1 * cost(lambda y: rig.u0 - K @ (y - rig.x0))


def test_a_late_input_gets_an_observer_with_track_and_no_advice_to_add_one():
    verdict = learn_arm(Arm(late=True), track="y1", samples=500).verdict
    assert verdict.level == "trusted"
    assert "plant.outputs" not in str(verdict)


def test_an_observer_of_the_angle_alone_does_not_kick_the_plant_at_a_start():
    controller = learn_arm(outputs="y1", Q=100).controller
    env, kicks = Arm(), []
    for start in (lambda _: controller.reset(), controller.reset):
        y = env.reset(seed=1)[0]
        start(y[:1])
        inputs = []
        for _ in range(100):
            inputs.append(controller.step(y[:1]))
            y = env.step(inputs[-1])[0]
        kicks.append(np.abs(np.array(inputs) - Arm.torque).max())
    assert kicks[0] == kicks[1] < 5


def test_entries_that_add_nothing_are_pointed_out_and_can_be_left_out():
    def padded():
        space = gymnasium.spaces.Box(-np.inf, np.inf, (5,), np.float64)
        more = lambda x: np.array([7, *x, x[0] - x[1], np.cos(x[0] - Arm.tilt)])  # noqa: E731
        return TransformObservation(Arm(), more, space)

    y0 = [7, Arm.tilt, 0, Arm.tilt, 1]
    result = learn_arm(padded, y0=y0, Q=[0, 100, 1, 0, 0])
    assert "plant.states=[y2,y3]" in " ".join(result.verdict.reasons)
    np.testing.assert_allclose(result.K, [[0, *BEST[0], 0, 0]], rtol=0.03, atol=1e-6)
    np.testing.assert_allclose(learn_arm(padded, y0=y0, states=["y2", "y3"]).K, BEST, rtol=0.03)


def test_the_double_pendulum_is_balanced():
    states, env = [0, 1, 2, 5, 6, 7], gymnasium.make("InvertedDoublePendulum-v5")
    options = {"Q": 1, "R": 1, "samples": 1000, "evaluation_samples": 500}
    result = learn(env, states=[f"y{i + 1}" for i in states], **options)
    assert result.verdict.level == "trusted"
    y, _ = env.reset(seed=5)
    for _ in range(1000):
        y, _, fell, _, _ = env.step(result.controller.step(y[states]))
        assert not fell


@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_show_one_after_the_other_leave_a_linear_plant_at_zero(seed):
    known = Plant(**random_dynamics(8, 4, 1.05, seed))
    known = Plant(known.A, known.B * [0, 0.1, 1, 10])
    result = learn(PlantEnv(known), Q=1, R=1, samples=2500, evaluation_samples=200)
    assert np.abs(result.controller.u0).max() < 1
    assert Policy(known, result.K).J < 1.1 * Policy(known, known.optimum[0]).J
