"""A Gymnasium environment as a black box that measures and takes inputs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.envs.spaces import flatten, observation_names
from torchlqr.errors import InputError, missing_extra
from torchlqr.linalg import Array

PROBE_STEPS = 10


def make_registered(identifier: str, arguments: dict[str, Any]) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise missing_extra("plant=gym", "gym") from None
    try:
        return gymnasium.make(identifier, **arguments)
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        if "mujoco" in str(error).lower() and "not installed" in str(error):
            raise missing_extra(identifier, "mujoco") from None
        raise InputError(
            f"Gymnasium cannot make {identifier}: {' '.join(str(error).split())[:300]} Check "
            "plant.id and plant.kwargs; your own environment is named module:ID."
        ) from None


class Step(NamedTuple):
    u: Array  # as it was applied
    y: Array  # the next measurement, less y0
    reward: float
    terminated: bool
    over: bool


@dataclass(frozen=True)
class Simulator:
    """One instance of an outside simulator, a way to make more, and what is asked of it."""

    instance: Any
    make: Callable[[], Any] | None  # None for an instance that belongs to the user
    columns: list[int]  # the entries of the observation that are used
    goal: Goal  # without weights, the cost is minus the reward
    max_exploration: float | None
    nonlinear: bool

    @cached_property
    def first_input(self) -> Array:
        """u0 if it is given, or else where the search for it begins."""
        low, high = self.goal.u_min, self.goal.u_max
        zero = np.zeros_like(low)
        if self.goal.u0 is not None or not self.nonlinear:
            return zero if self.goal.u0 is None else self.goal.u0
        one_sided = np.isfinite(high - low) & ((low >= 0) | (high <= 0))
        return np.add(low / 2, high / 2, zero, where=one_sided).clip(low, high)

    def reset(self, instance: Any, seed: int, episode: int) -> Array:
        """The first measurement, less y0, of that seed's episode with this number."""
        state = np.random.SeedSequence([seed, episode]).generate_state(1)
        return self._measurement(instance.reset(seed=int(state[0])), 2)

    def step(self, instance: Any, u: Array) -> Step:
        action = np.minimum(np.maximum(u, self.goal.u_min), self.goal.u_max).astype(self._low.dtype)
        applied = action.astype(float)  # before the environment can change it in place
        result = instance.step(action.reshape(self._low.shape))
        y = self._measurement(result, 5)
        _, reward, terminated, truncated, _ = result
        over = bool(terminated or truncated or not np.isfinite(y).all())
        return Step(applied, y, np.asarray(reward, float).sum(), bool(terminated), over)

    @cached_property
    def _low(self) -> Array:
        return self.instance.action_space.low

    @cached_property
    def _observed(self) -> tuple[Any, int]:
        """The observation's space, and the number of its entries."""
        return self.instance.observation_space, len(observation_names(self.instance))

    def _measurement(self, result: Any, length: int) -> Array:
        if not isinstance(result, tuple) or len(result) != length:
            raise InputError(
                "The environment must follow Gymnasium's interface: reset returns (observation, "
                "info), and step returns (observation, reward, terminated, truncated, info)."
            )
        space, size = self._observed
        observation = flatten(space, result[0])
        if len(observation) != size:
            raise InputError(
                f"The environment returned {len(observation)} observed values, but its "
                f"observation space has {size}. Make them agree."
            )
        return observation.take(self.columns) - self.goal.y0

    @cached_property
    def fingerprint(self) -> Array:
        """How the simulator answers a fixed probe; NaN where it does not answer the same twice."""
        first, second = self._probe(self.instance), self._probe(self.instance)
        return np.where(first == second, first, np.nan)

    def _probe(self, instance: Any) -> Array:
        widths = self.goal.u_max - self.goal.u_min
        pushes = np.random.RandomState(0).uniform(-0.002, 0.002, (PROBE_STEPS, len(widths)))
        rows = np.zeros((1 + PROBE_STEPS, len(self.columns) + 1))
        rows[0, 1:] = self.reset(instance, 0, 0)
        for row, push in zip(rows[1:], pushes * np.nan_to_num(widths, posinf=1.0), strict=True):
            step = self.step(instance, self.first_input + push)
            row[0], row[1:] = step.reward if self.goal.W is None else 0.0, step.y
            if step.over:
                break
        return rows

    def behaves_like(self, fingerprint: Array) -> bool:
        """Up to the rounding of another machine."""
        own = self.fingerprint
        if own.shape != fingerprint.shape:
            return False
        sizes = np.abs(np.nan_to_num(own)).max(0)
        with np.errstate(invalid="ignore"):
            return not (np.abs(own - fingerprint) > 1e-6 * sizes + 1e-14 * sizes.max()).any()

    def instances(self, count: int) -> list[Any]:
        found = [self.instance]
        while len(found) < count:
            made = self.make() if self.make else None
            # A function may hand out the same environment each time.
            found.append(made if core(made) not in (None, core(self.instance)) else self._copy())
        return found

    def _copy(self) -> Any:
        # MuJoCo's environments copy themselves by calling their constructor again, which drops
        # every later change. So the innermost one is copied attribute by attribute.
        inner = core(self.instance)
        try:
            twin, memo = copy.copy(inner), dict[int, Any]()
            memo[id(inner)] = twin
            vars(twin).update(copy.deepcopy(vars(inner), memo))
            whole = copy.deepcopy(self.instance, memo)
            problem = None if self.behaves_like(self._probe(whole)) else "a copy behaves otherwise"
        except InputError:
            raise
        except Exception as error:  # any of the user's objects may object, in its own way
            problem = str(error)
        if problem is not None:
            raise InputError(
                f"Each seed needs its own environment, but this one cannot be copied ({problem}). "
                "Pass a function that makes a new one."
            )
        return whole


def core(instance: Any) -> Any:
    """The environment without its wrappers."""
    return getattr(instance, "unwrapped", instance)
