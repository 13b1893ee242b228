"""First guesses of every order, by predictor-based subspace identification."""

import numpy as np

from torchlqr.identification.autoregression import Signals
from torchlqr.identification.predictor import Predictor
from torchlqr.identification.regression import regress
from torchlqr.linalg import Array


class Subspace:
    """Takes as the state those parts of the past that tell most about the coming measurements.

    R is the factor of a table of `signals`. Of its past, `lags` rows count, and for each input
    those after its delay.
    """

    def __init__(self, R: Array, signals: Signals, lags: int, delays: tuple[int, ...]) -> None:
        p, width = signals.p, signals.z.shape[1]
        most = (len(R) - 1) // width - 1
        # columns[k] is where the delayed z(t - k) stands in the table, or -1 beyond its past.
        ages = np.arange(lags + 1)[:, None] + np.array([0] * p + [*delays])
        columns = 1 + width * np.where(ages == 0, most, ages - 1) + np.arange(width)
        padded = np.hstack([R[1:], np.zeros((len(R) - 1, 1))])  # the first row holds the means
        z = padded[:, np.where(ages <= most, columns, -1)]
        self.now, self.past, self.p = z[:, 0], z[:, 1:].reshape(len(z), -1), p
        self.next_past = z[:, :-1].reshape(len(z), -1)
        self.mean, self.size = R[0, columns[0]] / R[0, 0], abs(R[0, 0])

        markov, root = regress(self.past, self.now[:, :p])
        white = np.linalg.solve(root.T, markov)
        hankel = np.vstack(
            [np.pad(white[:, k * width :], ((0, 0), (0, k * width))) for k in range(lags)]
        )
        U = np.linalg.svd(hankel @ self.past.T, full_matrices=False)[0]
        self.states = U.T @ hankel

    def predictor(self, order: int) -> Predictor:
        T = self.states[:order]
        T = T * self.size / np.linalg.norm(self.past @ T.T, axis=0)[:, None].clip(min=1e-150)
        x = self.past @ T.T
        C = regress(x, self.now[:, : self.p])[0]
        F, G = np.hsplit(regress(np.hstack([x, self.now]), self.next_past @ T.T)[0], [order])
        radius = np.abs(np.linalg.eigvals(F)).max()
        F = F if radius < 1 else F * (0.99 / radius)
        y = C @ np.linalg.solve(np.eye(order) - F, G @ self.mean)
        return Predictor(F, G, C, self.mean[: self.p] - y)
