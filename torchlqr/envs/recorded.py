"""A recorded log as an environment: it replays its transitions, whatever the learner's gain."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlqr.control.fitting.autoregression import Signals, as_model, regress
from torchlqr.control.fitting.regression import Costs, definite
from torchlqr.control.model import Model
from torchlqr.envs.base import Env, Transition
from torchlqr.errors import InputError
from torchlqr.linalg import Array, svec
from torchlqr.readers.logs import Log, Recording

LEAST_ROWS = 30  # for each signal of a log of outputs
LEAST_VARIETY = 1e-5  # the share of a signal's deviation that the others must leave unexplained


class Dataset:
    """A log that is fit to learn from. `W` is the cost matrix if the user gave one.

    With `centred`, a log of states is replayed as deviations from a point at which its plant rests.
    """

    def __init__(
        self,
        log: Log,
        recording: Recording,
        W: Array | None,
        order: int | None = None,
        delays: tuple[int, ...] | None = None,
        centred: bool = True,
    ) -> None:
        self.log, self.recording, self.W, self.order, self.delays = log, recording, W, order, delays
        self._require_variety()
        self.signals = replace(Signals.of(log.y, log.u, log.first), delay=max(delays or [0]))
        self.weights = self._fitted_weights() if W is None else W
        if log.is_state and centred:
            rest = self.one_step
            z = recording.z - np.concatenate([rest.y0, rest.u0])
            cost = None if W is not None else (z @ self.weights * z).sum(1)
            self.recording = Recording(z, recording.x_next - rest.y0, cost, recording.first)

    @cached_property
    def one_step(self) -> Model:
        """Each row's states from the row before."""
        signals, rows = self.signals, np.flatnonzero(self.signals.age)
        past, now = np.hsplit(signals.factor(rows, 1), [1 + signals.z.shape[1]])
        fit, root = regress(past, now[:, : signals.p])
        return as_model(signals, fit, root.T @ root / len(rows))

    def _fitted_weights(self) -> Array:
        z, d = self.recording.z, self.recording.z.shape[1]
        some = slice(None, None, max(len(z) // max(2 * d * d, Costs.rows_wanted(d)), 1))
        pairs = torch.tensor(z[some] - z.mean(0))[None]
        costs = Costs(pairs, d)
        costs.observe(pairs, torch.tensor(self.costs()[some])[None])
        return definite(costs.weights(), pairs.std(1))[0].numpy()

    def _require_variety(self) -> None:
        z, n = self.recording.z, self.recording.x_next.shape[1]
        d, names = z.shape[1], self.log.y_names + self.log.u_names
        key = "states" if self.log.is_state else "outputs"
        needed = max(
            (5 if self.log.is_state else LEAST_ROWS) * d, d * (d + 5) if self.W is None else 0
        )
        if len(z) < needed:
            raise InputError(
                f"The log has {len(z)} usable transitions, too few for {n} {key} and {d - n} "
                f"inputs. Record at least {needed}, and better some thousands."
            )
        for i in np.flatnonzero(_unexplained(z) < LEAST_VARIETY)[:1]:
            if i < n:
                raise InputError(
                    f"The log has too little excitation: {key[:-1]} {i + 1} is constant or follows "
                    f"from those before it. Leave {names[i]} out of plant.{key}, or record with "
                    "more excitation."
                )
            raise InputError(
                f"The log has too little excitation: the input {names[i]} is constant or follows "
                "from the other columns, as under pure feedback u = -Kx, so its effect cannot be "
                "told apart. Record again with a random signal added to each input."
            )
        if self.W is None and not self.excites_quadratics():
            raise InputError(
                "The log has too little excitation to tell the weights from its cost column, as "
                "with inputs that take two values. Give them as plant.Q and plant.R."
            )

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
        self.data = data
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
