"""A linear model of a plant with its noise, as it is fitted to measurements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from torchlqr.control.dynamics import described, dynamics
from torchlqr.control.riccati import riccati
from torchlqr.errors import missing_extra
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
    # (p, m), in samples, where the fit resolved them more finely than `delays` can hold.
    dead_times: Array | None = None
    plausible: tuple["Model", ...] = ()  # other models that the same data allow

    @classmethod
    def of_state(cls, A: Array, B: Array, D0: Array) -> "Model":
        """The plant y' = Ay + Bu + w, whose whole state is measured. D0 is the covariance of w."""
        n, m = B.shape
        return cls(A, B, np.eye(n), A, D0, np.zeros(n), np.zeros(m), is_state=True)

    def __repr__(self) -> str:
        (p, n), m = self.C.shape, self.B.shape[1]
        return f"Model({n} states, {m} inputs, {p} outputs)"

    def __str__(self) -> str:
        return described(self)

    def dynamics(self) -> dict[str, Any]:
        """What `print` shows, as lists. Times are in `unit`: seconds, or samples without a `dt`.

        gains, disturbance_gains: steady, for each output and input. Per unit of time where
            `integrators`, for the inputs and then the disturbances, is not zero.
        dead_times: for each output and input, beyond the usual sample.
        time_constants, resonances (frequency in radians, damping) and unstable (time to grow
            e-fold): of the modes that the inputs drive, slowest first.
        """
        return dynamics(self)

    def to_control(self) -> Any:
        """A python-control `StateSpace` from [u - u0; d - d0] to y - y0, without the noise."""
        try:
            import control
        except ImportError:
            raise missing_extra("to_control", "control") from None
        return control.ss(self.A, self.inputs(), self.C, 0, self.dt or True)

    def inputs(self) -> Array:
        """[B E]."""
        return self.B if self.E is None else np.hstack([self.B, self.E])

    def transfer(self, z: Array) -> Array:
        """(len(z), p, inputs and disturbances): the transfer function at the points z."""
        core = self.undelayed()
        values = core.C @ np.linalg.solve(
            z[:, None, None] * np.eye(len(core.A)) - core.A, core.inputs()
        )
        values[..., : len(self.delays)] *= z[:, None, None] ** -np.array(self.delays, float)
        return values

    def delayed(self, delays: tuple[int, ...]) -> "Model":
        """With each input behind a chain of so many states. The model has none yet."""
        n, more = len(self.A), ((0, sum(delays)), (0, 0))
        A = scipy.linalg.block_diag(self.A, *(np.eye(delay, k=1) for delay in delays))
        B, start = np.pad(self.B, more), n
        for i, delay in enumerate(delays):
            if delay:
                A[:n, start], B[:n, i] = self.B[:, i], 0.0
                B[start + delay - 1, i] = 1.0
            start += delay
        E = None if self.E is None else np.pad(self.E, more)
        C, L = np.pad(self.C.T, more).T, np.pad(self.L, more)
        return replace(self, A=A, B=B, C=C, L=L, E=E, delays=delays)

    def undelayed(self) -> "Model":
        """Without the chains of `delays`: the plant as the delayed inputs see it."""
        n = start = len(self.A) - sum(self.delays)
        B = self.B[:n].copy()
        for i, delay in enumerate(self.delays):
            if delay:
                B[:, i] = self.A[:n, start]
            start += delay
        E = None if self.E is None else self.E[:n]
        return replace(self, A=self.A[:n, :n], B=B, C=self.C[:, :n], L=self.L[:n], E=E, delays=())

    def driven(self) -> Array:
        """Which states the inputs and disturbances reach. Only noise moves the others."""
        reached = np.asarray(self.inputs().any(1))
        while (more := self.A[:, reached].any(1) & ~reached).any():
            reached = reached | more
        return reached

    def structure(self) -> str:
        driven = self.undelayed().driven()
        noise = f" with noise of order {(~driven).sum()}" * (not driven.all())
        late = f"a delay of {', '.join(map(str, self.delays))} sample{'s' * (self.delays != (1,))}"
        return f"order {driven.sum()}{noise}, {late if any(self.delays) else 'no delay'}"

    def at_rest(self, target: Array, sizes: Array, drift: Array | float = 0.0) -> "Model":
        """The same plant about the equilibrium that is nearest to `target`.

        `target` is [y; u], and distance is measured in `sizes` of each entry. `drift` is a
        constant on the right of the state's equation, which the new point absorbs. d0 stays.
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

    def disturbed(self, deviations: Array, sensor_share: float = 0.0) -> "Model":
        """With more white noise at the inputs, and at each sensor this share of its innovation."""
        push = self.B * deviations
        return self.noisier(push @ push.T, sensor_share**2 * np.diag(self.S.diagonal()))

    def noisier(self, at_state: Array, at_sensors: Array) -> "Model":
        """With further white noise of these covariances, and the Kalman predictor for it all."""
        units = np.sqrt(self.S.diagonal())
        noise = np.vstack([self.L, np.diag(1 / units)])
        more = scipy.linalg.block_diag(at_state, at_sensors / np.outer(units, units))
        kalman = riccati(self.A.T, self.C.T / units, noise @ self.S @ noise.T + more)
        if kalman is None:
            return self
        S = self.S + self.C @ kalman[1] @ self.C.T + at_sensors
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
