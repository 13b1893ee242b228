"""Turns a simulator and the keys beside it into a `Problem`."""

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlqr.control.goal import Goal, numbered
from torchlqr.control.matrices import cost_matrix, has_weights
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.gym import GymEnv
from torchlqr.envs.simulator import Simulator, core, make_registered
from torchlqr.envs.spaces import action_limits, observation_names
from torchlqr.errors import InputError
from torchlqr.problems.keys import refuse, starting_gain, tracked
from torchlqr.problems.problem import Outcome, Problem, digest
from torchlqr.problems.trials import tried_outcome
from torchlqr.readers.columns import as_names, find_columns, named
from torchlqr.settings import Positive, build
from torchlqr.training.session import Session


@dataclass(frozen=True)
class SimulatorKeys:
    """Documented in conf/plant/gym.yaml. All but the first two are keywords of `learn` too."""

    id: str | None = None
    kwargs: Any = None
    max_exploration: Positive | None = None
    states: Any = None
    outputs: Any = None
    nonlinear: bool = False


@dataclass(frozen=True)
class SimulatorProblem(Problem):
    varies = True

    def outcome(self, session: Session, seed: int, again: bool = False) -> Outcome:
        return tried_outcome(session, seed, again)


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
    """`source` is an environment or makes one. `given` holds the keys that every plant takes."""
    refuse(given, ("A", "B", "D0", "discrete"), "a Gymnasium environment")
    if keys.outputs is not None and keys.states is not None:
        raise InputError("Give either plant.states or plant.outputs, not both.")
    if keys.outputs is not None and not (has_weights(given) and keys.nonlinear):
        raise InputError("plant.outputs needs plant.Q and plant.R, and plant.nonlinear=true.")
    make = source if isinstance(source, type) or not hasattr(source, "step") else None
    instance = make() if make else source

    names = observation_names(instance)
    if keys.outputs is None:
        columns = _columns(names, keys.states, "states")
    else:
        columns = _columns(names, keys.outputs, "outputs")
    goal = _goal(instance, given, names, columns, is_state=keys.outputs is None)
    K0 = starting_gain(given, len(columns), len(goal.u_names))
    simulator = Simulator(instance, make, columns, goal, keys.max_exploration, keys.nonlinear)
    choices = np.array([*columns, goal.is_state, keys.nonlinear, keys.max_exploration or 0])
    plain = not keys.nonlinear and keys.states is None
    return SimulatorProblem(
        name, GymEnv, simulator, K0, digest(goal.W, K0, *[choices] * (not plain)), goal
    )


def _columns(names: list[str], wanted: Any, key: str) -> list[int]:
    """Entries that have a name of their own also go by their place, as y1, y2, ... or y for all."""
    if wanted is None:
        return list(range(len(names)))
    places = numbered("y", len(names))
    aliases = {place: [name] for place, name in zip(places, names, strict=True)}
    if aliases.get("y1") == ["y1"] or "y1" not in names:  # or else y is a key
        aliases["y"] = names
    chosen = []
    for name in as_names(wanted):
        is_own = named(names, name) or name.strip() not in aliases
        chosen += [name] if is_own else aliases[name.strip()]
    return find_columns(names, chosen, key)


def _goal(
    instance: Any, given: Mapping[str, Any], names: list[str], columns: list[int], is_state: bool
) -> Goal:
    low, high = action_limits(instance)
    y, u = [names[i] for i in columns], numbered("u", len(low))
    W = cost_matrix(given, len(y), len(u)) if has_weights(given) else None
    if W is not None:
        note_default_weights(given)
    y0: Any = given.get("y0")
    if hasattr(y0, "__len__") and len(y0) == len(names) > len(y):  # for the whole observation
        given = {**given, "y0": [y0[i] for i in columns]}
    goal = Goal.of(given, y, u, W, tracked(given, y), dt=_dt(instance, given), is_state=is_state)

    low, high = np.maximum(low, goal.u_min), np.minimum(high, goal.u_max)
    if (low > high).any() or (goal.u0 is not None and (goal.u0 != goal.u0.clip(low, high)).any()):
        raise InputError(
            "plant.u0, plant.u_min and plant.u_max must lie within the environment's action "
            f"space, {instance.action_space}."
        )
    return replace(goal, y0=np.zeros(len(y)) if goal.y0 is None else goal.y0, u_min=low, u_max=high)


@dataclass(frozen=True)
class _SampleTime:
    dt: Positive | None


def _dt(instance: Any, given: Mapping[str, Any]) -> float | None:
    own = getattr(instance, "dt", getattr(core(instance), "dt", None))
    dt = build(_SampleTime, {"dt": given.get("dt")}, "plant.").dt
    if not (isinstance(own, numbers.Real) and 0 < float(own) < math.inf):
        return dt
    if dt and not math.isclose(dt, own):
        raise InputError(f"dt does not apply: the environment's own is {own:g}. Leave it out.")
    return float(own)
