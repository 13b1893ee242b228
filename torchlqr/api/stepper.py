"""Steps a learner on samples that are handed to it, and refuses one that cannot work so."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchlqr.algorithms.recursive import LOW_REGRET
from torchlqr.algorithms.shared.blocks import BlockLearner
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.base import CAPABILITIES
from torchlqr.envs.handed import Asked, HandedEnv
from torchlqr.errors import InputError
from torchlqr.kernels.launch import Handed
from torchlqr.linalg import Array
from torchlqr.settings import build
from torchlqr.state import Stateful
from torchlqr.training.config import defaults
from torchlqr.training.session import locate_method

# Defaults that depend on a run's length, and what stands in for them in a loop that has no end.
WITHOUT_HORIZON = {("schedule", "horizon"): "decaying", ("tolerance", None): LOW_REGRET}


class Stepper(Stateful):
    """One seed of a method, which learns from one sample at a time."""

    def __init__(
        self,
        env: HandedEnv,
        algo: str | type[Learner],
        settings: Mapping[str, Any],
        K0: Array,
        horizon: int | None,
    ) -> None:
        self.env, self.K0, (m, n) = env, K0, K0.shape
        self.name = getattr(algo, "__qualname__", str(algo))
        method, self.settings = _method(algo, settings, horizon)
        self.learner = self._fitting(method, horizon or defaults()["samples"])
        self.end = env.zeros(n) + np.nan  # of the last sample
        self._sample = np.zeros(2 * n + m)
        z, x_next = np.split(self._sample, [n + m])
        self.handed = Handed(z, x_next, np.zeros(1), np.zeros(m))
        self._policy: tuple[Array, Array] | None = None
        self._update: Callable[[int], None] | None = None
        if hasattr(learner := self.learner, "bind_update") and learner.has_kernel():
            self._update = learner.bind_update(self.handed)
            self.handed.sigma[:] = learner.sigma
            # Views, which follow the method's own tensors.
            K = getattr(learner, "policy", learner.actor).K
            fixed = env.limit_exploration(env.zeros(m) + learner.sigma)
            self._alive = learner.alive.numpy()
            self._policy = K.numpy()[0], getattr(learner, "exploration", fixed).numpy()[0]

    @property
    def diverged(self) -> bool:
        return not (self._alive if self._update else self.learner.alive).item()

    def gain(self) -> Array:
        """A copy of the method's answer so far."""
        return (self.K0 if self.diverged else self.learner.actor.K.detach().numpy()[0]).copy()

    def policy(self) -> tuple[Array, Array]:
        """K and sigma, for the u = -Kx + sigma * noise of the next sample."""
        if self.diverged:
            return self.K0, np.zeros(len(self.K0))
        if self._policy is None:
            if (asked := _rehearse(self.learner)) is None:
                raise self._refusal("does not draw exactly one sample in a step")
            self._policy = asked.K, asked.sigma
        return self._policy

    def learn(self, sample: Array, cost: float) -> None:
        """Take one step on [x; u; x_next]."""
        learner, handed = self.learner, self.handed
        self._sample[:], handed.cost[0] = sample, cost
        if self._update:
            self._update(learner.t)
            learner.t = learner.samples = learner.t + 1
            learner.steps_left -= 1
            if learner.steps_left == 0:
                learner.steps_left = learner.end_period()
        else:
            end = self.end.numpy()[0]
            first = not np.array_equal(sample[: len(end)], end)
            self.env.hand(handed.z, cost, handed.x_next, first)
            learner.advance(learner.samples + 1)
            end[:], self._policy = handed.x_next, None

    def _fitting(self, method: type[Learner], budget: int) -> Learner:
        settings = build(method.Settings, self.settings, "algo.")
        env, (m, n) = self.env, self.K0.shape
        for need in sorted(method.needs(settings) - env.offers):
            if need == "weights":
                raise InputError(f"algo={self.name} reads the cost's weights. Give Q= and R=.")
            raise self._refusal(f"needs {CAPABILITIES.get(need, need)}")
        if "trajectory" not in method.samplers:
            raise self._refusal("cannot learn along a trajectory")
        spare_env = copy.deepcopy(env)
        learner, spare = (method(each, settings, budget) for each in (env, spare_env))
        if learner.step_samples() != 1 or isinstance(learner, BlockLearner):
            raise self._refusal("takes its samples in blocks")
        for each in learner, spare:
            each.start(env.tensor(self.K0[None]))
        spare_env.hand(np.ones(n + m), 1.0, np.ones(n), first=True)
        if _rehearse(spare) or spare_env.waiting:
            raise self._refusal("does not draw exactly one sample in a step")
        return learner

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"An Agent cannot serve algo={self.name}, which {reason}. Choose recursive, "
            "preconditioned, single_timescale, two_timescale or deepo, or use torchlqr.learn."
        )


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
    if settings.get("schedule") == "horizon" and horizon is None:
        raise InputError("algo.schedule=horizon needs the horizon. Give it as samples=.")
    values = defaults("algo", str(algo))
    method = locate_method(values)
    del values["name"], values["_target_"]
    values |= settings
    for (key, bound), free in WITHOUT_HORIZON.items():
        if horizon is None and key in values and values[key] == bound:
            values[key] = free
    return method, values
