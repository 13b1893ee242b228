"""A model's input delays, kept apart from its dynamics, so that a long one costs little."""

from dataclasses import dataclass, replace

import numpy as np

from torchlqr.control.model import Model
from torchlqr.linalg import Array


@dataclass(frozen=True)
class Delayed:
    """A model as `core`, which has no delay, behind a queue of states for each input."""

    core: Model
    places: Array  # of the core's states in the model's
    queues: list[Array]  # the places of each input's queue, the oldest value first

    @classmethod
    def of(cls, model: Model) -> "Delayed":
        """Follows each input through the states that do nothing but pass it on."""
        A, n = model.A, len(model.A)
        drives = np.hstack([A, model.B] if model.E is None else [A, model.B, model.E])
        used = drives != 0
        noisy = np.abs(model.L) > 1e-7 * np.abs(model.L).max(0, initial=0)  # beyond rounding
        passes = (used.sum(1) == 1) & ~model.C.any(0) & ~noisy.any(1)
        receivers = used.argmax(0)
        moves = (used.sum(0) == 1) & (drives.sum(0) == 1) & passes[receivers]
        queues, B = [], np.empty_like(model.B, float)
        for i in range(len(model.u0)):
            path = [n + i]
            while moves[path[-1]]:
                path.append(receivers[path[-1]])
            B[:, i] = drives[:, path[-1]]
            queues.append(np.array(path[:0:-1], int))
        kept = np.setdiff1d(np.arange(len(A)), np.concatenate(queues))
        core = replace(
            model,
            A=A[np.ix_(kept, kept)],
            B=B[kept],
            C=model.C[:, kept],
            L=model.L[kept],
            E=None if model.E is None else model.E[kept],
            delays=(),
        )
        return cls(core, kept, queues)

    @classmethod
    def none(cls, model: Model) -> "Delayed":
        """With any delays left in the core."""
        return cls(model, np.arange(len(model.A)), [np.zeros(0, int)] * model.B.shape[1])

    @property
    def delays(self) -> Array:
        return np.array([len(queue) for queue in self.queues])

    @property
    def size(self) -> int:
        return len(self.places) + int(self.delays.sum())

    def spread(self, M: Array) -> Array:
        """M, which has a row for each state of the core, with zero rows for the queues."""
        full = np.zeros((self.size, M.shape[1]))
        full[self.places] = M
        return full

    def at_rest(self, x: Array, u: Array) -> Array:
        """The model's whole state, from the core's and constant inputs. Columns are cases."""
        full = self.spread(x)
        for queue, value in zip(self.queues, u, strict=True):
            full[queue] = value
        return full

    def gains(self, Q: Array, R: Array, P: Array) -> Array:
        """The optimal M of u = -M w, where w is the next state without this sample's input.

        Q weighs the core's state. R, (gains, m, m), weighs the inputs, and P, (gains, n, n), solves
        the core's Riccati equation. Over the coming samples the core is driven by what is queued,
        and each input becomes free after its delay. That is an LQ problem of finite horizon with
        known pushes: a pass backwards gives its feedback, and one forwards each first free input.
        """
        A, B, delays = self.core.A, self.core.B, self.delays
        linear, laws = np.zeros((len(P), len(A), self.size)), {}
        for k in range(delays.max(), delays.min() - 1, -1):
            # From step k + 1 on, x costs x'Px + 2 x' linear w.
            free = np.flatnonzero(delays <= k)
            acts, ahead = B[:, free], P @ self._push(k) + linear
            curvature = R[:, free[:, None], free] + acts.T @ P @ acts
            weigh = np.linalg.solve(curvature, np.tile(acts.T, (len(P), 1, 1)))
            K = weigh @ P @ A
            laws[k] = free, K, weigh @ ahead
            closed = A - acts @ K
            P, linear = Q + A.T @ P @ closed, closed.mT @ ahead
            P = (P + P.mT) / 2
        x, M = np.zeros((len(A), self.size)), np.zeros((len(P), len(delays), self.size))
        for k in range(delays.max() + 1):
            before, x = x, A @ x + self._push(k)
            if k in laws:
                free, K, offset = laws[k]
                against = K @ before + offset
                M[:, delays == k] = against[:, delays[free] == k]
                x = x - B[:, free] @ against
        return M

    def _push(self, k: int) -> Array:
        """What w adds to the core's state in step k from now."""
        push = np.zeros((len(self.places), self.size))
        if k == 0:
            push[:, self.places] = np.eye(len(self.places))
        for column, queue in zip(self.core.B.T, self.queues, strict=True):
            if 0 < k < len(queue):
                push[:, queue[k - 1]] = column
        return push
