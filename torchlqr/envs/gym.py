"""Samples from an outside simulator, as deviations from its operating point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlqr.envs.base import Env, Transition
from torchlqr.envs.replay import ReplayBuffer
from torchlqr.envs.simulator import Simulator, Step
from torchlqr.errors import InputError
from torchlqr.identification.local.survey import MOST_LAGS, Survey
from torchlqr.identification.local.transitions import time_limit
from torchlqr.linalg import Array

EXPLORATION_SHARE = 0.125  # of an action's range: the default limit on the noise's deviation
# A nonlinear simulator starts with this share of the range, or with what costs this much if less.
FIRST_SHARE, FIRST_COST = 0.002, 1e-3
CONSTANT_REWARDS = 100  # so many equal rewards show that the reward is no quadratic cost
FIRST_LENGTH = 4  # steps of an episode; twice that where the state is not measured
LENGTHENING = 0.2  # of the episodes, after each one that ends well
MOST_HALVINGS = 20  # of the exploration: falls that go on at a millionth of it have another cause


class Copy:
    """One seed's instance of the simulator, with what keeps a nonlinear one near its goal.

    Episodes are cut short at first, and grow while they end well. A measurement beyond `reach`
    halves them. So does a fall, which also slows their growth for good and halves the exploration.
    """

    def __init__(self, simulator: Simulator, instance: Any, seed: int) -> None:
        self.simulator, self.instance, self.seed = simulator, instance, seed
        goal = simulator.goal
        self.p, self.m = len(goal.y_names), len(goal.u_names)
        widths = goal.u_max - goal.u_min
        self.most_sigma = np.zeros(self.m) + (
            simulator.max_exploration or EXPLORATION_SHARE * widths
        )
        self.u0, self.sigma, self.length = simulator.first_input, self.most_sigma, np.inf
        if simulator.nonlinear:
            prices = 1.0 if goal.W is None else goal.W.diagonal()[self.p :]
            first = np.minimum(FIRST_SHARE * widths, np.sqrt(FIRST_COST / prices))
            self.sigma = np.minimum(first, self.most_sigma)
            self.length = FIRST_LENGTH * (1.0 if goal.is_state else 2.0)
        self.reach = np.full(self.p, np.inf)
        self.episodes = self.falls = self.age = 0
        self.history = ReplayBuffer(self.p, self.m)
        self.time_limit: int | None = None  # where the simulator reports it as `terminated`
        self.over = True
        # y now, then u and y one step earlier, and so on.
        self.recent = np.zeros(self.p + (0 if goal.is_state else MOST_LAGS) * (self.p + self.m))

    def run(self, K: Array, noise: Array) -> Array:
        """Rows for the history, with the reward as the cost. K may reach back into `recent`."""
        p, m, recent = self.p, self.m, self.recent
        rows = np.empty((len(noise), 2 * p + m + 3))
        for row, push in zip(rows, noise, strict=True):
            if self.over:
                self._begin()
            u = push - K @ recent[: K.shape[1]]
            u = u if np.isfinite(u).all() else np.nan_to_num(u)
            step = self.simulator.step(self.instance, self.u0 + u)
            row[:p], row[p : p + m], row[p + m : -3] = recent[:p], step.u, step.y
            row[-3:] = -step.reward, self.age, step.terminated
            if len(recent) > p:
                recent[p:] = np.concatenate([step.u - self.u0, recent[: -p - m]])
            recent[:p] = step.y
            self._after(step)
        return rows

    def remember(self, rows: Array) -> None:
        """Store the rows of `run`. They may show that what counted as falls is a time limit."""
        self.history.add(rows)
        if not (rows[:, -1].any() or (self.time_limit and rows[:, -2].max() >= self.time_limit)):
            return
        seen = self.history.rows()
        self.falls -= int(seen.with_time_limit(self.time_limit).fell.sum())
        self.time_limit = time_limit(seen)
        self.falls += int(seen.with_time_limit(self.time_limit).fell.sum())

    def survey(self) -> Survey:
        simulator = self.simulator
        goal = simulator.goal if simulator.nonlinear else replace(simulator.goal, u0=self.u0)
        rows = self.history.rows().with_time_limit(self.time_limit)
        return Survey(rows, goal, self.u0, simulator.first_input)

    def _begin(self) -> None:
        y = self.simulator.reset(self.instance, self.seed, self.episodes)
        self.recent[:] = np.resize(np.concatenate([y, np.zeros(self.m)]), len(self.recent))
        self.episodes, self.age = self.episodes + 1, 0

    def _after(self, step: Step) -> None:
        self.age += 1
        fell = step.terminated and self.age != self.time_limit
        self.falls += fell
        self.over = step.over
        if not self.simulator.nonlinear:
            return
        if fell or not (np.abs(step.y) < self.reach).all():
            self.length, self.over = max(self.age / 2, 0.5), True
            if fell and self.falls <= MOST_HALVINGS:
                self.sigma = self.sigma / 2
        elif self.age >= self.length:
            self.length *= 1 + LENGTHENING / (1 + self.falls / 2)
            self.over = True


class GymEnv(Env):
    """The state is y - y0, and the action u - u0 as it was applied, after clipping.

    Episode e of seed s is reset with a seed made from both. A checkpoint cannot hold the
    simulator's inner state, so a resumed run begins the next episode.
    """

    kind = "a Gymnasium environment"
    largest_block = 64
    total_cost: Tensor
    # What a checkpoint holds of each copy, under its stored name.
    _STORED = {"terminations": "falls"} | {
        name: name for name in ("episodes", "length", "u0", "sigma", "reach")
    }

    def __init__(
        self, simulator: Simulator, seeds: Sequence[int], device: torch.device, dtype: torch.dtype
    ) -> None:
        goal = simulator.goal
        super().__init__(len(goal.y_names), len(goal.u_names), seeds, device, dtype)
        weights = ["weights"] * (goal.W is not None)
        self.offers = frozenset(["interaction", "quadratic_excitation", *weights])
        self.simulator, self._fingerprint = simulator, simulator.fingerprint
        instances = simulator.instances(len(seeds))
        self.copies = [Copy(simulator, *each) for each in zip(instances, seeds, strict=True)]
        self._first_rewards: list[float] = []
        self.total_cost = self.zeros()

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        return Transition(*(field[:, 0] for field in self.rollout(K, sigma, 1)))

    def rollout(self, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
        noise = self.noise.take(steps * self.num_inputs).reshape(len(K), steps, -1)
        return self.act(K, (sigma * noise.transpose(0, 1)).transpose(0, 1))

    def act(self, K: Tensor, signal: Tensor) -> Transition:
        """A rollout under u = -Kx + signal, for any signal, (seeds, steps, m)."""
        n, m, W = self.num_states, self.num_inputs, self.simulator.goal.W
        parts = self.copies, K.cpu().numpy(), signal.cpu().numpy()
        with np.errstate(all="ignore"):
            rows = np.array([copy.run(*own) for copy, *own in zip(*parts, strict=True)])
            z = rows[..., : n + m].copy()
            z[..., n:] -= np.array([[copy.u0] for copy in self.copies])
            if W is None:
                self._require_a_cost(-rows[0, rows[0, :, -1] == 0, -3])
            else:
                rows[..., -3] = (z[..., None] * W * z[..., None, :]).sum((2, 3))
        for copy, own in zip(self.copies, rows, strict=True):
            copy.remember(own)
        pairs, cost, x_next = map(self.tensor, (z, rows[..., -3], rows[..., n + m : -3]))
        self.total_cost += cost.sum(1)
        return Transition(pairs, cost, x_next, torch.tensor(rows[..., -2] == 0, device=self.device))

    def _require_a_cost(self, rewards: Array) -> None:
        seen = self._first_rewards
        if len(seen) < CONSTANT_REWARDS:
            seen += rewards.tolist()
            if len(seen) >= CONSTANT_REWARDS and len(set(seen)) == 1:
                raise InputError(
                    f"The environment's reward is always {seen[0]:g}, so it cannot serve as a "
                    "quadratic cost. Give weights, as in plant.Q=1 plant.R=1."
                )

    def restart(self, which: Tensor) -> None:
        for copy, wanted in zip(self.copies, which.tolist(), strict=True):
            copy.over |= wanted

    def limit_exploration(self, sigma: Tensor) -> Tensor:
        return torch.minimum(sigma, self.tensor(np.array([copy.sigma for copy in self.copies])))

    def weights(self) -> Tensor:
        return self.tensor(self.simulator.goal.W)

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict() | {"fingerprint": torch.tensor(self._fingerprint)}
        for key, name in self._STORED.items():
            state[key] = torch.tensor(np.array([getattr(copy, name) for copy in self.copies]))
        return state | {"histories": [copy.history.state_dict() for copy in self.copies]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not self.simulator.behaves_like(state["fingerprint"].numpy()):
            raise InputError(
                "The simulator does not behave as it did when this run began. Restore it and its "
                "arguments, or start a new run in another folder."
            )
        self.noise.load_state_dict(state["noise"])
        self.total_cost.copy_(state["total_cost"])
        for i, copy in enumerate(self.copies):
            copy.history.load_state_dict(state["histories"][i])
            copy.time_limit = time_limit(copy.history.rows())
            for key, name in self._STORED.items():
                value = state[key][i]
                setattr(copy, name, value.numpy() if value.ndim else value.item())

    def close(self) -> None:
        for copy in self.copies[0 if self.simulator.make else 1 :]:
            getattr(copy.instance, "close", lambda: None)()
