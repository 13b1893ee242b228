"""A controller's episodes on a simulator, without exploration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from torchlqr.checks.verdict import cost_record
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.identification.local.transitions import Transitions, joined, time_limit
from torchlqr.intervals import mean_and_margin
from torchlqr.linalg import Array

BATCHES = 20  # steps are correlated, so an interval comes from the means of long stretches
# Squared errors, as multiples of those at which the episodes usually settle. Noise explains three
# deviations now and then, and never ten. An episode is given up at ten thousand times its start.
UNSETTLED, RUNAWAY, GIVEN_UP = 3.0**2, 10.0**2, 1e4**2
OVERTIME = 3  # times the samples: the most that short episodes take when they are followed on


class BlackBox(Protocol):
    """What a trial needs of `envs.simulator.Simulator`."""

    @property
    def instance(self) -> Any: ...
    @property
    def goal(self) -> Goal: ...
    def reset(self, instance: Any, seed: int, episode: int) -> Array: ...
    def step(self, instance: Any, u: Array) -> tuple[Array, Array, float, bool, bool]: ...


@dataclass(frozen=True)
class Trial:
    controller: Controller
    episodes: list[Transitions]
    Q: Array  # measures the error
    time_limit: int | None = None  # where the simulator reports it as `terminated`
    usual: float | None = None  # `settled` of whole episodes, if these are short

    @cached_property
    def rows(self) -> Transitions:
        return joined(self.episodes)

    @cached_property
    def standing(self) -> list[Transitions]:
        """The episodes without a fall."""
        return [each for each in self.episodes if not each.fell[-1]]

    @property
    def falls(self) -> int:
        return len(self.episodes) - len(self.standing)

    @cached_property
    def settled(self) -> float:
        """The squared error at which an episode usually ends."""
        ends = [late(errors(each.y_next, self.Q)).mean() for each in self.standing]
        return float(np.median(ends or 0.0)) if self.usual is None else self.usual

    @cached_property
    def runaways(self) -> int:
        """Episodes that end further off than they began, and far beyond where the rest settle.

        All may do so. Whole episodes therefore also count if they grow a hundredfold.
        """
        starts = errors(self.rows.y[self.rows.age == 0], self.Q)
        count, far = 0, max(np.median(starts), RUNAWAY * self.settled)
        for episode in self.standing:
            squares = errors(np.vstack([episode.y[:1], episode.y_next]), self.Q)
            ends_far = late(squares).mean() > max(far, squares[0])
            count += bool(ends_far or (self.usual is None and _grows(squares)))
        return count

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Lower is better. An episode that falls may be short and cheap, so falls count first."""
        return self.falls / len(self.episodes), self.runaways > 0, self.rows.cost.mean()

    def record(self, label: str) -> dict[str, Any]:
        """The average cost with its interval, for the summary."""
        costs = self.rows.cost
        with np.errstate(all="ignore"):
            batches = np.array_split(costs, min(BATCHES, len(costs)))
            margin = mean_and_margin(np.array([batch.mean() for batch in batches]), 0)[1]
            cost = np.inf if 2 * self.runaways > len(self.standing) else costs.mean()
            low = cost - margin
            if costs.min() >= 0:  # the same for a narrow interval, and never below zero
                low = cost * np.exp(-margin / cost) if cost else 0.0
        counts = {"episodes": len(self.episodes), "terminations": self.falls}
        return cost_record(label, cost, low, cost + margin, **counts)


@dataclass
class Bench:
    """Runs trials. A series always has the same starts and noise, and learning never meets them."""

    simulator: BlackBox
    samples: int
    Q: Array
    seen: list[Transitions]  # all that the simulator has done, which shows its time limit

    def trial(self, controller: Controller, series: int) -> Trial:
        """Whole episodes, until they hold `samples` steps."""
        episodes: list[Transitions] = []
        left, longest = self.samples, 0
        # It takes a second episode to tell a time limit from a fall.
        while left > 0 or (len(episodes) == 1 and episodes[0].fell[-1]):
            episodes.append(self._episode(controller, series, len(episodes), max(left, longest)))
            left -= len(episodes[-1].y)
            longest = max(longest, len(episodes[-1].y))
        return self._trial_of(controller, episodes)

    def short_trial(self, whole: Trial, series: int, length: int) -> Trial:
        """More starts for the controller of `whole`. An episode is cut after `length` steps if it
        has come nearer to the goal by then. Otherwise it goes on, so that a slow runaway shows."""

        def goes_on(ys: Array) -> bool:
            squares = errors(ys, self.Q)
            near = max(squares[0], UNSETTLED * whole.settled)
            return bool(near < late(squares).mean() < GIVEN_UP * near)

        episodes: list[Transitions] = []
        left = OVERTIME * self.samples
        while left > 0 and len(episodes) < self.samples // length:
            episodes.append(self._episode(whole.controller, series, len(episodes), length, goes_on))
            left -= len(episodes[-1].y)
        return self._trial_of(whole.controller, episodes, whole.settled)

    def _trial_of(
        self, controller: Controller, episodes: list[Transitions], usual: float | None = None
    ) -> Trial:
        self.seen += episodes
        limit = time_limit(joined(self.seen))
        episodes = [each.with_time_limit(limit) for each in episodes]
        return Trial(controller, episodes, self.Q, limit, usual)

    @np.errstate(all="ignore")
    def _episode(
        self,
        controller: Controller,
        series: int,
        number: int,
        steps: int,
        goes_on: Callable[[Array], bool] = lambda _: False,
    ) -> Transitions:
        """It lasts `steps`, which doubles as long as `goes_on` says so of its measurements."""
        simulator, instance = self.simulator, self.simulator.instance
        ys = [simulator.reset(instance, 0, (1 + series) * 2**40 + number)]
        us: list[Array] = []
        costs: list[float] = []
        controller.reset()
        terminated = over = False
        while not over and len(us) < steps:
            command = controller.step(ys[-1] + controller.y0)
            u, y, reward, terminated, over = simulator.step(instance, command)
            ys.append(y)
            us.append(u)
            costs.append(-reward)
            if len(us) == steps and goes_on(np.array(ys)):
                steps = min(2 * steps, self.samples)
        controller.reset()

        y, u, cost, age = np.array(ys), np.array(us), np.array(costs), np.arange(len(us))
        if simulator.goal.W is not None:
            cost = errors(np.hstack([y[:-1], u - controller.u0]), simulator.goal.W)
        cost[~(np.isfinite(cost) & np.isfinite(y[1:]).all(1))] = np.inf
        return Transitions(y[:-1], u, y[1:], cost, age, terminated & (age == age[-1]))


@np.errstate(all="ignore")
def errors(y: Array, Q: Array) -> Array:
    """y'Qy of each row. What overflows is still small enough to be summed."""
    return np.nan_to_num((y @ Q * y).sum(1), nan=np.inf).clip(max=1e300)


def late(rows: Array) -> Array:
    """The last quarter."""
    return rows[3 * len(rows) // 4 :]


def _grows(squares: Array) -> bool:
    """Whether they overflow, or are far above their first peak and still rising fast."""
    if squares[-1] >= 1e300 or len(squares) < 8:
        return bool(squares[-1] >= 1e300)
    first, _, third, last = np.array_split(squares, 4)
    return bool(last.mean() > max(RUNAWAY * first.max(), 3 * third.mean()))
