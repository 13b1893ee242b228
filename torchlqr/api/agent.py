"""Learning in a loop that the user owns: one sample in, one action out."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.api.stepper import Stepper
from torchlqr.control import matrices
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.gym import EXPLORATION_SHARE
from torchlqr.envs.handed import HandedEnv
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.runs import agent_file
from torchlqr.settings import Count, Index, build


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
        n, m = numbers.num_states, numbers.num_inputs
        if max(n, m) > matrices.MAX_DIMENSION:
            raise InputError(f"An Agent has at most {matrices.MAX_DIMENSION} states or inputs.")
        weights, W = {"Q": Q, "R": R, "N": N}, None
        if matrices.has_weights(weights):
            note_default_weights(weights)
            W = matrices.cost_matrix(weights, n, m)
            weights = {"Q": W[:n, :n], "R": W[n:, n:], "N": W[:n, n:]}
        K0 = matrices.as_gain(0 if K0 is None else K0, n, m)
        self._low, self._high = low, high = _limits(u_min, u_max, m)

        env = HandedEnv(n, m, numbers.seed, W, EXPLORATION_SHARE * (high - low))
        self._stepper = Stepper(env, algo, settings or {}, K0, numbers.samples)
        self._random = np.random.default_rng(numbers.seed)
        self._algo, self._priced = algo, W is not None
        self._arguments = vars(numbers) | weights | {"K0": K0, "u_min": low, "u_max": high}
        self._arguments["settings"] = self._stepper.settings
        self.skipped = 0  # samples that were not finite

    def __repr__(self) -> str:
        m, n = self._stepper.K0.shape
        return f"Agent({self._stepper.name}, {n} states, {m} inputs, {self.samples:,} samples)"

    @property
    def K(self) -> Array:
        """A copy of the gain, (m, n), for u = -Kx."""
        stepper = self._stepper
        return (stepper.K0 if self.diverged else stepper.learner.actor.K.detach().numpy()[0]).copy()

    @property
    def samples(self) -> int:
        """Those that it has learned from."""
        return self._stepper.learner.samples

    @property
    def diverged(self) -> bool:
        """Whether the method's update overflowed. It then acts with K0, and learns no more."""
        return self._stepper.diverged

    def act(self, x: Any) -> Array:
        """The action for the state x, with exploration and within the limits.

        A state that is not finite gets zero, or the limit nearest to it.
        """
        _fill(state := self._stepper.x, "x", x)
        K, sigma = self._stepper.policy()
        if _usable(state):
            u = sigma * self._random.standard_normal(len(K)) - K.dot(state)
        else:
            u = np.zeros(len(K))
        return np.minimum(np.maximum(u, self._low, out=u), self._high, out=u)

    def observe(self, x: Any, u: Any, x_next: Any, cost: float | None = None) -> None:
        """Learn from one transition. `u` is what was really applied, whatever `act` proposed."""
        stepper = self._stepper
        _fill(stepper.x, "x", x)
        _fill(stepper.u, "u", u)
        _fill(stepper.x_next, "x_next", x_next)
        if cost is not None:
            _fill(given := np.zeros(1), "cost", cost)
            cost = given.item()
        elif not self._priced:
            raise InputError("This Agent has no Q and R, so observe needs each sample's cost=.")
        if _usable(stepper.sample) and math.isfinite(cost or 0.0):
            stepper.learn(cost)
        else:
            self.skipped += 1

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to one file, which is replaced whole or not at all."""
        named = {"algo": self._stepper.name, "bundled": isinstance(self._algo, str)}
        agent_file.save(Path(path), self.__getstate__() | named)

    @classmethod
    def load(cls, path: str | os.PathLike[str], algo: type[Learner] | None = None) -> "Agent":
        """The saved agent, which goes on exactly as it would have. Give your class as `algo`."""
        stored, agent = agent_file.load(Path(path)), cls.__new__(cls)
        try:
            if not stored["bundled"] and getattr(algo, "__qualname__", None) != stored["algo"]:
                raise InputError(
                    f"{path} holds an agent of your own class, and a file may not choose code to "
                    f"run. Give the class: Agent.load(path, algo={stored['algo']})."
                )
            agent.__setstate__(stored if stored["bundled"] else stored | {"algo": algo})
        except InputError:
            raise
        except (KeyError, AttributeError, TypeError, ValueError, RuntimeError):
            raise agent_file.damaged(Path(path)) from None
        return agent

    # A plain copy would part the compiled update from the tensors whose memory it shares.
    def __getstate__(self) -> dict[str, Any]:
        return {
            "algo": self._algo,
            "arguments": self._arguments,
            "state": self._stepper.state_dict(),
            "random": self._random.bit_generator.state,
            "skipped": self.skipped,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        Agent.__init__(self, algo=stored["algo"], **stored["arguments"])
        self._stepper.load_state_dict(stored["state"])
        self._random.bit_generator.state, self.skipped = stored["random"], int(stored["skipped"])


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
                f"{name} has shape {matrices.shape_text(array.shape)}, but it must be a vector of "
                f"length {len(out)}."
            )
        array = array.ravel()
    out[:] = array


def _usable(values: Array) -> bool:
    return math.hypot(*values.tolist()) < matrices.MAX_ENTRY
