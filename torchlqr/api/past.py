"""The earlier samples that an Agent's controller may use."""

from dataclasses import replace

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.linalg import Array

# Without sensor noise, a position can be an exact sum of earlier positions and speeds. A method's
# fit is wild along such a tie, so it gets the earlier states with noise of this share of a step.
DITHER = 0.1


class Past:
    """With it, the method's state is s = [x_t; z_t-1; ...; z_t-history] for z = [x; u]."""

    def __init__(self, n: int, m: int, history: int) -> None:
        self.n, self.m, self.history = n, m, history
        self.earlier = np.zeros(history * (n + m))
        self.end = b""  # the last x_next, as bytes: those are the quickest to compare
        # Whether the last sample began where the one before it ended. Only then does a jump begin
        # an episode, since a caller who reads the sensors anew for each sample always jumps.
        self.chained = True

    def state(self, x: Array) -> Array:
        """An episode begins as if the machine had rested at x without input."""
        if not self.history:
            return x
        if self.chained and x.tobytes() != self.end:
            return np.concatenate([x, *[x, np.zeros(self.m)] * self.history])
        return np.concatenate([x, self.earlier])

    def extended(self, x: Array, u: Array, x_next: Array, random: np.random.Generator) -> Array:
        """[s; u; s_next], for the method. The sample joins the earlier ones."""
        n, d, s = self.n, self.n + self.m, self.state(x)
        self.earlier = np.concatenate([x, u, s[n:-d]])
        dither = DITHER * (x_next - x) * random.standard_normal((self.history, n))
        s[n:].reshape(self.history, d)[:, :n] += dither
        return np.concatenate([s, u, x_next, self.earlier])

    def link(self, x: Array, x_next: Array) -> bool:
        """Note where a sample ends, and return whether it began an episode."""
        follows = x.tobytes() == self.end
        first = self.chained and not follows
        self.chained, self.end = follows, x_next.tobytes()
        return first

    def widened(self, K: Array, W: Array | None) -> tuple[Array, Array | None]:
        """A gain and a cost for x, as those for s that ignore the earlier samples."""
        K = np.hstack([K, np.zeros((self.m, len(self.earlier)))])
        places = [self.n] * len(self.earlier)
        return K, None if W is None else np.insert(np.insert(W, places, 0, 0), places, 0, 1)

    def controller(self, K: Array, goal: Goal) -> Controller:
        """u = -Ks. The controller's state is a queue of the earlier samples."""
        n, size = self.n, len(self.earlier)
        return replace(
            Controller.of_gain(K[:, :n].copy(), goal),
            A=np.eye(size, k=-n - self.m),
            B=np.eye(size, self.m, k=-n),
            C=np.zeros((n, size)),
            L=np.eye(size, n),
            K=K[:, n:].copy(),
        )
