"""A model in closed loop with a linear controller."""

import warnings
from functools import cached_property

import numpy as np
import scipy.linalg

from torchlqr.control.model import Model
from torchlqr.linalg import STABILITY_MARGIN, Array

Linear = tuple[Array, Array, Array, Array]  # as `Controller.linear` gives it


class Loop:
    """v' = Fv + Ge and [y; u] = Hv + Je, for v = [x; s] and the model's noise e."""

    def __init__(self, model: Model, controller: Linear) -> None:
        (a, b, c, d), A, B, C = controller, model.A, model.B, model.C
        self.model, self.p = model, len(C)
        self.F = np.block([[A + B @ d @ C, B @ c], [b @ C, a]])
        self.G = np.vstack([model.L + B @ d, b])
        self.H = np.block([[C, np.zeros((len(C), len(a)))], [d @ C, c]])
        self.J = np.vstack([np.eye(len(C)), d])

    @cached_property
    def poles(self) -> Array:
        """The slowest first."""
        poles = np.linalg.eigvals(self.F) if np.isfinite(self.F).all() else np.array([np.inf])
        return poles[np.argsort(-np.abs(poles))]

    @property
    def stable(self) -> bool:
        return bool(abs(self.poles[0]) < 1 - STABILITY_MARGIN)

    def cost(self, W: Array) -> float:
        """The average of [y; u]' W [y; u], which is infinite if the loop is unstable."""
        return float((self.covariance * W).sum()) if self.stable else np.inf

    @cached_property
    def covariance(self) -> Array:
        """Of [y; u] in a stable loop. A fitted model can be too far from normal for doubling."""
        S = self.model.S
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            X = scipy.linalg.solve_discrete_lyapunov(self.F, self.G @ S @ self.G.T, "bilinear")
        return self.H @ X @ self.H.T + self.J @ S @ self.J.T

    def frequencies(self) -> Array:
        """A grid in radians a sample that resolves every pole, however lightly it is damped."""
        angles, widths = np.abs(np.angle(self.poles)), np.abs(1 - np.abs(self.poles))
        sharp = widths < 0.1 * angles
        near = angles[sharp, None] + widths[sharp, None] * np.sinh(np.linspace(-6, 6, 49))
        broad = np.geomspace(max(min(widths.min(), 1.0), 1e-9) / 100, np.pi, 400)
        return np.unique(np.clip([0, *near.ravel(), *broad], 0, np.pi))

    def response(self, frequencies: Array, channel: int) -> Array:
        """From a load at one of the plant's inputs to [y; u], (p + m, frequencies)."""
        T, inputs, outputs = self._triangular
        z = np.exp(1j * frequencies)
        v = np.zeros((len(T), len(z)), complex)
        for i in reversed(range(len(T))):
            v[i] = (inputs[i, channel] + T[i, i + 1 :] @ v[i + 1 :]) / (z - T[i, i])
        return outputs @ v

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        F, (units, _) = scipy.linalg.matrix_balance(self.F, permute=False, separate=True)
        T, Z = scipy.linalg.schur(F, output="complex")
        n = len(self.model.A)
        return T, Z[:n].conj().T @ (self.model.B / units[:n, None]), self.H * units @ Z
