"""The controller for a model and a goal: the textbook optimum, or the best within its bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.controller import Controller
from torchlqr.control.delays import Delayed
from torchlqr.control.feedforward import with_feedforward
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.control.riccati import riccati
from torchlqr.control.robust.candidates import Candidates
from torchlqr.control.robust.remarks import broken_bounds, given_up
from torchlqr.control.robust.scaled import Scaled
from torchlqr.control.robust.search import Tuner
from torchlqr.errors import InputError
from torchlqr.linalg import Array, spectral_radius

LEAST_STEADY_GAIN = 0.01  # of a tracked column, as a share of its gain at any frequency
SEARCHES = 3  # at most: one more each time that the grid of frequencies has missed the peak
SAME_PEAK = 1.02  # the ratio up to which the grid has not missed it
ERROR_SHARE = 0.2  # of an output's deviation in the data, which is tolerable unless the user says
INTEGRATOR = 1e-6  # how far beyond the unit circle rounding can put one


class Design(NamedTuple):
    controller: Controller  # without feedback, after a failure
    remarks: Sequence[str] = ()  # what it gave up, and what its user should know
    failure: str | None = None
    warnings: Sequence[str] = ()  # those of the remarks that tell of a risk


def design_for(model: Model, goal: Goal) -> Design:
    """The controller for a goal that has its weights and its operating point."""
    assumed = [_on_sizes(model)] if _sized_by_data(model, goal) else []
    goal = replace(goal, W=_weights(model, goal))
    with np.errstate(all="ignore"):  # extreme candidates overflow, and lose
        found = _textbook(model, goal) if goal.wants_optimum else _robust(model, goal)
    if found is None:
        failure = (
            "No controller stabilises the model: a mode that does not decay is out of the inputs' "
            "reach, or has no weight in Q. Check Q, or record with a larger test signal."
        )
        idle = Controller.of_gain(np.zeros((len(model.u0), len(model.y0))), goal)
        return Design(with_feedforward(idle, model, goal, acts=False), (), failure)
    warnings = [*found.warnings, *_on_own_poles(found.controller)]
    controller = _without_idle_states(with_feedforward(found.controller, model, goal))
    return Design(controller, [*warnings, *found.remarks, *assumed], warnings=warnings)


def lqg(model: Model, goal: Goal) -> Controller | None:
    """The optimal controller that uses the current measurement, or None if none stabilises.

    The innovation e is known once y is measured, so it is fed back like a state.
    """
    assert goal.W is not None
    p = len(model.C)
    N, R = goal.W[:p, p:], goal.W[p:, p:]
    plant = Delayed.of(model)
    if N.any() or (np.triu(R, 1).any() and np.ptp(plant.delays)):
        plant = Delayed.none(model)  # the cost ties together signals that act at different times
    core, units = plant.core, 1 / np.sqrt(R.diagonal())
    seen = scipy.linalg.block_diag(core.C, np.diag(units))
    optimum = riccati(core.A, core.B * units, seen.T @ goal.W @ seen)
    if optimum is None:
        return None
    P = optimum[1]
    M = plant.gains(core.C.T @ goal.W[:p, :p] @ core.C, R[None], P[None])[0]
    cross = np.linalg.solve(R + core.B.T @ P @ core.B, N.T)
    plain = Controller.of_gain(M @ model.L + cross, goal)
    return replace(
        plain, A=model.A, B=model.B, C=model.C, L=model.L, K=M @ model.A + cross @ model.C
    )


def require_trackable(model: Model, goal: Goal) -> None:
    """Refuse tracked columns that constant inputs cannot set. Feedback does not change which."""
    with np.errstate(all="ignore"):
        weighted = replace(goal, W=_weights(model, goal))
        _require_trackable(Candidates(Scaled(model, weighted)))


def _require_trackable(candidates: Candidates) -> None:
    scaled, goal = candidates.scaled, candidates.scaled.goal
    # Under a gain, integrators and sharp resonances no longer dwarf the rest of the response.
    softness = min(0.0, 2 * np.log10(np.abs(scaled.P).max() / 10 + 1e-100))
    feedback = candidates.gains(np.array([softness]))
    if not len(feedback.K):
        return
    gains = scaled.P[:, goal.track] @ feedback.inverse[0]
    for axes in (0, 1), (0, 2):  # the units of the inputs, then those of the columns
        gains = gains / np.abs(gains).max(axes, keepdims=True).clip(min=1e-300)
    if np.linalg.svd(gains[0], compute_uv=False)[-1] < LEAST_STEADY_GAIN:
        names = " and ".join(goal.y_names[i] for i in goal.track)
        what = "them apart" if len(goal.track) > 1 else "it at another value"
        raise InputError(
            f"plant.track cannot follow {names}: no constant input holds {what}, as with the speed "
            "of an axis whose position is held. Track other columns, or fewer."
        )


def _weights(model: Model, goal: Goal) -> Array:
    """The goal's, or else Bryson's from the sizes of the signals in the data."""
    if goal.W is not None and not _sized_by_data(model, goal):
        return goal.W
    return np.diag(np.concatenate(_sizes(model)) ** -2.0)


def _sizes(model: Model) -> tuple[Array, Array]:
    """Tolerable errors and efforts."""
    p, m = len(model.y0), len(model.u0)
    if model.scale is None:
        return np.ones(p), np.ones(m)
    return ERROR_SHARE * model.scale[:p], model.scale[p : p + m]


def _on_sizes(model: Model) -> str:
    errors, efforts = (",".join(f"{size:.3g}" for size in each) for each in _sizes(model))
    return (
        f"To follow the reference, the design took plant.max_error=[{errors}] and "
        f"plant.max_effort=[{efforts}] from the sizes of the signals. Give your own."
    )


def _sized_by_data(model: Model, goal: Goal) -> bool:
    """With the identity for missing weights, the bound on the noise would depend on the units."""
    if not (goal.unweighted and goal.track) or goal.W is None or model.scale is None:
        return False
    return np.array_equal(goal.W, np.eye(len(goal.W)))


def _textbook(model: Model, goal: Goal) -> Design | None:
    optimum = lqg(model, goal)
    if optimum is None:
        return None
    return Design(Controller.of_gain(optimum.D, goal) if model.is_state else optimum)


def _robust(model: Model, goal: Goal) -> Design | None:
    frequencies = np.zeros(0)
    for _ in range(SEARCHES):
        scaled = Scaled(model, goal, frequencies)
        tuner = Tuner(Candidates(scaled))
        if goal.track:
            _require_trackable(tuner.candidates)
        optimum = None if goal.track else tuner.textbook()
        plain = _textbook(model, goal) if optimum and optimum.keeps_bounds else None
        if plain and Loop(model, plain.controller.linear()).peak <= scaled.bound:
            return plain
        best = tuner.search()
        if best is None:
            return None
        # The search has only seen a grid of frequencies. The loop itself has the last word.
        controller = tuner.candidates.controller(*best.matrices)
        loop = Loop(model, controller.linear())
        if not loop.stable:
            return None
        exact = best._replace(peak=loop.peak)
        if exact.peak <= (scaled.bound if best.peak <= scaled.bound else SAME_PEAK * best.peak):
            break
        grid = loop.frequencies()
        frequencies = np.append(frequencies, grid[SAME_PEAK * loop.sensitivity(grid) > best.peak])
    remarks, warnings = [*given_up(exact, optimum, scaled)], [*broken_bounds(exact, scaled)]
    return Design(controller, remarks, warnings=warnings)


def _on_own_poles(c: Controller) -> Iterator[str]:
    radius = spectral_radius(c.linear()[0]) if len(c.A) else 0.0
    if radius > 1 + INTEGRATOR:
        yield (
            f"The controller is unstable by itself, with a pole of modulus {radius:.5g}. If a "
            "sensor sticks or the loop is opened, it drives the input to its limits."
        )


def _without_idle_states(c: Controller) -> Controller:
    """A state that nothing drives stays at zero, as do those of a noise model that is not used."""
    driven = c.B.any(1) | c.L.any(1)
    newly = driven
    while (newly := c.A[:, newly].any(1) & ~driven).any():
        driven = driven | newly
    A = c.A[np.ix_(driven, driven)]
    return replace(c, A=A, B=c.B[driven], C=c.C[:, driven], L=c.L[driven], K=c.K[:, driven])
