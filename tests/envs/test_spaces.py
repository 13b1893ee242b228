import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Text, Tuple
from gymnasium.wrappers import TransformObservation

from tests.rigs import BEST, Arm, learn_arm
from torchlqr.errors import InputError
from torchlqr.problems.sources import from_object


def box(*shape):
    return Box(-np.inf, np.inf, shape, np.float64)


def observing(space, observe=lambda _: None):
    return TransformObservation(Arm(), observe, space)


def names(space, **keys):
    return from_object(observing(space), keys).goal.y_names


@pytest.mark.parametrize(
    ("space", "observe", "states"),
    [
        (
            Dict({"arm": box(2), "lamp": box(), "mode": Discrete(2)}),
            lambda x: {"mode": 1, "lamp": np.array(3.0), "arm": x},
            "arm",
        ),
        (Tuple([box(2), box(1)]), lambda x: (np.array([7, x[0]]), x[1:]), "y2,y3"),
    ],
    ids=["Dict", "Tuple"],
)
def test_a_nested_observation_gives_the_gain_of_the_plain_one(space, observe, states):
    result = learn_arm(observing(space, observe), states=states, samples=500)
    np.testing.assert_allclose(result.K, BEST, rtol=0.05)
    assert result.verdict.level == "trusted"


def test_keys_name_the_entries_and_places_still_do():
    space = Dict({"joint": Dict({"q1": box(2), "w": box()}), "position": box(3)})
    everything = ["joint_q1_1", "joint_q1_2", "joint_w", "position1", "position2", "position3"]
    assert names(space) == names(space, states="y") == everything
    assert names(space, states="position3,y3,joint_q1") == ["position3", "joint_w", *everything[:2]]
    assert names(Dict({"x": box(1), "y": box(1)}), states="y") == ["y"]
    assert names(Dict({"x": box(1), "y": box(2)}), states="y") == ["y1", "y2"]
    assert names(Tuple([Dict({"x": box(1)}), box(1), Dict({"x": box(1)})])) == ["x1", "y2", "x2"]


def test_an_exact_name_wins_among_ten_entries_and_more():
    assert names(box(12), states=["y1", "y2"], track="y1") == ["y1", "y2"]
    assert names(Dict({"q": box(12)}), states="q1,q10", track="q1") == ["q1", "q10"]


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (Dict({"mode": Discrete(3)}), "must be a Box of floats, or a Dict"),
        (Dict({"x": box(2), "log": gymnasium.spaces.Sequence(Text(3))}), "fixed number of entries"),
        (Dict({"x": box(2)}), "does not fit its space"),
    ],
)
def test_an_observation_that_cannot_be_flattened_is_refused(space, message):
    with pytest.raises(InputError, match=message):
        learn_arm(observing(space, lambda x: {"other": x}))
