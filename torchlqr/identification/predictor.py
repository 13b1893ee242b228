"""A model in the form that predicts the next measurement, and its fit by prediction error."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from torchlqr.identification.autoregression import Signals
from torchlqr.linalg import Array, spectral_radius

# Exact sensors can be tied to each other far more tightly than their errors are small. Neither the
# fit nor the observer may lean on that, so each counts as having noise of its own, as this share.
SENSOR_FLOOR = 0.1
ENOUGH = 1.0  # a step that gains less in twice the log likelihood is the last
DAMPINGS = 10.0 ** np.arange(-13, 1, 1.5)
# The operations and the rows for one Gauss-Newton matrix: about a quarter of a second.
WORK, GRAM_ROWS = 3 * 10**9, (1000, 50_000)
TESTED = 3  # draws whose likelihood chooses the damping
MOST_LOSS = 3.0  # of a draw's likelihood, over what it would lose if the errors were linear
SHORTENINGS = (1.0, 0.6, 0.3, 0.1)  # of its step, until it loses no more


@dataclass(frozen=True)
class Predictor:
    """x' = Fx + Gz predicts y = Cx + offset, from the rows z = [y; u]. F is stable."""

    F: Array
    G: Array
    C: Array
    offset: Array

    @property
    def step_size(self) -> int:
        """The length of a step in `moved`."""
        p, n = self.C.shape
        return (p + self.G.shape[1]) * n + p * (n + 1)

    def errors(self, z: Array) -> tuple[Array, Array]:
        """The errors and the states along a stretch, from the first state that fits it best."""
        (p, n), rows = self.C.shape, len(z)
        x = recursion(self.F, np.pad(z[:-1] @ self.G.T, ((1, 0), (0, 0)))[None])[0]
        starts = np.zeros((n, min(self._memory, rows), n))
        starts[:, 0] = np.eye(n)
        free = recursion(self.F, starts)
        e = z[:, :p] - self.offset - x @ self.C.T
        head = free.shape[1]
        first = np.linalg.lstsq((free @ self.C.T).reshape(n, -1).T, e[:head].ravel(), rcond=1e-7)[0]
        x[:head] += np.tensordot(first, free, 1)
        return z[:, :p] - self.offset - x @ self.C.T, x

    @cached_property
    def _memory(self) -> int:
        """Rows after which the first state is forgotten."""
        return 2 * len(self.F) + int(20 / max(1 - float(spectral_radius(self.F)), 1e-6))

    def all_errors(self, signals: Signals) -> Array:
        return np.vstack([self.errors(signals.z[piece])[0] for piece in signals.pieces()])

    def covariance(self, signals: Signals) -> Array:
        """Of the errors. Each first state that was fitted counts as rows lost."""
        e, (p, n) = self.all_errors(signals), self.C.shape
        return e.T @ e / max(len(e) - len(signals.pieces()) * n / p, 1)

    def gram(self, z: Array, whiten: Array) -> Array:
        """J'J, for J = [the predictions' derivatives, the errors] of a stretch, made white.

        The parameters are those of `moved`. The first state is projected out.
        """
        n, rows, (e, x) = len(self.F), len(z), self.errors(z)
        drives = np.column_stack([np.eye(rows, 1), self._drives(z, x)]).T
        # The transposed system filters a drive for all states at once.
        pushes = drives[:, None, :, None] * (whiten @ self.C)[:, None]
        paths = recursion(self.F.T, pushes.reshape(-1, rows, n)).reshape(len(drives), -1, n)
        direct = np.kron(whiten, np.hstack([x, np.ones((rows, 1))]))
        table = np.hstack([*paths, direct, (whiten @ e.T).reshape(-1, 1)])
        gram = table.T @ table
        return gram[n:, n:] - gram[n:, :n] @ np.linalg.lstsq(gram[:n, :n], gram[:n, n:], 1e-13)[0]

    def slope(self, z: Array, whiten: Array) -> Array:
        """The last row of `gram` by one pass backwards (the adjoint), with the first state held."""
        e, x = self.errors(z)
        weighted = e @ whiten.T @ whiten
        adjoint = recursion(self.F.T, (weighted @ self.C)[None, ::-1])[0, ::-1]
        direct = weighted.T @ np.hstack([x, np.ones((len(z), 1))])
        return np.append(self._drives(z, x).T @ adjoint, direct)

    def _drives(self, z: Array, x: Array) -> Array:
        """The error, the prediction and u of the row before."""
        p, predicted = len(self.C), x @ self.C.T
        drives = np.hstack([z[:, :p] - predicted, predicted, z[:, p:]])
        return np.pad(drives[:-1], ((1, 0), (0, 0)))

    def affordable_rows(self) -> int:
        """On so many `gram` takes about WORK operations."""
        rows = WORK // (len(self.C) * self.step_size**2)
        return int(np.clip(rows, *GRAM_ROWS))

    def curvature(self, signals: Signals, S: Array) -> tuple[Array, Array, Array]:
        """The scaled Gauss-Newton matrix's eigenvalues and directions, and the slope in each.

        A part of the rows gives the matrix well enough, as long as the slope is that of them all.
        """
        some, whiten = (
            signals.thinned(self.affordable_rows()),
            np.linalg.inv(np.linalg.cholesky(floored(S))),
        )
        gram: Any = sum(self.gram(some.z[piece], whiten) for piece in some.pieces())
        gram, slope = gram[:-1, :-1] * len(signals.z) / len(some.z), gram[-1, :-1]
        if some is not signals:
            slope = sum(self.slope(signals.z[piece], whiten) for piece in signals.pieces())
        sizes = np.sqrt(gram.diagonal().clip(min=1e-13))
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        directions = vectors / sizes[:, None]
        return np.abs(values), directions, slope @ directions

    def moved(self, step: Array) -> "Predictor":
        """After a change in how the error, the prediction and u drive x, and in C and the offset.

        Up to a change of coordinates that reaches every nearby model, and the transfer function's
        coefficients are nearly linear in it.
        """
        (p, n), width = self.C.shape, self.G.shape[1]
        drives, direct = np.split(step, [(p + width) * n])
        error, prediction, u = np.split(drives.reshape(-1, n).T, [p, 2 * p], axis=1)
        direct = direct.reshape(p, n + 1)
        F, G = self.F + (prediction - error) @ self.C, self.G + np.hstack([error, u])
        return Predictor(F, G, self.C + direct[:, :n], self.offset + direct[:, n])


