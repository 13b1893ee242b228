"""A Gymnasium environment with Box spaces, used as a black box."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlqr.control.matrices import MAX_DIMENSION, cost_matrix, has_weights
from torchlqr.envs.base import Env, Transition
from torchlqr.errors import InputError, missing_extra
from torchlqr.linalg import Array

EXPLORATION_SHARE = 0.125  # of an action's range: the default limit on the noise's deviation
CONSTANT_REWARDS = 100  # so many equal rewards show that the reward is no quadratic cost
TRIAL_EPISODE = 2**40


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


@dataclass(frozen=True)
class Simulator:
    """An outside simulator: one instance, a way to make more, and how to price its samples."""

    instance: Any
    make: Callable[[], Any] | None  # None for an instance that belongs to the user
    num_states: int
    num_inputs: int
    W: Array | None  # None takes minus the reward
    max_exploration: float | None

    @classmethod
    def of(
        cls, source: Any, weights: Mapping[str, Any], max_exploration: float | None
    ) -> "Simulator":
        """`source` is an environment or makes one. `weights` may hold Q, R and N."""
        make = source if isinstance(source, type) or not hasattr(source, "step") else None
        instance = make() if make else source
        n, m = (_size(instance, role) for role in ("observation", "action"))
        W = cost_matrix(weights, n, m) if has_weights(weights) else None
        return cls(instance, make, n, m, W, max_exploration)

    def instances(self, count: int) -> list[Any]:
        try:
            more = [
                self.make() if self.make else copy.deepcopy(self.instance) for _ in range(count - 1)
            ]
        except (TypeError, copy.Error) as error:
            raise InputError(
                f"Each seed needs its own environment, but this one cannot be copied ({error}). "
                "Pass a function that makes one."
            ) from None
        return [self.instance, *more]


def _size(instance: Any, role: str) -> int:
    space: Any = getattr(instance, f"{role}_space", None)
    if not hasattr(space, "low") or np.asarray(space.low).dtype.kind != "f":
        raise InputError(
            f"The environment's {role} space must be a Box of floats, but it is {space}. Choose a "
            "continuous environment, or wrap this one."
        )
    if hasattr(instance, f"single_{role}_space"):
        raise InputError("Pass one environment, not a vector of them; num_seeds makes copies.")
    if np.size(space.low) > MAX_DIMENSION:
        raise InputError(f"The {role} has over {MAX_DIMENSION} entries. Wrap it to have fewer.")
    return int(np.size(space.low))


class GymEnv(Env):
    """The observation is the state. Actions are clipped to their bounds, and reported as clipped.

    Episode e of seed s is reset with a seed made from both. A checkpoint cannot hold the
    simulator's inner state, so a resumed run begins the next episode.
    """

    kind = "a Gymnasium environment"
    largest_block = 64
    total_cost: Tensor

    def __init__(
        self, simulator: Simulator, seeds: Sequence[int], device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(simulator.num_states, simulator.num_inputs, seeds, device, dtype)
        self._simulator, self._instances = simulator, simulator.instances(len(seeds))
        weights = ["weights"] * (simulator.W is not None)
        self.offers = frozenset(["interaction", "quadratic_excitation", *weights])
        self._space = simulator.instance.action_space
        bounds = self._space.low, self._space.high
        self._low, self._high = (np.ravel(bound).astype(float) for bound in bounds)
        widths = EXPLORATION_SHARE * (self._high - self._low)
        self._max_sigma = self.tensor(simulator.max_exploration or widths)
        self._x = np.zeros((len(seeds), self.num_states))
        self._over = np.ones(len(seeds), bool)
        self._first_rewards: list[float] = []
        self.episodes = torch.zeros(len(seeds), dtype=torch.int64)
        self.terminations = torch.zeros_like(self.episodes)
        self.total_cost = self.zeros()

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        first = self._over.copy()
        for i in np.flatnonzero(first):
            seed = np.random.SeedSequence([self.seeds[i], int(self.episodes[i])]).generate_state(1)
            self._x[i] = self._observation(self._instances[i].reset(seed=int(seed[0])), 2)
            self.episodes[i] += 1
        noise = (sigma * self.noise.take(self.num_inputs)).cpu().numpy()
        with np.errstate(all="ignore"):
            u = np.nan_to_num(noise - (K.cpu().numpy() * self._x[:, None]).sum(-1))
            u = u.clip(self._low, self._high).astype(self._space.low.dtype)
            z = np.hstack([self._x, u])
            rewards = np.array([self._step(i, action) for i, action in enumerate(u)])
            W = self._simulator.W
            cost = -rewards if W is None else (z[:, None] * W * z[..., None]).sum((1, 2))
        self.total_cost += self.tensor(cost)
        starts = torch.tensor(first, device=self.device)
        return Transition(self.tensor(z), self.tensor(cost), self.tensor(self._x), starts)

    def _step(self, i: int, action: Array) -> float:
        result = self._instances[i].step(action.reshape(self._space.low.shape).copy())
        self._x[i] = self._observation(result, 5)
        reward, terminated, truncated = float(np.sum(result[1])), result[2], result[3]
        self._over[i] = terminated or truncated or not np.isfinite(self._x[i]).all()
        if terminated:
            self.terminations[i] += 1
        elif i == 0 and self._simulator.W is None and len(self._first_rewards) < CONSTANT_REWARDS:
            self._first_rewards.append(reward)
            if self._first_rewards.count(reward) == CONSTANT_REWARDS:
                raise InputError(
                    f"The environment's reward is always {reward:g}, so it cannot serve as a "
                    "quadratic cost. Give weights, as in plant.Q=1 plant.R=1."
                )
        return reward

    def _observation(self, result: Any, length: int) -> Array:
        if not isinstance(result, tuple) or len(result) != length:
            raise InputError(
                "The environment must follow Gymnasium's interface: reset returns (observation, "
                "info), and step returns (observation, reward, terminated, truncated, info)."
            )
        if np.size(result[0]) != self.num_states:
            raise InputError(
                f"The environment returned {np.size(result[0])} observed values, but its "
                f"observation space has {self.num_states}. Make them agree."
            )
        return np.ravel(result[0])

    def restart(self, which: Tensor) -> None:
        self._over |= which.cpu().numpy()

    def weights(self) -> Tensor:
        return self.tensor(self._simulator.W)

    def begin_trial(self) -> None:
        """Go to a fixed series of episodes that training never reaches, to test a gain."""
        self._over[:] = True
        self.episodes = torch.full_like(self.episodes, TRIAL_EPISODE)
        self.terminations = torch.zeros_like(self.terminations)

    def close(self) -> None:
        for instance in self._instances[0 if self._simulator.make else 1 :]:
            getattr(instance, "close", lambda: None)()
