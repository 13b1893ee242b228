"""A design's model in units of what is tolerable, with its responses on a grid of frequencies."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from torchlqr.control.delays import Delayed
from torchlqr.control.frequency import near_resonances, responder
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model
from torchlqr.linalg import Array, spectral_radius

LOWEST, PER_DECADE = 1e-7, 30  # of the grid, in radians a sample
ROUNDING_GAIN = 1e10  # where integrators raise the plant's gain by more, rounding takes over
USUAL_CROSSOVER = 0.03  # radians a sample, where the weights imply none
# No sensor counts as better than this share of its tolerable error, or of how far its output moves.
# Otherwise a noise-free log would give an observer that amplifies real noise.
NOISE_FLOOR = 0.01
GROWTH = 1.001  # a pole beyond this is unstable, and not an integrator that a fit has missed
TRACE_WEIGHT = 1e-8  # on outputs that have none, so that every unstable mode has a cost


class Scaled:
    """The model with y in units of `errors` and u in units of `efforts`, and its delays apart.

    Responses are (frequencies, outputs, inputs).
    """

    def __init__(self, model: Model, goal: Goal, more_frequencies: Array | None = None) -> None:
        assert goal.W is not None
        W, self.bound = goal.W, goal.max_sensitivity or np.inf
        self.model, self.plant, self.goal = model, Delayed.of(model), goal
        self._others = [Delayed.of(each) for each in model.plausible]
        core, p = self.plant.core, len(model.C)
        self.efforts = 1 / np.sqrt(W.diagonal()[p:])
        self.span = (goal.u_max - goal.u_min) / self.efforts
        self.most_change = goal.u_step / self.efforts
        grid = self._grid()
        if more_frequencies is not None:
            grid = np.union1d(grid, more_frequencies[more_frequencies > LOWEST])
        P = _response(self.plant, grid) * self.efforts
        size = np.abs(P).max((1, 2))
        usable = size <= ROUNDING_GAIN * size[grid >= USUAL_CROSSOVER].max()
        self.grid, P = grid[usable], P[usable]
        self.errors = _tolerable_errors(W.diagonal()[:p], P, self.grid)
        self.P = P / self.errors[:, None]

        units = np.append(self.errors, self.efforts)
        self.W = W * np.outer(units, units)
        unweighted = np.flatnonzero(W.diagonal() <= 0)
        self.W[unweighted, unweighted] = np.where(np.isin(unweighted, goal.track), 1, TRACE_WEIGHT)
        self.core = replace(
            core,
            B=core.B * self.efforts,
            C=core.C / self.errors[:, None],
            L=core.L * self.errors,
            S=core.S / np.outer(self.errors, self.errors),
        )
        self.delayed = replace(self.plant, core=self.core)
        moves = np.abs(self.P).max((0, 2)) if model.scale is None else model.scale[:p] / self.errors
        self.noise_floor = NOISE_FLOOR * np.where(moves > 0, moves, 1).clip(max=1)

    def _grid(self) -> Array:
        """Even on a log scale, with more points for the delay's ripple and for resonances."""
        plants = [self.plant, *self._others]
        delay = max(each.delays.max() for each in plants)
        broad = np.geomspace(LOWEST, np.pi, int(PER_DECADE * np.log10(np.pi / LOWEST)))
        ripple = np.linspace(0, np.pi, 3 * delay + 40)[1:]
        own, *others = (np.linalg.eigvals(each.core.A) for each in plants)
        theirs = near_resonances(np.concatenate([[], *others]), 3, reach=1.0)
        theirs = np.exp(np.unique(np.log(theirs).round(2)))  # one for each per cent
        return np.unique([*broad, *ripple, *near_resonances(own, 17), *theirs[theirs < np.pi]])

    @cached_property
    def model_is_unstable(self) -> bool:
        return bool(spectral_radius(self.core.A) > GROWTH)

    @cached_property
    def widths(self) -> Array:
        """The mean of a spectrum over all frequencies is its product with these."""
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        return np.diff([0, *middles, np.pi]) / np.pi

    @cached_property
    def noise_response(self) -> Array:
        """From white noise of unit variance to y, without control."""
        core = self.core
        root = np.linalg.cholesky(core.S + np.diag(1e-9 * core.S.diagonal() + 1e-200))
        if core.is_state and not core.S.any():  # any state may then be disturbed
            root = np.eye(len(root))
        return root + responder(core.A, core.L @ root, core.C)(self.grid)

    @cached_property
    def measured_noise(self) -> Array:
        """Each sensor's deviation: the level of the model's noise at high frequencies."""
        if self.core.is_state:
            return np.zeros(len(self.errors))
        high = self.grid >= np.pi / 2
        spectrum = (np.abs(self.noise_response[high]) ** 2).sum(2).mean(0)
        return np.sqrt(np.minimum(spectrum, self.core.S.diagonal()))

    @cached_property
    def sensor_noise(self) -> Array:
        return np.maximum(self.measured_noise, self.noise_floor)

    @cached_property
    def plausible(self) -> tuple[Array, Array]:
        """The other models' responses, and how far the phase of each one's det(I - A/z) turns."""
        responses = np.zeros((len(self._others), *self.P.shape), complex)
        turns, ends = np.zeros(len(responses)), np.exp(1j * self.grid[[0, -1], None])
        for i, other in enumerate(self._others):
            responses[i] = _response(other, self.grid) * self.efforts / self.errors[:, None]
            poles = np.linalg.eigvals(other.core.A)
            inside, outside = poles[np.abs(poles) <= 1], poles[np.abs(poles) > 1]
            phases = np.angle(1 - inside / ends).sum(1) + np.angle(1 - ends / outside).sum(1)
            turns[i] = phases[1] - phases[0] - np.pi * len(outside)
        return responses, turns


def _response(plant: Delayed, grid: Array) -> Array:
    late = np.exp(-1j * grid[:, None, None] * plant.delays)
    return responder(plant.core.A, plant.core.B, plant.core.C)(grid) * late


def _tolerable_errors(weights: Array, P: Array, grid: Array) -> Array:
    """By Bryson's rule. An output without a weight gets its response at the LQR's crossover."""
    gains = np.linalg.norm(P, axis=2)
    above = grid[gains**2 @ weights >= 1]
    crossover = min(above[-1], 1.0) if len(above) else USUAL_CROSSOVER
    implied = gains[grid >= crossover].max(0)
    implied = np.where(implied > 0, implied, 1.0)
    return np.where(weights > 0, 1 / np.sqrt(weights.clip(min=1e-300)), implied)