def floored(S: Array) -> Array:
    return S + np.diag(SENSOR_FLOOR**2 * S.diagonal())


def misfit(S: Array) -> float:
    """Minus twice the log likelihood of a row, up to a constant."""
    return float(np.linalg.slogdet(floored(S))[1])


def recursion(F: Array, pushes: Array) -> Array:
    """x(t) = F x(t - 1) + pushes(t), for pushes (count, rows, n), as one banded solve."""
    count, rows, n = pushes.shape
    band = np.zeros((n, 2 * n))
    for j in range(n):
        band[j, n - j : 2 * n - j] = -F[:, j]
    x, _ = dtbtrs(np.tile(band, (rows, 1)).T, pushes.reshape(count, -1).T, uplo="L", diag="U")
    return x.T.reshape(pushes.shape)


def refinements(
    predictor: Predictor, signals: Signals, enough: float = ENOUGH
) -> Iterator[tuple[Predictor, Array]]:
    """The predictor and its errors' covariance, then each Gauss-Newton step up the likelihood."""
    S, rows, damping = predictor.covariance(signals), len(signals.z), 0
    yield predictor, S
    # A predictor that never forgets would fit the log's drift with its first state.
    slowest = max(1 - 10 / rows, float(spectral_radius(predictor.F)))
    while True:
        values, directions, slopes = predictor.curvature(signals, S)
        for damping in range(max(damping - 2, 0), len(DAMPINGS)):  # noqa: B020
            trial = predictor.moved(directions @ (slopes / (values + DAMPINGS[damping])))
            if spectral_radius(trial.F) <= slowest:
                S_trial = trial.covariance(signals)
                if (gain := rows * (misfit(S) - misfit(S_trial))) > 0:
                    break
        else:
            return
        predictor, S = trial, S_trial
        yield predictor, S
        if gain < enough:
            return


def draws(predictor: Predictor, S: Array, signals: Signals, noise: Array) -> list[Predictor]:
    """The fits that other noise would have given, for `noise` (count, parameters) that is normal.

    Each is a damped Gauss-Newton step on a random slope. The damping is the least under which the
    first draws lose about as much likelihood as they would if the errors were linear in the step.
    A draw that still loses far more is one that the log rules out, so its step is shortened.
    """
    values, directions, _ = predictor.curvature(signals, S)

    def loss(draw: Predictor) -> float:
        return len(signals.z) * (misfit(draw.covariance(signals)) - misfit(S))

    for damping in DAMPINGS[1:]:
        steps = noise * np.sqrt(values) / (values + damping)
        found = [predictor.moved(directions @ step) for step in steps]
        stable = np.flatnonzero([spectral_radius(each.F) < 1 for each in found])
        if len(stable) < len(found) / 2:
            continue
        if np.mean([loss(found[i]) for i in stable[:TESTED]]) < 2 * np.mean(steps**2 @ values):
            break

    def allowed(step: Array) -> Iterator[Predictor]:
        for share in SHORTENINGS:
            draw = predictor.moved(directions @ (share * step))
            if spectral_radius(draw.F) < 1 and loss(draw) < MOST_LOSS * (step**2 @ values):
                yield draw

    return [draw for step in steps[stable] for draw in itertools.islice(allowed(step), 1)]
