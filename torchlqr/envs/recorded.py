"""A recorded log as an environment: it replays its transitions, whatever the learner's gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlqr.envs.base import Env, Transition
from torchlqr.errors import InputError
from torchlqr.linalg import Array, svec
from torchlqr.readers.logs import Recording

# Shares of a signal's deviation that the other signals leave unexplained.
LEAST_VARIETY = 1e-5  # any signal needs this much
# Below this, what is left of an input may be mere rounding or sensor noise on top of pure feedback.
# It must then show in the next state, by so many standard errors.
DOUBTFUL_EXCITATION, SIGNIFICANT = 0.3, 4.5


@dataclass(frozen=True)
class Dataset:
    """A recording that is fit to learn from. `W` is the cost matrix if the user gave one."""

    recording: Recording
    W: Array | None

    def __post_init__(self) -> None:
        z, n = self.recording.z, self.recording.x_next.shape[1]
        d = z.shape[1]
        needed = 5 * d if self.W is not None else max(5 * d, d * (d + 5))
        if len(z) < needed:
            raise InputError(
                f"The log has {len(z)} usable transitions, too few for {n} states and {d - n} "
                f"inputs. Record at least {needed}, and better some thousands."
            )
        shares = _unexplained(z)
        for i in np.flatnonzero(shares[:n] < LEAST_VARIETY)[:1]:
            raise InputError(
                f"The log has too little excitation: state {i + 1} is constant or follows from the "
                "states before it. Leave it out of plant.states, or record with more excitation."
            )
        for i in self._unexcited_inputs(shares[n:])[:1]:
            raise InputError(
                f"The log has too little excitation: input {i + 1} is constant or follows from the "
                "states and the other inputs, as under pure feedback u = -Kx, so its effect cannot "
                "be told apart. Record again with a random signal added to each input."
            )
        if self.W is None and not self.excites_quadratics():
            raise InputError(
                "The log has too little excitation to tell the weights from its cost column, as "
                "with inputs that take two values. Give them as plant.Q and plant.R."
            )

    def _unexcited_inputs(self, shares: Array) -> Array:
        if shares.min() < LEAST_VARIETY:
            return np.flatnonzero(shares < LEAST_VARIETY)
        z, x_next = (each - each.mean(0) for each in (self.recording.z, self.recording.x_next))
        n, d = x_next.shape[1], z.shape[1]
        R: Any = np.linalg.qr(np.hstack([z / np.linalg.norm(z, axis=0), x_next]), mode="r")
        inverse = np.linalg.inv(R[:d, :d])[n:]
        own = 1 / np.linalg.norm(inverse, axis=1)  # each input's share, given all other signals
        noise = np.linalg.norm(R[d:, d:], axis=0) / np.sqrt(len(z) - d)
        shows = np.abs(inverse @ R[:d, d:]) * own[:, None] > SIGNIFICANT * noise
        return np.flatnonzero((own < DOUBTFUL_EXCITATION) & ~shows.any(1))

    def excites_quadratics(self) -> bool:
        """Whether no input's square follows from the signals themselves."""
        z, n = self.recording.z, self.recording.x_next.shape[1]
        z = z[:: max(len(z) // 20_000, 1)]
        z = z - z.mean(0)
        terms = svec(z[:, None] * z[..., None]) if z.shape[1] <= 30 else z[:, n:] ** 2
        return bool(_unexplained(np.hstack([z, terms])).min() > 1e-9)

    def costs(self) -> Array:
        z, recorded = self.recording.z, self.recording.cost
        return np.asarray(recorded) if self.W is None else (z @ self.W * z).sum(1)


def _unexplained(columns: Array) -> Array:
    """For each column, the share of its deviation that those before it do not explain."""
    centred = columns - columns.mean(0)
    sizes = np.linalg.norm(centred, axis=0)
    varies = sizes > 1e-12 * np.linalg.norm(columns, axis=0)
    R: Any = np.linalg.qr(centred / np.where(varies, sizes, np.inf), mode="r")
    return np.abs(R.diagonal()) if len(R) == len(sizes) else np.zeros_like(sizes)


class RecordedEnv(Env):
    """Each transition is given once, in order, to every seed."""

    kind = "this log"
    largest_block = 16384
    total_cost: Tensor

    def __init__(
        self, data: Dataset, seeds: Sequence[int], device: torch.device, dtype: torch.dtype
    ) -> None:
        recording, n = data.recording, data.recording.x_next.shape[1]
        super().__init__(n, recording.z.shape[1] - n, seeds, device, dtype)
        self._W = None if data.W is None else self.tensor(data.W)
        self.offers = frozenset(
            ["weights"] * (data.W is not None)
            + ["quadratic_excitation"] * data.excites_quadratics()
        )
        numbers = map(self.tensor, (recording.z, data.costs(), recording.x_next))
        self._rows = (*numbers, torch.tensor(recording.first, device=device))
        self.row = 0
        self.total_cost = self.zeros()

    def rollout(self, K: Tensor, sigma: float | Tensor, steps: int) -> Transition:
        rows = [each[self.row : self.row + steps] for each in self._rows]
        self.row += steps
        self.total_cost += rows[1].sum()
        return Transition(*(each.expand(len(self.seeds), *each.shape) for each in rows))

    def sample(self, K: Tensor, sigma: float | Tensor) -> Transition:
        return Transition(*(field[:, 0] for field in self.rollout(K, sigma, 1)))

    def restart(self, which: Tensor) -> None:
        """A log cannot be steered."""

    def rewind(self) -> None:
        """Go back to the first transition."""
        self.row, self.total_cost = 0, self.zeros()

    def weights(self) -> Tensor:
        assert self._W is not None
        return self._W
