import shutil
import threading

import gymnasium
import numpy as np
import pytest

from tests.helpers import ROOT
from tests.rigs import Arm, learn_arm
from torchlqr import Plant, learn
from torchlqr.envs.plant_env import PlantEnv
from torchlqr.errors import InputError
from torchlqr.problems.sources import from_object

QUICK = {"samples": 100, "evaluation_samples": 20}


@pytest.mark.parametrize("as_function", [False, True])
def test_copies_of_a_mujoco_environment_keep_the_users_changes(as_function):
    env = gymnasium.make("InvertedPendulum-v5")
    env.unwrapped.model.body_mass[1] *= 8
    copies = from_object((lambda: env) if as_function else env, {}).source.instances(3)
    for each in copies:
        each.reset(seed=0)
    first, *others = [each.step(np.ones(1))[0] for each in copies]
    np.testing.assert_array_equal(others, [first, first])
    stock = gymnasium.make("InvertedPendulum-v5")
    stock.reset(seed=0)
    assert stock.step(np.ones(1))[0][2] > 3 * first[2]


def test_an_environment_that_cannot_be_copied_is_refused_for_more_seeds():
    env = Arm()
    env.lock = threading.Lock()
    with pytest.raises(InputError, match="Pass a function"):
        learn_arm(env, num_seeds=2, **QUICK)


def test_a_run_resumes_only_on_the_simulator_that_it_began_with():
    K = learn_arm(Arm(), output="r", **QUICK).K
    np.testing.assert_array_equal(learn_arm(Arm(), output="r", resume=True, **QUICK).K, K)
    loaded = Arm()
    loaded.load = 0.01
    with pytest.raises(InputError, match="does not behave as it did"):
        learn_arm(loaded, output="r", resume=True, **QUICK)
    with pytest.raises(InputError, match="has changed"):
        learn_arm(Arm(), output="r", resume=True, states="y2,y1", **QUICK)


def test_a_simulator_that_ignores_its_seed_still_resumes():
    class Unseeded(Arm):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    learn_arm(Unseeded, output="r", **QUICK)
    assert learn_arm(Unseeded, output="r", resume=True, **QUICK).summary["seeds"][0]["K"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "y3"}, "no column y3"),
        ({"states": "y", "outputs": "y"}, "not both"),
        ({"outputs": "y", "Q": None, "R": None}, "needs plant.Q"),
        ({"outputs": "y", "algo": "lspi"}, "needs the whole state"),
        ({"y0": [1, 2, 3]}, "has 3 entries"),
        ({"u0": 20}, "within the environment's action space"),
        ({"u_min": 13}, "within the environment's action space"),
        ({"track": "y2"}, "cannot follow y2"),
    ],
)
def test_keys_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        learn_arm(**QUICK | {"samples": 400} | options)


def test_a_run_of_format_1_goes_on_as_its_release_went_on():
    shutil.copytree(ROOT / "tests/data/format1_simulator", "r")
    env = PlantEnv(Plant([[1.1, 0.2], [0, 0.9]], [0, 1.0]))
    options = {"Q": 1, "R": 1, "samples": 600, "evaluation_samples": 100, "measurements": 4}
    for _ in range(2):  # the second time, from the checkpoint that the first wrote
        K = learn(env, output="r", resume=True, **options).K
        np.testing.assert_allclose(K[0], np.loadtxt("r/expected.csv", delimiter=","), atol=1e-9)
