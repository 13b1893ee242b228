"""Compares gains with K0 on the models that a running fit allows, in slices of bounded work.

A model's state is s = [x_t; z_t-1; ...; z_t-lags] for z = [x; u]. A gain acts on its first part.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.special

from torchlqr.control.model import Model
from torchlqr.identification.regression import Regression, triangle
from torchlqr.linalg import Array

T = TypeVar("T")
Sliced = Generator[None, None, T]  # work that yields between its slices, and returns a T

MODELS, MOST_DRAWS = 20, 60
SPREAD = 2.0  # times the fit's standard errors: room for what a linear model misses
# On the models the disturbances range up to this many times those seen, which counts at the limits.
LARGEST_DISTURBANCE = 2.0
# Shares of each regressor's deviation. A position can be an exact sum of earlier speeds, and
# nothing then bounds a coefficient or a gain along that tie.
FIT_RIDGE, GAIN_RIDGE = 1e-4, 1e-2
# Lags are chosen by Akaike's criterion, as if each state had more noise, of this share of its usual
# step. A state that no noise reaches would otherwise ask for lags to explain faint nonlinear terms.
LAG_PENALTY, NOISE_FLOOR = 2.0, 0.2
CHANCE = 3.0  # the fit's errors seldom add more to an input's effect than this times the mean
DOUBLINGS = 24  # a loop that has not decayed after 2^24 steps counts as unstable
SLICE = 250_000  # the cube of the state's size, summed over a slice's doublings: about 0.2 ms


class Comparison(NamedTuple):
    proposal: Array  # as it was compared
    # On each model, the cost over K0's; infinite where it is unstable.
    proposal_ratios: list[float]
    incumbent_ratios: list[float]  # empty if the incumbent is K0
    # For each input, the exploration that would double the incumbent's cost, or NaN.
    doubling_sigma: Array
    noise: Array  # each state's deviation from its prediction
    lags: int  # the earlier samples that help to predict the next state
    K0_holds: bool  # on any model at all


@dataclass(frozen=True)
class Review:
    """All that a comparison depends on, so that one under way can be saved and repeated."""

    R: Array  # of the running fit's regression
    rows: float
    memory: float  # over which it forgets
    K0: Array  # this and the other gains are (m, n + history * (n + m))
    incumbent: Array
    proposal: Array
    W: Array
    u_min: Array
    u_max: Array
    seed: int
    early: bool = False  # too early to compare gains: it only prices the exploration

    def compare(self) -> Sliced[Comparison]:
        m, d = len(self.K0), len(self.W)
        plain = Regression(self.R, len(self.R) - (d - m), self.rows)
        full = with_ridge(plain)
        yield
        proposal = yield from self._without_ties(self.proposal, full)
        yield
        lags = yield from _best_lags(plain, d)
        yield
        fit = full.on(1 + d * (1 + max(lags, 1)))
        yield
        noise = np.sqrt(fit.covariance.diagonal())
        yield
        _ = fit.root  # it is kept for what follows
        yield
        sigma = yield from self._doubling_sigma(fit)
        yield
        if self.early:
            return Comparison(proposal, [], [], sigma, noise, lags, True)
        # Weights w that fade exponentially leave sum(w^2) / sum(w) of the variance of equal ones.
        spread = SPREAD * np.sqrt(max(1 - self.rows / (2 * self.memory), 0.5))
        # The same random numbers each time, so that asking again is no second chance.
        draws = fit.draws(np.random.default_rng(self.seed), MOST_DRAWS, spread)
        yield
        models, baseline = yield from self._where_K0_holds(fit, draws)
        proposal_ratios = yield from self._ratios(proposal, fit, models, baseline)
        incumbent_ratios = []
        if not np.array_equal(self.incumbent, self.K0):
            incumbent_ratios = yield from self._ratios(self.incumbent, fit, models, baseline)
        yield
        holds = bool(baseline.min() < np.inf)
        return Comparison(proposal, proposal_ratios, incumbent_ratios, sigma, noise, lags, holds)

    def _without_ties(self, K: Array, fit: Regression) -> Sliced[Array]:
        """The gain nearest to K0 that acts like K on the samples. A plain gain stays as it is."""
        n, d = len(fit.R) - fit.k, len(self.W)
        if K.shape[1] == n:
            return K
        columns = np.delete(np.arange(1, fit.k), np.s_[n:d])[: K.shape[1]]
        states = fit.R[1 : fit.k, columns]
        change = Regression.of(states, states @ (K - self.K0).T, ridge=GAIN_RIDGE)
        yield
        return self.K0 + change.coefficients

    def _where_K0_holds(self, fit: Regression, draws: Array) -> Sliced[tuple[Array, Array]]:
        """The models and K0's costs. K0 holds the machine, so models that agree come first."""
        gains = yield from self._effective_gains(self.K0[:, : len(fit.covariance)], fit)
        costs, found = np.full(len(draws), np.inf), 0
        for i, model in enumerate(draws):
            costs[i] = yield from self._cost(gains[found], model, fit.covariance)
            if (found := found + int(costs[i] < np.inf)) == MODELS:
                break
        chosen = np.argsort(costs == np.inf, kind="stable")[:MODELS]
        return draws[chosen], costs[chosen]

    def _ratios(
        self, K: Array, fit: Regression, models: Array, baseline: Array
    ) -> Sliced[list[float]]:
        gains, ratios = (yield from self._effective_gains(K, fit)), []
        for gain, model, K0_cost in zip(gains, models, baseline.tolist(), strict=True):
            cost = yield from self._cost(gain, model, fit.covariance)
            ratios.append(cost / K0_cost if cost < np.inf and K0_cost > 0 else np.inf)
        return ratios

    def _effective_gains(self, K: Array, fit: Regression) -> Sliced[Array]:
        """K for each model, less what the limits take away.

        An input passes on the share of its gain that is the share of the time that it spends
        between its limits (statistical linearisation).
        """
        m, moments = len(K), (yield from _moments(fit.coefficients, fit.covariance, K))
        if moments is None:
            return np.array([K] * MODELS)
        mean, variance = moments[0][-m:], moments[1].diagonal()[-m:]
        sizes = np.linspace(1, LARGEST_DISTURBANCE, MODELS)[:, None]
        deviation = sizes * np.sqrt(variance.clip(min=1e-200))
        low, high = ((limit - mean) / deviation for limit in (self.u_min, self.u_max))
        return (scipy.special.ndtr(high) - scipy.special.ndtr(low))[..., None] * K

    def _cost(self, K: Array, model: Array, noise: Array) -> Sliced[float]:
        if (moments := (yield from _moments(model, noise, K))) is None:
            return np.inf
        mean, covariance = moments
        return float(mean @ self.W @ mean + np.vdot(self.W, covariance))

    def _doubling_sigma(self, fit: Regression) -> Sliced[Array]:
        """White noise of variance 1 at input i adds W_ii + b'Pb to the cost J, for its column b.

        The fit's own errors add J times the variances of that input's coefficients to b'Pb. An
        input that has hardly moved would so seem far too costly to move.
        """
        n, d = len(fit.covariance), len(self.W)
        F, M = _closed_loop(fit.coefficients, self.incumbent)
        P = yield from _lyapunov(F.T, M.T @ self.W @ M)
        if P is None:
            return np.full(d - n, np.nan)
        B = _transition(fit.coefficients, d)[:, n:d]
        J = np.vdot(P[:n, :n], fit.covariance)
        variances = (fit.root[1:] ** 2).sum(1).reshape(-1, d).sum(0)[n:]
        effects = (B * (P[: len(B), : len(B)] @ B)).sum(0) - CHANCE * J * variances
        return np.sqrt(abs(J) / (self.W.diagonal()[n:] + effects.clip(min=0)))


