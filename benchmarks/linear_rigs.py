"""Made-up linear rigs, the logs that they write, and a controller's true cost on them.

The costs come from SciPy alone, so that they check the package.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from torchlqr.linalg import Array

Linear = tuple[Array, Array, Array, Array]


def static(K: Array) -> Linear:
    return np.zeros((0, 0)), np.zeros((0, K.shape[1])), np.zeros((len(K), 0)), -K


@dataclass(frozen=True)
class Rig:
    """x' = Ax + Bu + Gw and y = Cx + noise * v, with w and v standard normal."""

    A: Array
    B: Array
    C: Array
    G: Array
    noise: Array
    Q: Array
    R: Array
    drive: Array  # the size of the test signal

    @classmethod
    def of(cls, A, B, seen, dt, Q, R, drive, push, noise=0.0, delay=0) -> "Rig":
        """From continuous A and B. `seen` lists the measured states; `push` disturbs the inputs."""
        A, B = np.array(A, float), np.array(B, float).reshape(len(A), -1)
        (n, m), p = B.shape, len(seen)
        held = scipy.linalg.expm(dt * np.pad(np.hstack([A, B]), ((0, m), (0, 0))))[:n]
        weights = np.diag(np.zeros(p) + Q), np.diag(np.zeros(m) + R)
        G, C = held[:, n:] * push, np.eye(n)[seen]
        rig = cls(
            held[:, :n], held[:, n:], C, G, np.zeros(p) + noise, *weights, np.zeros(m) + drive
        )
        for _ in range(delay):
            rig = rig.lagged(0.0)
        return rig

    def lagged(self, pole: float) -> "Rig":
        """With an actuator that takes one more step, and has this pole."""
        (n, m), grow = self.B.shape, ((0, self.B.shape[1]), (0, 0))
        A = np.block([[self.A, self.B], [np.zeros((m, n)), pole * np.eye(m)]])
        B, C = np.eye(n + m, m, -n) * (1 - pole), np.pad(self.C.T, grow).T
        return replace(self, A=A, B=B, C=C, G=np.pad(self.G, grow))

    def slowed(self, every: int) -> "Rig":
        """With the input held for so many steps, and measured only then."""
        powers = [np.linalg.matrix_power(self.A, k) for k in range(every)]
        G = np.hstack([each @ self.G for each in powers])
        return replace(self, A=self.A @ powers[-1], B=sum(powers) @ self.B, G=G)

    def optimal(self, softness: float = 1.0) -> Linear:
        """The LQG controller that uses the current measurement, for `softness` times R."""
        A, B, C, R = self.A, self.B, self.C, softness * self.R
        P = scipy.linalg.solve_discrete_are(A, B, C.T @ self.Q @ C, R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if not self.noise.any() and len(C) == len(A):
            return static(K)
        D0 = self.G @ self.G.T
        V = np.diag(self.noise**2) + 1e-6 * np.diag(np.diag(C @ (D0 + A @ D0 @ A.T) @ C.T))
        size = np.abs(D0).max()
        X = size * scipy.linalg.solve_discrete_are(A.T, C.T, D0 / size, V / size, balanced=False)
        M = np.linalg.solve(C @ X @ C.T + V, C @ X).T
        rest = np.eye(len(A)) - M @ C
        return (A - B @ K) @ rest, (A - B @ K) @ M, -K @ rest, -K @ M

    def cost(self, controller: Linear) -> float:
        """The average of (Cx)'Q(Cx) + u'Ru."""
        (a, b, c, d), A, B, C = controller, self.A, self.B, self.C
        F = np.block([[A + B @ d @ C, B @ c], [b @ C, a]])
        if np.abs(np.linalg.eigvals(F)).max() >= 1:
            return np.inf
        sensors = np.vstack([B @ d, b]) * self.noise
        noise = np.hstack([np.pad(self.G, ((0, len(a)), (0, 0))), sensors])
        X = scipy.linalg.solve_discrete_lyapunov(F, noise @ noise.T, method="bilinear")
        y, u = np.pad(C, ((0, 0), (0, len(a)))), np.hstack([d @ C, c])
        inputs = u @ X @ u.T + (d * self.noise**2) @ d.T
        return float((self.Q * (y @ X @ y.T)).sum() + (self.R * inputs).sum())

    def gap(self, controller: Linear) -> float:
        return self.cost(controller) / self.cost(self.optimal()) - 1

    def peak(self, controller: Linear) -> float:
        """The largest sensitivity at any one input, of a stable loop."""
        (a, b, c, d), z = controller, np.exp(1j * np.geomspace(1e-4, np.pi, 1000))[:, None, None]
        plant = self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B)
        feedback = c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d
        sensitivity = np.linalg.inv(np.eye(len(d)) - feedback @ plant)
        return float(np.abs(sensitivity.diagonal(axis1=1, axis2=2)).max())

    def test_signal(self, random: np.random.Generator, rows: int, hold: int = 2) -> Array:
        draws = random.standard_normal((rows // hold + 1, len(self.drive)))
        return self.drive * draws.repeat(hold, 0)[:rows]

    def record(self, random, signal, closed=None, actuator=None) -> tuple[Array, Array]:
        """The measurements and commands under the test signal, in closed loop unless it is stable.

        `actuator(t, u)` is the input that the plant feels.
        """
        closed = np.abs(np.linalg.eigvals(self.A)).max() > 0.9999 if closed is None else closed
        a, b, c, d = self.optimal(20.0) if closed else static(np.zeros((len(self.R), len(self.C))))
        pushes = random.standard_normal((len(signal), self.G.shape[1])) @ self.G.T
        y, u = random.standard_normal((len(signal), len(self.C))) * self.noise, signal.copy()
        x, s = np.zeros(len(self.A)), np.zeros(len(a))
        for t, push in enumerate(pushes):
            y[t] += self.C @ x
            u[t] += c @ s + d @ y[t]
            felt = u[t] if actuator is None else actuator(t, u[t])
            x, s = self.A @ x + self.B @ felt + push, a @ s + b @ y[t]
        return y, u


def _chain(*times: float) -> Array:
    """Lags in series."""
    rates = 1 / np.array(times)
    return np.diag(-rates) + np.diag(rates[1:], -1)


_CRANE = [[0, 1, 0, 0], [0, -2, 3, 0], [0, 0, 0, 1], [0, 1.3, -8.5, -0.02]], [0, 2, 0, -1.3]
_BELT = [[0, 1, 0, 0], [-400, -3, 400, 1], [0, 0, 0, 1], [150, 0.4, -150, -0.9]], [0, 30, 0, 0]
_BALANCER = [[0, 1, 0, 0], [0, -1, -4, 0], [0, 0, 0, 1], [0, 2.5, 45, 0]], [0, 3, 0, -7]
_BALL = [[0, 1, 0], [0, 0, 7], [0, 0, -12]], [0, 0, 12]
_COLUMN = [[-0.06, 0, 0.03, 0], [0, -0.08, 0, 0.05], [0, 0, -0.3, 0], [0, 0, 0, -0.2]]
_COLUMN_INPUTS = [[0.05, 0], [0, -0.07], [0, -0.3], [0.2, 0]]
_CONVERTER = [[-300, -2e3], [1e4, -900]], [4.8e4, 0]
_MAGNET = [[0, 1, 0], [1500, 0, -20], [0, 0, -90]], [0, 0, 9]
_ROOMS = [[-0.3, 0.1, 0], [0.1, -0.25, 0.08], [0, 0.08, -0.2]], [[1, 0], [0, 0], [0, 0.7]]
_INVERSE = [[-0.5, 0, 0], [0, -2, 0], [6, -3, -3]], [0.5, 2.5, 0]

# A few noisy sensors, and delay.
MEASURED = {
    "crane": Rig.of(*_CRANE, [0, 2], 0.05, [10, 50], 0.1, 1, 0.3, [2e-3, 1e-3], 1),
    "belt drive": Rig.of(*_BELT, [2], 0.005, 500, 0.05, 2, 0.5, 5e-4, 1),
    "balancer": Rig.of(*_BALANCER, [0, 2], 0.01, [5, 20], 0.05, 1, 0.4, [5e-4, 2e-3], 2),
    "ball on beam": Rig.of(*_BALL, [0], 0.04, 10, 5, 0.05, 0.02, 2e-3),
    "oven": Rig.of(_chain(90, 30, 10), [0.02, 0, 0], [2], 3, 1, 0.01, 20, 8, 0.1, 12),
    "column": Rig.of(_COLUMN, _COLUMN_INPUTS, [0, 1], 1, 1, 0.05, 1, 0.4, 0.02, 2),
    "converter": Rig.of(*_CONVERTER, [1], 5e-5, 1, 200, 0.03, 0.01, 0.02, 1),
    "magnet": Rig.of(*_MAGNET, [0, 2], 0.002, [1e6, 0], 0.05, 1, 0.5, [5e-6, 5e-3]),
    "three rooms": Rig.of(*_ROOMS, [0, 1, 2], 0.25, [1, 4, 1], 0.2, 1, 0.6, 0.05),
    "inverse response": Rig.of(*_INVERSE, [2], 0.1, 1, 0.1, 1, 0.5, 0.02, 3),
}
# The whole state, without noise: what the blemishes are added to.
WHOLE = {
    "crane": Rig.of(*_CRANE, [0, 1, 2, 3], 0.05, [10, 0, 50, 0], 0.1, 1, 0.3),
    "belt drive": Rig.of(*_BELT, [0, 1, 2, 3], 0.005, [0, 0, 500, 0.1], 0.05, 2, 0.5),
    "balancer": Rig.of(*_BALANCER, [0, 1, 2, 3], 0.01, [5, 0, 20, 0], 0.05, 1, 0.2),
    "ball on beam": Rig.of(*_BALL, [0, 1, 2], 0.04, [10, 1, 0], 5, 0.05, 0.02),
    "converter": Rig.of(*_CONVERTER, [0, 1], 5e-5, [0.1, 1], 200, 0.03, 0.01),
    "three rooms": Rig.of(*_ROOMS, [0, 1, 2], 0.25, [1, 4, 1], 0.2, 1, 0.3),
}
