"""A linear model of a plant with its noise, as it is fitted to measurements."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from torchlqr.control.riccati import riccati
from torchlqr.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """x' = Ax + B(u - u0) + E(d - d0) + Le and y = y0 + Cx + e, for white e with covariance S.

    x is what the past tells of the plant, and e what is new in a measurement. So L is also the
    gain of the Kalman predictor. d holds the measured disturbances, if there are any.
    (y0, u0, d0) is an equilibrium.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    S: Array
    y0: Array
    u0: Array
    # Of each input, beyond the usual step. The state ends with the inputs that are on their way.
    delays: tuple[int, ...] = ()
    E: Array | None = None
    d0: Array | None = None
    is_state: bool = False  # y is the whole state, without noise: C is I and L is A
    dt: float | None = None
    y_names: tuple[str, ...] = ()
    u_names: tuple[str, ...] = ()
    d_names: tuple[str, ...] = ()
    periods: Array | None = None  # of the entries of y that wrap round; 0 for the others
    scale: Array | None = None  # the deviation of each entry of [y; u] in the data
    plausible: tuple["Model", ...] = ()  # other models that the same data allow

    @classmethod
    def of_state(cls, A: Array, B: Array, D0: Array) -> "Model":
        """The plant y' = Ay + Bu + w, whose whole state is measured. D0 is the covariance of w."""
        n, m = B.shape
        return cls(A, B, np.eye(n), A, D0, np.zeros(n), np.zeros(m), is_state=True)

    def __repr__(self) -> str:
        (p, n), m = self.C.shape, self.B.shape[1]
        return f"Model({n} states, {m} inputs, {p} outputs)"

    def structure(self) -> str:
        late = f"a delay of {', '.join(map(str, self.delays))} sample{'s' * (self.delays != (1,))}"
        return f"order {len(self.A) - sum(self.delays)}, {late if any(self.delays) else 'no delay'}"

    def at_rest(self, target: Array, sizes: Array, drift: Array | float = 0.0) -> "Model":
        """The same plant about the point of rest that is nearest to `target`.

        `target` is [y; u], and distance is measured in `sizes` of each entry. `drift` is a
        constant on the right of the state's equation, which the new point absorbs.
        """
        n, p = len(self.A), len(self.y0)
        now, seen = np.concatenate([self.y0, self.u0]), self.seen()
        rest = np.hstack([np.eye(n) - self.A, -self.B])
        move = constrained(seen / sizes[:, None], (target - now) / sizes, rest, drift + np.zeros(n))
        point = now + seen @ move
        return replace(self, y0=point[:p], u0=point[p:])

    def seen(self) -> Array:
        """The matrix that turns [x; u] into [Cx; u]."""
        return scipy.linalg.block_diag(self.C, np.eye(len(self.u0)))

    def disturbed(self, deviations: Array, blur: float = 0.0) -> "Model":
        """The plant with more white noise at its inputs, and at its sensors `blur` times e's."""
        units, push = np.sqrt(self.S.diagonal()), self.B * deviations
        noise = np.vstack([self.L, np.diag(1 / units)])
        more = scipy.linalg.block_diag(push @ push.T, blur**2 * np.eye(len(units)))
        kalman = riccati(self.A.T, self.C.T / units, noise @ self.S @ noise.T + more)
        if kalman is None:
            return self
        S = self.S + self.C @ kalman[1] @ self.C.T + np.diag((blur * units) ** 2)
        return replace(self, L=kalman[0].T / units, S=S, is_state=False)


def constrained(M: Array, target: Array, E: Array, value: Array) -> Array:
    """The v with Ev = value that brings Mv nearest to `target`, whatever the units of v and E."""
    columns = _norms(M, 0)
    rows = _norms(E / columns, 1)
    E, M = E / columns / rows[:, None], M / columns
    some, free = np.linalg.lstsq(E, (value.T / rows).T)[0], scipy.linalg.null_space(E)
    return ((some + free @ np.linalg.lstsq(M @ free, target - M @ some)[0]).T / columns).T


def _norms(M: Array, axis: int) -> Array:
    norms = np.linalg.norm(M, axis=axis)
    return np.where(norms > 0, norms, norms.max() or 1.0)