def with_ridge(fit: Regression) -> Regression:
    """Below its first row, R is the factor of the centred rows: so an offset changes nothing."""
    return fit.with_ridge(FIT_RIDGE * np.linalg.norm(fit.R[1:, : fit.k], axis=0))


def _best_lags(fit: Regression, d: int) -> Sliced[int]:
    n = len(fit.R) - fit.k
    steps = np.linalg.norm(fit.R[:, fit.k :] - fit.R[:, 1 : 1 + n], axis=0)  # of x_next - x
    more_noise = np.hstack([np.zeros((n, fit.k)), np.diag(NOISE_FLOOR * steps)])
    noisier = replace(fit, R=triangle([fit.R, more_noise]))
    yield
    return noisier.best_size(range(1 + d, fit.k + 1, d), LAG_PENALTY) // d - 1


def model_of(fit: Regression, m: int) -> Model:
    """The fit about the origin, whose state begins with the prediction of x."""
    n = len(fit.covariance)
    transition = _transition(fit.coefficients, n + m)
    A, B = np.delete(transition, np.s_[n : n + m], 1), transition[:, n : n + m]
    return Model(A, B, np.eye(n, len(A)), A[:, :n], fit.covariance, np.zeros(n), np.zeros(m))


def _transition(coefficients: Array, d: int) -> Array:
    """From [z_t; ...; z_t-lags] to the next state."""
    size = coefficients.shape[1] - 1
    return np.vstack([coefficients[:, 1:], np.eye(size - d, size)])


def _closed_loop(coefficients: Array, K: Array) -> tuple[Array, Array]:
    """F and M with s' = Fs and z = Ms, apart from the constant and the noise."""
    n, m = len(coefficients), len(K)
    if (missing := 1 + m + K.shape[1] - coefficients.shape[1]) > 0:  # K looks further back
        coefficients = np.hstack([coefficients, np.zeros((n, missing))])
    identity = np.eye(coefficients.shape[1] - 1 - m)
    regressors = np.vstack([identity[:n], -K @ identity[: K.shape[1]], identity[n:]])
    return _transition(coefficients, n + m) @ regressors, regressors[: n + m]


def _moments(coefficients: Array, noise: Array, K: Array) -> Sliced[tuple[Array, Array] | None]:
    """The stationary mean and covariance of z under u = -Ks, or None if the loop is unstable."""
    n, (F, M) = len(noise), _closed_loop(coefficients, K)
    load, source = np.zeros(len(F)), np.zeros_like(F)
    load[:n], source[:n, :n] = coefficients[:, 0], noise
    X = yield from _lyapunov(F, source)
    if X is None:
        return None
    return M @ np.linalg.solve(np.eye(len(F)) - F, load), M @ X @ M.T


def _lyapunov(F: Array, X: Array) -> Sliced[Array | None]:
    """The sum of F^k X F'^k, by doubling as in `linalg.lyapunov`, but with pauses."""
    pause_every = max(SLICE // len(F) ** 3, 1)
    for count in range(DOUBLINGS):
        if count % pause_every == 0:
            yield
        size = np.vdot(F, F)
        if size < 1e-12:
            return X
        if not size < 1e60:
            break
        X, F = X + F @ X @ F.T, F @ F
    return None
