"""Measures a learner against the oracle on a fixed grid of sample counts."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchlqr.control.oracle import Policy
from torchlqr.control.plant import Plant
from torchlqr.formats import COLUMNS
from torchlqr.linalg import Array, svec
from torchlqr.training.session import Session

_ERRORS = ("cost_error", "critic_error", "actor_error")  # those that Theorem 1 averages
_BATCH = 2**18  # entries of the critics that are measured at once


def grid(first: int, last: int, points: int) -> list[int]:
    """Sample counts from `first` to `last`, closest at the start, where the errors change fast."""
    shares = np.linspace(0, 1, min(points, 3 * (last - first)) + 1)[:-1] ** 3
    return sorted({first + round(share * (last - first)) for share in shares.tolist()} | {last})


class Snapshot(NamedTuple):
    """A copy of what is measured. The oracle is much cheaper on many snapshots at once."""

    samples: int
    seconds: float
    alive: Array
    K: Array
    omega: Array | None
    eta: Array | None
    total_cost: Array | None
    regret: Array | None

    @classmethod
    def of(cls, session: Session) -> "Snapshot":
        learner, env = session.active, session.env
        omega = None if learner.critic is None else learner.critic.weight
        regret = getattr(env, "regret", None)
        tensors = learner.alive, learner.actor.K, omega, learner.eta, env.total_cost, regret
        arrays: Any = (None if each is None else each.cpu().numpy().copy() for each in tensors)
        return cls(session.samples, session.train_seconds, *arrays)


class Curves:
    """The measurements so far. `values` is (points, seeds, COLUMNS), NaN where there is none."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.grid = grid(session.offset, session.budget, session.config.measurements)
        if (earlier := session.task.earlier) and earlier[0] > session.offset:
            self.grid = sorted({*self.grid, earlier[0] - 1, earlier[0]})  # the jump stays sharp
        self.points_passed = 0
        self.pending: list[Snapshot] = []
        num_seeds = session.config.num_seeds
        self.samples = np.zeros(0, np.int64)
        self.seconds = np.zeros(0)
        self.total_cost = np.zeros((0, num_seeds))
        self.regret = np.zeros((0, num_seeds))
        self.alive = np.zeros((0, num_seeds), bool)
        self.current = np.zeros((0, num_seeds, len(COLUMNS)))  # without the running averages

    def pass_point(self) -> None:
        """Take a snapshot, unless the learner has not moved since the last."""
        self.points_passed += 1
        latest = [self.pending[-1].samples] if self.pending else self.samples[-1:].tolist()
        plant_after = self.session.task.plant_after
        if latest and plant_after(latest[0]) is not plant_after(self.session.samples):
            self.measure()  # a batch is measured on one plant
        if latest != [self.session.samples]:
            self.pending.append(Snapshot.of(self.session))
        size = self.session.env.num_states + self.session.env.num_inputs
        if len(self.pending) * self.session.config.num_seeds * size**2 > _BATCH:
            self.measure()

    def measure(self) -> None:
        """Turn the pending snapshots into measurements."""
        if not self.pending:
            return
        samples, seconds, alive, K, omega, eta, total_cost, regret = (
            None if field[0] is None else np.array(field)
            for field in zip(*self.pending, strict=True)
        )
        assert K is not None
        plant = self.session.task.plant_after(self.pending[0].samples)
        self.pending = []
        found = measure(plant, K, self.session.learner.sigma, omega, eta)
        missing = np.full(K.shape[:2], np.nan)
        new = {
            "samples": samples,
            "seconds": seconds,
            "alive": alive,
            "total_cost": missing if total_cost is None else total_cost,
            "regret": missing if regret is None else regret,
            "current": np.stack([found.get(column, missing) for column in COLUMNS], axis=-1),
        }
        for name, values in new.items():
            setattr(self, name, np.concatenate([getattr(self, name), values]))

    def values(self) -> Array:
        """All measurements, with the averages over time filled in."""
        self.measure()
        values = self.current.copy()
        gaps = np.diff(self.samples)[:, None]
        with np.errstate(all="ignore"):
            for name in _ERRORS:
                error = values[..., COLUMNS.index(name)]
                # The sum over a <= t < b of the straight line from the value at a to that at b.
                sums = (gaps + 1) / 2 * error[:-1] + np.where(
                    gaps > 1, (gaps - 1) / 2 * error[1:], 0
                )
                means = np.concatenate([error[:1], sums.cumsum(0) / gaps.cumsum(0)])
                values[..., COLUMNS.index(f"mean_{name}")] = means
            values[1:, :, COLUMNS.index("observed_cost")] = np.diff(self.total_cost, axis=0) / gaps
        values[~self.alive] = np.nan
        return values

    def by_name(self) -> dict[str, Array]:
        """The COLUMNS and the regret, each (points, seeds)."""
        columns = dict(zip(COLUMNS, np.moveaxis(self.values(), -1, 0), strict=True))
        return columns | {"regret": np.where(self.alive, self.regret, np.nan)}

    _STATE = ("samples", "seconds", "total_cost", "regret", "alive", "current")

    def state_dict(self) -> dict[str, Any]:
        self.measure()
        arrays = {name: torch.from_numpy(getattr(self, name)) for name in self._STATE}
        return arrays | {"points_passed": self.points_passed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points_passed = state["points_passed"]
        for name in self._STATE:
            setattr(self, name, state[name].numpy())
        if len(self.regret) < len(self.samples):  # an older checkpoint
            self.regret = np.full(self.alive.shape, np.nan)


def measure(
    plant: Plant | None,
    K: Array,
    sigma: float = 0.0,
    omega: Array | None = None,
    eta: Array | None = None,
) -> dict[str, Array]:
    """The current values of those COLUMNS that can be had, for gains (..., m, n)."""
    with np.errstate(all="ignore"):
        found = {"gain_norm": np.linalg.norm(K.astype(np.float64), axis=(-2, -1))}
        if plant is None:
            return found
        policy, best = Policy(plant, K, sigma), Policy(plant, plant.optimum[0], sigma)
        distance = np.linalg.norm(K - best.K, axis=(-2, -1))
        size = np.linalg.norm(best.K)
        found["gain_error"] = distance / size if size > 1e-12 else distance
        found["spectral_radius"] = policy.spectral_radius
        found["actor_error"] = policy.J - best.J
        if best.J_without_exploration > 1e-12 * np.trace(plant.Q @ plant.D0):
            found["cost_gap"] = policy.J_without_exploration / best.J_without_exploration - 1
        if eta is not None:
            found["cost_error"] = (eta - policy.J) ** 2
        if omega is not None:
            error = ((omega - svec(policy.Omega)) ** 2).sum(axis=-1)
            found["critic_error"] = np.where(np.isinf(policy.J), np.inf, error)
    return found
