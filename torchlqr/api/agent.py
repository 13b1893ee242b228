"""Learning in a loop that the user owns: one sample in, one action out."""

import copy
import logging
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.algorithms.recursive import LOW_REGRET
from torchlqr.algorithms.shared.blocks import BlockLearner
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.control.matrices import (
    MAX_DIMENSION,
    MAX_ENTRY,
    as_gain,
    cost_matrix,
    has_weights,
    shape_text,
)
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.base import CAPABILITIES
from torchlqr.envs.gym import EXPLORATION_SHARE
from torchlqr.envs.handed import Asked, HandedEnv
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.runs import agent_file
from torchlqr.settings import Count, Index, build
from torchlqr.training.config import defaults
from torchlqr.training.session import _locate

log = logging.getLogger(__name__)

# Defaults that depend on a run's length, and what stands in for them in a loop that has no end.
WITHOUT_HORIZON = {("schedule", "horizon"): "decaying", ("tolerance", None): LOW_REGRET}


@dataclass(frozen=True)
class _Numbers:
    num_states: Count
    num_inputs: Count
    seed: Index
    samples: Count | None


class Agent:
    """A method that learns from single samples, stepped by the caller.

    algo: a method's name, or a subclass of `Learner`. `settings` holds its keys.
    Q, R, N: the cost's weights. Without them, `observe` must be told each cost.
    K0: the gain to start from, for u = -Kx. It is zero if not given.
    u_min, u_max: limits on the actions, one for each input or one for all.
    samples: the horizon, for a method whose step sizes depend on one. It ends nothing.
    """

    def __init__(
        self,
        num_states: int,
        num_inputs: int,
        algo: str | type[Learner] = "recursive",
        *,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        K0: Any = None,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
        u_min: Any = None,
        u_max: Any = None,
        samples: float | None = None,
    ) -> None:
        given = {"num_states": num_states, "num_inputs": num_inputs}
        numbers = build(_Numbers, given | {"seed": seed, "samples": samples})
        n, m = self.num_states, self.num_inputs = numbers.num_states, numbers.num_inputs
        if max(n, m) > MAX_DIMENSION:
            raise InputError(f"An Agent has at most {MAX_DIMENSION} states or inputs.")
        weights = {"Q": Q, "R": R, "N": N}
        self._W = cost_matrix(weights, n, m) if has_weights(weights) else None
        if self._W is not None:
            note_default_weights(weights)
        self._K0 = as_gain(0 if K0 is None else K0, n, m)
        self._low, self._high = _limits(u_min, u_max, m)
        self._name = algo.__qualname__ if isinstance(algo, type) else str(algo)
        method, values = _method(algo, settings or {}, numbers.samples)
        self._recipe = vars(numbers) | {"settings": values, "K0": self._K0}
        self._recipe |= {"u_min": self._low, "u_max": self._high}
        if self._W is not None:
            self._recipe |= {"Q": self._W[:n, :n], "R": self._W[n:, n:], "N": self._W[:n, n:]}
        self._bundled = not isinstance(algo, type)

        loudest = EXPLORATION_SHARE * (self._high - self._low)
        self._env = HandedEnv(n, m, numbers.seed, self._W, loudest)
        self._learner = self._make_learner(method, values, numbers.samples)
        self._random = np.random.default_rng(numbers.seed)
        self._sample = np.zeros(2 * n + m)
        self._x, self._u, self._x_next = np.split(self._sample, [n, n + m])
        self._z = self._sample[: n + m]
        self._end = np.full(n, np.nan)  # where the last sample ended
        self.skipped = 0  # samples that were not finite

        # The policy is the K and sigma of the next sample. A compiled update keeps it in place.
        self._policy: tuple[Array, Array] | None = None
        self._update: Callable[[int], None] | None = None
        learner: Any = self._learner
        if learner.has_kernel() and hasattr(learner, "bind_update"):
            self._update = learner.bind_update(self._z, self._x_next)
            self._policy = learner.actor.K.numpy()[0], learner.exploration.numpy()[0]

    def __repr__(self) -> str:
        sizes = f"{self.num_states} states, {self.num_inputs} inputs"
        return f"Agent({self._name}, {sizes}, {self.samples:,} samples)"

    @property
    def K(self) -> Array:
        """A copy of the gain, (m, n), for u = -Kx."""
        return (self._K0 if self.diverged else self._learner.actor.K.detach().numpy()[0]).copy()

    @property
    def samples(self) -> int:
        """Those that it has learned from."""
        return self._learner.samples

    @property
    def diverged(self) -> bool:
        """Whether the method's update overflowed. It then acts with K0, and learns no more."""
        return not self._learner.alive.item()

    def act(self, x: Any) -> Array:
        """The action for the state x, with exploration and within the limits.

        A state that is not finite gets zero, or the limit nearest to it.
        """
        _fill(self._x, "x", x)
        K, sigma = self._policy = self._policy or self._ask()
        if _usable(self._x):
            u = sigma * self._random.standard_normal(self.num_inputs) - K.dot(self._x)
        else:
            u = np.zeros(self.num_inputs)
        return np.minimum(np.maximum(u, self._low, out=u), self._high, out=u)

    def observe(self, x: Any, u: Any, x_next: Any, cost: float | None = None) -> None:
        """Learn from one transition. `u` is what was really applied, whatever `act` proposed."""
        _fill(self._x, "x", x)
        _fill(self._u, "u", u)
        _fill(self._x_next, "x_next", x_next)
        if cost is not None:
            _fill(given := np.zeros(1), "cost", cost)
            cost = given.item()
        elif self._W is None:
            raise InputError("This Agent has no Q and R, so observe needs each sample's cost=.")
        learner = self._learner
        if not (_usable(self._sample) and math.isfinite(cost or 0.0)):
            self.skipped += 1
        elif self._update:
            self._update(learner.t)
            learner.t = learner.samples = learner.t + 1
        elif not self.diverged:
            cost = self._z @ self._W @ self._z if cost is None else cost
            self._env.hand(
                self._z, cost, self._x_next, first=not np.array_equal(self._x, self._end)
            )
            learner.advance(learner.samples + 1)
            self._end, self._policy = self._x_next.copy(), None
            if self.diverged:
                log.warning(
                    f"The agent diverged, and now acts with K0. {learner.divergence_advice}"
                )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to one file, which is replaced whole or not at all."""
        content = {
            "algo": self._name,
            "bundled": self._bundled,
            "recipe": self._recipe,
            "learner": self._learner.state_dict(),
            "env": self._env.state_dict(),
            "random": self._random.bit_generator.state,
            "end": self._end,
            "skipped": self.skipped,
        }
        agent_file.save(Path(path), content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], algo: type[Learner] | None = None) -> "Agent":
        """The saved agent, which goes on exactly as it would have. Give your class as `algo`."""
        stored = agent_file.load(Path(path))
        try:
            if not stored["bundled"] and getattr(algo, "__qualname__", None) != stored["algo"]:
                raise InputError(
                    f"{path} holds an agent of your own class, and a file may not choose code to "
                    f"run. Give the class: Agent.load(path, algo={stored['algo']})."
                )
            agent = cls(algo=stored["algo"] if stored["bundled"] else algo, **stored["recipe"])
            agent._learner.load_state_dict(stored["learner"])
            agent._env.load_state_dict(stored["env"])
            agent._random.bit_generator.state = stored["random"]
            agent._end[:], agent.skipped = stored["end"], int(stored["skipped"])
        except InputError:
            raise
        except (KeyError, AttributeError, TypeError, ValueError, RuntimeError):
            raise agent_file.damaged(Path(path)) from None
        return agent

    def _make_learner(
        self, method: type[Learner], values: dict[str, Any], samples: int | None
    ) -> Learner:
        settings, env = build(method.Settings, values, "algo."), self._env
        for need in sorted(method.needs(settings) - env.offers):
            if need == "weights":
                raise InputError(f"algo={self._name} reads the cost's weights. Give Q= and R=.")
            raise self._refusal(f"needs {CAPABILITIES.get(need, need)}")
        if "trajectory" not in method.samplers:
            raise self._refusal("cannot learn along a trajectory")
        budget = samples or defaults()["samples"]
        learner, spare = (method(each, settings, budget) for each in (env, copy.deepcopy(env)))
        for each in learner, spare:
            each.start(env.tensor(self._K0[None]))
        if learner.step_samples() != 1 or isinstance(learner, BlockLearner):
            raise self._refusal("takes its samples in blocks")
        spare.env.hand(np.ones(sum(self._K0.shape)), 1.0, np.ones(self.num_states), first=True)
        if _rehearse(spare) or spare.env.waiting:
            raise self._refusal("does not draw exactly one sample in a step")
        return learner

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"An Agent cannot serve algo={self._name}, which {reason}. Choose recursive, "
            "preconditioned, single_timescale, two_timescale or deepo, or use torchlqr.learn."
        )

    def _ask(self) -> tuple[Array, Array]:
        if self.diverged:
            return self._K0, np.zeros(self.num_inputs)
        asked = _rehearse(self._learner)
        if asked is None:
            raise self._refusal("does not draw exactly one sample in a step")
        return asked.K, asked.sigma


def _rehearse(learner: Learner) -> Asked | None:
    """Begin a step to see what it asks for, and take it back."""
    before = copy.deepcopy((learner.state_dict(), learner.env.state_dict()))
    try:
        learner.advance(learner.samples + 1)
    except Asked as asked:
        return asked
    finally:
        learner.load_state_dict(before[0])
        learner.env.load_state_dict(before[1])
    return None


def _method(
    algo: Any, settings: Mapping[str, Any], horizon: int | None
) -> tuple[type[Learner], dict[str, Any]]:
    """The class and all its settings."""
    if isinstance(algo, type) and issubclass(algo, Learner):
        return algo, dict(settings)
    values = defaults("algo", str(algo))
    method = _locate(values)
    del values["name"], values["_target_"]
    if horizon is None:
        values = {key: WITHOUT_HORIZON.get((key, value), value) for key, value in values.items()}
    if settings.get("schedule") == "horizon" and horizon is None:
        raise InputError("algo.schedule=horizon needs the horizon. Give it as samples=.")
    return method, values | dict(settings)


def _limits(u_min: Any, u_max: Any, m: int) -> tuple[Array, Array]:
    low, high = np.full(m, -np.inf), np.full(m, np.inf)
    for out, name, value in (low, "u_min", u_min), (high, "u_max", u_max):
        if value is not None:
            _fill(out, name, [value] * m if np.isscalar(value) else value)
    if not (low < high).all():
        raise InputError("u_min must lie below u_max for every input.")
    return low, high


def _fill(out: Array, name: str, value: Any) -> None:
    """Copy a vector that may lie either way. An entry that is None counts as NaN."""
    try:
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, but it is {value!r:.80}.") from None
    if array.shape != out.shape:
        if array.size != len(out) or array.squeeze().ndim > 1:
            raise InputError(
                f"{name} has shape {shape_text(array.shape)}, but it must be a vector of length "
                f"{len(out)}."
            )
        array = array.ravel()
    out[:] = array


def _usable(values: Array) -> bool:
    return math.hypot(*values.tolist()) < MAX_ENTRY
