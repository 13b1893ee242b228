"""Turns a simulator and the keys beside it into a `Problem`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchlqr.control.goal import Goal, numbered
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.gym import GymEnv, Simulator, make_registered
from torchlqr.errors import InputError
from torchlqr.settings import Positive, build
from torchlqr.training.problem import Problem, digest, refuse, starting_gain, tracked


@dataclass(frozen=True)
class SimulatorKeys:
    """Documented in conf/plant/gym.yaml. All but the first two are keywords of `learn` too."""

    id: str | None = None
    kwargs: Any = None
    max_exploration: Positive | None = None


def from_registered(name: str, given: Mapping[str, Any], own: Mapping[str, Any]) -> Problem:
    config = build(SimulatorKeys, own, "plant.")
    if config.id is None:
        raise InputError("plant=gym needs plant.id, as in plant.id=InvertedPendulum-v5.")
    if not isinstance(config.kwargs or {}, dict):
        raise InputError("Give the environment's arguments as +plant.kwargs.NAME=VALUE.")
    make = functools.partial(make_registered, config.id, config.kwargs or {})
    return from_simulator(name, make, given, config)


def from_simulator(
    name: str, source: Any, given: Mapping[str, Any], keys: SimulatorKeys
) -> Problem:
    """`given` holds the keys that every plant takes."""
    refuse(given, ("A", "B", "D0", "dt", "discrete"), "a Gymnasium environment")
    simulator = Simulator.of(source, given, keys.max_exploration)
    if simulator.W is not None:
        note_default_weights(given)
    y, u = numbered("y", simulator.num_states), numbered("u", simulator.num_inputs)
    goal = Goal.of(given, y, u, simulator.W, tracked(given, y))
    K0 = starting_gain(given, len(y), len(u))
    return Problem(name, GymEnv, simulator, K0, digest(simulator.W, K0), goal)
