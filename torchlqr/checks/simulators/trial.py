"""A controller's episodes on a simulator, without exploration."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchlqr.checks.verdict import cost_record
from torchlqr.control.controller import Controller
from torchlqr.envs.simulator import Simulator
from torchlqr.intervals import mean_and_margin
from torchlqr.linalg import Array

BATCHES = 20  # steps are correlated, so an interval comes from the means of long stretches
ENOUGH_FALLS = 10  # they end a trial early
RUNAWAY = 100.0  # an episode's last quarter against the peak of its first, in squares


class Episode(NamedTuple):
    y: Array  # less y0
    u: Array
    cost: Array
    fell: bool


@dataclass(frozen=True)
class Trial:
    controller: Controller
    episodes: list[Episode]

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        controller: Controller,
        series: int,
        samples: int,
        longest: int | None = None,
    ) -> "Trial":
        """A series always has the same starts and noise, and training never meets them."""
        episodes: list[Episode] = []
        while samples and sum(each.fell for each in episodes) < ENOUGH_FALLS:
            number = (1 + series) * 2**40 + len(episodes)
            with np.errstate(all="ignore"):
                episodes.append(
                    _episode(simulator, controller, number, min(samples, longest or samples))
                )
            samples -= len(episodes[-1].cost)
        return cls(controller, episodes)

    @property
    def falls(self) -> int:
        return sum(each.fell for each in self.episodes)

    @property
    def costs(self) -> Array:
        return np.concatenate([each.cost for each in self.episodes])

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Lower is better. An episode that falls may be short and cheap, so falls count first."""
        return self.falls / len(self.episodes), self.runs_away, self.costs.mean()

    @property
    def runs_away(self) -> bool:
        """Whether an episode that did not fall was growing fast at its end, or overflowed."""
        return any(_runs_away(each) for each in self.episodes if not each.fell)

    def whole_episodes(self) -> list[Episode]:
        """Those that did not fall, without a last one that the trial's end cut short."""
        stood = [each for each in self.episodes if not each.fell]
        cut = len(stood) > 1 and len(stood[-1].cost) < len(stood[-2].cost)
        return stood[:-1] if cut else stood

    def record(self, label: str) -> dict[str, Any]:
        """One side of the evidence."""
        costs = self.costs
        with np.errstate(all="ignore"):
            means = np.array(
                [part.mean() for part in np.array_split(costs, min(BATCHES, len(costs)))]
            )
            cost = np.inf if self.runs_away else costs.mean()
            margin = mean_and_margin(means, 0)[1]
            low = cost - margin
            if costs.min() >= 0:  # the same for a narrow interval, and never below zero
                low = cost * np.exp(-margin / cost) if cost else 0.0
        counts = {"episodes": len(self.episodes), "terminations": self.falls}
        return cost_record(label, cost, low, cost + margin, **counts)


def _episode(simulator: Simulator, controller: Controller, number: int, steps: int) -> Episode:
    y, rows = simulator.reset(simulator.instance, 0, number), []
    controller.reset()
    for _ in range(steps):
        step = simulator.step(simulator.instance, controller.step(y + controller.y0))
        rows.append((y, step.u, -step.reward))
        y = step.y
        if step.over:
            break
    controller.reset()
    ys, us, costs = map(np.array, zip(*rows, strict=True))
    if (W := simulator.goal.W) is not None:
        z = np.hstack([ys, us - controller.u0])
        costs = (z @ W * z).sum(1)
    if not np.isfinite(y).all():
        costs[-1] = np.inf
    return Episode(ys, us, np.where(np.isfinite(costs), costs, np.inf), step.fell)


def _runs_away(episode: Episode) -> bool:
    if len(episode.cost) < 8 or np.isinf(episode.cost).any():
        return bool(np.isinf(episode.cost).any())
    first, _, third, last = np.array_split(np.abs(episode.cost), 4)
    return bool(last.mean() > max(RUNAWAY * first.max(), 3 * third.mean()))
