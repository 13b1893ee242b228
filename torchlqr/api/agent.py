"""Learning in a loop that the user owns: one sample in, one action out."""

import copy
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.api.past import Past
from torchlqr.api.stepper import Stepper
from torchlqr.api.supervisor import Supervisor
from torchlqr.checks.evidence import Evidence
from torchlqr.checks.judge import judge
from torchlqr.checks.verdict import Verdict
from torchlqr.control import matrices
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.plant import note_default_weights
from torchlqr.envs.gym import EXPLORATION_SHARE
from torchlqr.envs.handed import HandedEnv
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.runs import agent_file
from torchlqr.settings import Count, Index, build

log = logging.getLogger(__name__)

EXPLORATION_STREAM = 2**31  # far from the keys that a user's SeedSequence.spawn gives out


@dataclass(frozen=True)
class _Numbers:
    num_states: Count
    num_inputs: Count
    seed: Index
    samples: Count | None
    supervise: bool
    history: Index


class Agent:
    """A method that learns from single samples, stepped by the caller.

    algo: a method's name, or a subclass of `Learner`. `settings` holds its keys.
    Q, R, N: the cost's weights. Without them, `observe` must be told each cost.
    K0: the gain to start from, for u = -Kx. It is zero if not given.
    u_min, u_max: limits on the actions, one for each input or one for all.
    samples: the horizon, for a method whose step sizes depend on one. It ends nothing.
    supervise: act with K0 until the method's gain is shown to be better. It is on if K0 is given.
    history: how many earlier samples the controller may use, as delay and sensor noise require.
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
        supervise: bool | None = None,
        history: int = 0,
    ) -> None:
        given: dict[str, Any] = {"num_states": num_states, "num_inputs": num_inputs, "seed": seed}
        supervise = K0 is not None if supervise is None else supervise
        given |= {"samples": samples, "supervise": supervise, "history": history}
        numbers = build(_Numbers, given)
        n, m = numbers.num_states, numbers.num_inputs
        if max(n + numbers.history * (n + m), m) > matrices.MAX_DIMENSION:
            raise InputError(
                f"An Agent has at most {matrices.MAX_DIMENSION} states or inputs. With history, "
                "the states and inputs of each earlier sample count as states."
            )
        weights, W = {"Q": Q, "R": R, "N": N}, None
        if matrices.has_weights(weights):
            note_default_weights(weights)
            W = matrices.cost_matrix(weights, n, m)
            weights = {"Q": W[:n, :n], "R": W[n:, n:], "N": W[:n, n:]}
        K0 = matrices.as_gain(0 if K0 is None else K0, n, m)
        self._low, self._high = low, high = _limits(u_min, u_max, m)
        self._limited = bool(np.isfinite([low, high]).any())

        names = [f"x{i + 1}" for i in range(n)], [f"u{i + 1}" for i in range(m)]
        self._goal = Goal.of({"u_min": low, "u_max": high}, *names, W, [])

        self._past = Past(n, m, numbers.history)
        wide_K0, wide_W = self._past.widened(K0, W)
        env = HandedEnv(wide_K0.shape[1], m, numbers.seed, wide_W, EXPLORATION_SHARE * (high - low))
        self._stepper = Stepper(env, algo, settings or {}, wide_K0, numbers.samples)
        self._supervisor: Supervisor | None = None
        if numbers.supervise:
            self._supervisor = Supervisor(self._stepper, self._goal, numbers.history, numbers.seed)
        # A simulation often draws its noise from default_rng(seed). Exploration that repeats the
        # noise misleads any fit, so a supervised agent has a stream of its own.
        stream = (EXPLORATION_STREAM,) if numbers.supervise else ()
        self._random = np.random.default_rng(np.random.SeedSequence(numbers.seed, spawn_key=stream))
        self._sample = np.zeros(2 * n + m + 1)  # it ends with the cost
        self._x, self._u, self._x_next, self._cost = np.split(self._sample, [n, n + m, -1])
        self._z, self._transition = self._sample[: n + m], self._sample[:-1]
        self._algo = algo
        self._arguments = vars(numbers) | weights | {"K0": K0, "u_min": low, "u_max": high}
        self._arguments["settings"] = self._stepper.settings
        self.skipped = 0  # samples that were not finite

    def __repr__(self) -> str:
        n, m = len(self._x), len(self._u)
        return f"Agent({self._stepper.name}, {n} states, {m} inputs, {self.samples:,} samples)"

    @property
    def K(self) -> Array:
        """A copy of the gain in use, (m, n), for u = -Kx."""
        if self._past.history:
            raise InputError(
                "With history, no gain acts on x alone. Use agent.controller, which has a state."
            )
        return self._gain()

    @property
    def controller(self) -> Controller:
        """A copy of the controller in use, with its limits and its verdict. It does not explore."""
        controller = self._past.controller(self._gain(), copy.deepcopy(self._goal))
        controller.verdict = self.verdict.record()
        return controller

    @property
    def verdict(self) -> Verdict:
        """What is in use, and why."""
        if self._supervisor:
            evidence = self._supervisor.evidence()
        else:
            found = "The method diverged, so K0" if self.diverged else "The method's latest gain"
            doubt = f"{found} is in use, unchecked. Give K0= and supervise=True to have it checked."
            evidence = Evidence("online", None, doubts=[doubt])
        return judge(self._past.controller(self._gain(), self._goal), self._goal, evidence)

    def _gain(self) -> Array:
        return self._supervisor.standing.K.copy() if self._supervisor else self._stepper.gain()

    @property
    def samples(self) -> int:
        """Those that it has learned from."""
        return self._stepper.learner.samples

    @property
    def diverged(self) -> bool:
        """Whether the method's update overflowed. It then neither learns nor explores."""
        return self._stepper.diverged

    def act(self, x: Any) -> Array:
        """The action for the state x, with exploration and within the limits.

        A state that is not finite gets zero, or the limit nearest to it.
        """
        _fill(self._x, "x", x)
        K, sigma = (self._supervisor or self._stepper).policy()
        if _usable(self._x):
            u = sigma * self._random.standard_normal(len(K)) - K.dot(self._past.state(self._x))
        else:
            u = np.zeros(len(K))
        if self._limited:
            np.minimum(np.maximum(u, self._low, out=u), self._high, out=u)
        return u

    def observe(self, x: Any, u: Any, x_next: Any, cost: float | None = None) -> None:
        """Learn from one transition. `u` is what was really applied, whatever `act` proposed."""
        _fill(self._x, "x", x)
        _fill(self._u, "u", u)
        _fill(self._x_next, "x_next", x_next)
        if cost is None and self._goal.W is None:
            raise InputError("This Agent has no Q and R, so observe needs each sample's cost=.")
        usable, W = _usable(self._transition), self._goal.W
        if cost is not None:
            _fill(self._cost, "cost", cost)
        elif usable and W is not None:
            self._cost[0] = self._z.dot(W.dot(self._z))
        if usable and math.isfinite(paid := self._cost.item()):
            self._learn(paid)
        else:
            self.skipped += 1

    def _learn(self, cost: float) -> None:
        stepper, past, transition = self._stepper, self._past, self._transition
        if past.history:
            transition = past.extended(self._x, self._u, self._x_next, self._random)
        first = past.link(self._x, self._x_next)
        if not stepper.diverged:
            stepper.learn(transition, cost)
            if stepper.diverged:
                kept = "K0" if np.array_equal(self._gain(), stepper.K0) else "the accepted gain"
                advice = stepper.learner.divergence_advice
                log.warning(f"The agent diverged, and now acts with {kept}. {advice}")
        if self._supervisor:
            self._supervisor.watch(self._sample, cost, first)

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
        past = self._past
        return {
            "algo": self._algo,
            "arguments": self._arguments,
            "state": self._stepper.state_dict(),
            "past": (past.earlier, past.end.hex(), past.chained),
            "supervisor": self._supervisor and self._supervisor.state_dict(),
            "random": self._random.bit_generator.state,
            "skipped": self.skipped,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # An agent of format 1 has neither a supervisor nor a past.
        Agent.__init__(self, algo=stored["algo"], **{"supervise": False} | stored["arguments"])
        self._stepper.load_state_dict(stored["state"])
        if "past" in stored:
            self._past.earlier[:], end, self._past.chained = stored["past"]
            self._past.end = bytes.fromhex(end)
        if self._supervisor:
            self._supervisor.load_state_dict(stored["supervisor"])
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
    if type(value) is np.ndarray and value.shape == out.shape and value.dtype is out.dtype:
        out[...] = value  # the usual case, in a third of the time
        return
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
