"""From a fit of a log's scaled rows to a `Model`, at the controller's rate in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.errors import InputError
from torchlqr.identification.autoregression import Signals
from torchlqr.identification.predictor import SENSOR_FLOOR, Predictor
from torchlqr.linalg import Array

# A quiet log must not give a deaf observer. So the model has at least this much noise at each
# input, as a share of the input's deviation in the log.
LEAST_DISTURBANCE = 0.002
MOST_DELAY = 2000  # states in all. Each model holds the square of that, and a design its cube

Tap = tuple[int, int]  # an input, and by how many steps it is delayed


@dataclass(frozen=True)
class Tapped:
    """A model whose B has a column for each tap, and whose state has a constant `drift`."""

    model: Model
    taps: Sequence[Tap]
    drift: Array

    @classmethod
    def of(cls, predictor: Predictor, S: Array, delays: Sequence[int]) -> "Tapped":
        L, B = np.hsplit(predictor.G, [len(S)])
        A = predictor.F + L @ predictor.C
        model = Model(A, B, predictor.C, L, S, predictor.offset, np.zeros(len(delays)))
        return cls(model, [*enumerate(delays)], L @ predictor.offset)

    def transfer(self, frequencies: Array, m: int) -> Array:
        """(frequencies, p, m), from the first m inputs, in radians a step."""
        z, (inputs, delays) = np.exp(1j * frequencies), np.array(self.taps).T
        by_tap = self.model.transfer(z) * z[:, None, None] ** -delays
        return by_tap @ (inputs[:, None] == np.arange(m))

    def slowed(self, every: int) -> "Tapped":
        """Exactly the same plant, with its inputs held and its outputs read every so many steps.

        x(N) = A^N x(0) + the sum over i of A^(N-1-i) (B u(i - delay) + L e(i)). A delay of qN + r
        takes the first r terms from the slow input q + 1 steps ago, and the others from that q ago.
        """
        if every == 1:
            return self
        model, powers = self.model, [np.eye(len(self.drift))]
        for _ in range(every):
            powers.append(powers[-1] @ model.A)
        carry = np.array(powers[-2::-1])
        columns, taps = [], []
        for column, (source, delay) in zip(model.B.T, self.taps, strict=True):
            whole, rest = divmod(delay, every)
            columns.append(carry[rest:].sum(0) @ column)
            taps.append((source, whole))
            if rest:
                columns.append(carry[:rest].sum(0) @ column)
                taps.append((source, whole + 1))
        # The innovations between two readings are unseen: they count as noise on the state.
        noise = carry @ model.L
        unseen = (noise[1:] @ model.S @ noise[1:].mT).sum(0)
        slow = replace(model, A=powers[-1], B=np.column_stack(columns), L=noise[0])
        if model.dead_times is not None:
            slow = replace(slow, dead_times=model.dead_times / every)
        if model.is_state:
            slow = replace(slow, L=slow.A, S=(carry @ model.S @ carry.mT).sum(0))
        else:
            slow = slow.noisier(unseen, 0 * model.S)
        return Tapped(slow, taps, carry.sum(0) @ self.drift)

    def in_units(self, signals: Signals, m: int) -> Model:
        """At rest near the log's mean. The first m inputs are commanded, the others measured."""
        model, delays = self.untapped(signals.m, m)
        drift = np.pad(self.drift, (0, len(model.A) - len(self.drift)))
        if sum(delays) > MOST_DELAY:
            raise InputError(
                f"The dead time is {sum(delays)} samples, and a controller can hold {MOST_DELAY}. "
                "Run it slower than the log: give plant.control_dt."
            )
        model = model.disturbed(np.full(m, LEAST_DISTURBANCE), SENSOR_FLOOR)
        return signals.in_units(model, drift).delayed(delays)

    def untapped(self, inputs: int, m: int) -> tuple[Model, tuple[int, ...]]:
        """The delay that all taps of a commanded input share is set aside. The rest are states."""
        model, n = self.model, len(self.drift)
        delays = [[delay for source, delay in self.taps if source == j] for j in range(inputs)]
        shared = [min(each) if j < m else 0 for j, each in enumerate(delays)]
        lengths = [max(each) - least for each, least in zip(delays, shared, strict=True)]
        starts, more = n + np.cumsum([0, *lengths]), ((0, sum(lengths)), (0, 0))
        A = scipy.linalg.block_diag(model.A, *(np.eye(length, k=-1) for length in lengths))
        B = np.zeros((len(A), inputs))
        queued = np.flatnonzero(lengths)
        B[starts[queued], queued] = 1.0
        for column, (j, delay) in zip(model.B.T, self.taps, strict=True):
            if delay == shared[j]:
                B[:n, j] += column
            else:
                A[:n, starts[j] + delay - shared[j] - 1] += column
        C, L = np.pad(model.C.T, more).T, np.pad(model.L, more)
        E = B[:, m:] if inputs > m else None
        dead_times = None if model.dead_times is None else model.dead_times[:, :m]
        model = replace(
            model, A=A, B=B[:, :m], C=C, L=L, E=E, u0=np.zeros(m), dead_times=dead_times
        )
        return model, tuple(shared[:m])
