"""The controller for a model and a goal: the textbook optimum, or the best within its bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlqr.control.candidates import Candidates
from torchlqr.control.controller import Controller
from torchlqr.control.delays import Delayed
from torchlqr.control.equilibrium import steady_target
from torchlqr.control.goal import Goal, numbered
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.control.riccati import riccati
from torchlqr.control.scaled import Scaled
from torchlqr.control.search import Choice, Tuner
from torchlqr.errors import InputError
from torchlqr.linalg import Array, spectral_radius

LEAST_STEADY_GAIN = 0.01  # of a tracked column, as a share of its gain at any frequency
SEARCHES = 3  # at most: one more each time that the grid of frequencies has missed the peak
BINDING = 0.97  # a figure above this share of its bound is what holds the design back
ERROR_SHARE = 0.2  # of an output's deviation in the data, which is tolerable unless the user says
INTEGRATOR = 1e-6  # how far beyond the unit circle rounding can put one


class Design(NamedTuple):
    controller: Controller  # without feedback, after a failure
    remarks: Sequence[str] = ()  # what it gave up, and what its user should know
    failure: str | None = None
    warnings: Sequence[str] = ()  # those of the remarks that tell of a risk


def design_for(model: Model, goal: Goal) -> Design:
    """The controller for a goal that has its weights and its operating point."""
    assumed = []
    if _sized_by_data(model, goal):
        sizes = _weights(model, goal).diagonal() ** -0.5
        errors, efforts = (
            ",".join(f"{x:.3g}" for x in each) for each in np.split(sizes, [len(model.y0)])
        )
        assumed.append(
            f"To follow the reference, the design took plant.max_error=[{errors}] and "
            f"plant.max_effort=[{efforts}] from the sizes of the signals. Give your own."
        )
    goal = replace(goal, W=_weights(model, goal))
    with np.errstate(all="ignore"):  # extreme candidates overflow, and lose
        found = _textbook(model, goal) if goal.wants_optimum else _robust(model, goal)
    if found is None:
        failure = (
            "No controller stabilises the model: a mode that does not decay is out of the inputs' "
            "reach, or has no weight in Q. Check Q, or record with a larger test signal."
        )
        idle = Controller.of_gain(np.zeros((len(model.u0), len(model.y0))), goal)
        return Design(_with_feedforward(idle, model, goal, acts=False), (), failure)
    warnings = [*found.warnings, *_on_own_poles(found.controller)]
    controller = _without_idle_states(_with_feedforward(found.controller, model, goal))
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
    if isinstance(model, Loop):
        model = model.model
    with np.errstate(all="ignore"):
        _require_trackable(Candidates(Scaled(model, goal, _weights(model, goal), np.zeros(0))))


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
    """The goal's, or else Bryson's from the sizes of the signals in the data.

    The identity that stands in for missing weights would make the noise that may reach an input
    depend on its unit.
    """
    p, m = len(model.y0), len(model.u0)
    if goal.W is not None and not _sized_by_data(model, goal):
        return goal.W
    if model.scale is None:
        return np.eye(p + m)
    return np.diag((model.scale[: p + m] * np.repeat([ERROR_SHARE, 1], [p, m])) ** -2.0)


def _sized_by_data(model: Model, goal: Goal) -> bool:
    if not (goal.unweighted and goal.track) or goal.W is None or model.scale is None:
        return False
    return np.array_equal(goal.W, np.eye(len(goal.W)))


def _textbook(model: Model, goal: Goal) -> Design | None:
    optimum = lqg(model, goal)
    if optimum is None:
        return None
    return Design(Controller.of_gain(optimum.D, goal) if model.is_state else optimum)


def _robust(model: Model, goal: Goal) -> Design | None:
    assert goal.W is not None
    frequencies = np.zeros(0)
    for _ in range(SEARCHES):
        tuner = Tuner(Candidates(Scaled(model, goal, goal.W, frequencies)))
        if goal.track:
            _require_trackable(tuner.candidates)
        optimum = None if goal.track else tuner.textbook()
        plain = _textbook(model, goal) if optimum and not optimum.penalty else None
        if plain and Loop(model, plain.controller.linear()).peak <= tuner.bound:
            return plain
        best = tuner.search()
        if best is None:
            return None
        controller = tuner.candidates.controller(*best.matrices)
        loop = Loop(model, controller.linear())
        if not loop.stable:
            return None
        if loop.peak <= max(tuner.bound, 1.01 * best.peak * (best.peak > tuner.bound)):
            break
        grid = loop.frequencies()
        frequencies = np.append(frequencies, grid[loop.sensitivity(grid) > 0.98 * best.peak])
    warnings = [*_on_bounds(best._replace(peak=loop.peak), tuner)]
    limit = _limit(best, tuner)
    if optimum and best.error > 1.005 * optimum.error > 0:
        limit = (
            f"The controller costs {best.error / optimum.error - 1:.0%} more than the textbook "
            f"optimum, whose sensitivity peak is {optimum.peak:.3g}. {limit or ''}"
        ).strip()
    return Design(controller, [limit] if limit else [], warnings=warnings)


def _on_bounds(best: Choice, tuner: Tuner) -> Iterator[str]:
    """Each bound that no candidate could keep."""
    if best.peak > tuner.bound:
        why = ", as is usual for an unstable plant" * tuner.scaled.model_is_unstable
        yield (
            f"No controller was found that keeps plant.max_sensitivity={tuner.bound:g}{why}. This "
            f"one has about the lowest peak found, {best.peak:.3g}. Less delay, faster sampling or "
            "another sensor would lower it."
        )
    if best.noise > 1 and tuner.scaled.goal.track:
        yield (
            f"Sensor noise moves the input {best.noise:.2g} times as much as was aimed for, which "
            "is a tenth of its tolerable effort. No quieter controller held the plant as safely."
        )
    if best.failures:
        yield (
            "The input's limits or plant.u_rate are tight for this plant, so a large step or load "
            "can start an oscillation that does not die out. Change the set point gradually."
        )


def _limit(best: Choice, tuner: Tuner) -> str | None:
    """What holds the design back, and the key that moves it."""
    goal = tuner.scaled.goal
    what = "How fast a load is taken up" if goal.track else "The controller's gain"
    if best.peak > tuner.bound:
        return None
    if best.peak > BINDING * tuner.bound:
        return f"{what} is limited by plant.max_sensitivity={tuner.bound:g}."
    if best.others.max(initial=0) > BINDING * tuner.others_bound:
        return (
            f"{what} is limited by the other models that the log allows. A longer log or a larger "
            "test signal would allow a bolder controller."
        )
    if best.noise > BINDING:
        assumed = (tuner.scaled.measured_noise < tuner.scaled.noise_floor).all()
        noise = "the least noise that any sensor is taken to have" if assumed else "sensor noise"
        return f"{what} is limited by {noise}. A larger plant.max_effort lets more through."
    return f"{what} is limited by plant.u_rate." if np.isfinite(goal.u_step).any() else None


def _on_own_poles(c: Controller) -> Iterator[str]:
    radius = spectral_radius(c.linear()[0]) if len(c.A) else 0.0
    if radius > 1 + INTEGRATOR:
        yield (
            f"The controller is unstable by itself, with a pole of modulus {radius:.5g}. If a "
            "sensor sticks or the loop is opened, it drives the input to its limits."
        )


def _with_feedforward(c: Controller, model: Model, goal: Goal, acts: bool = True) -> Controller:
    """The controller that also measures the model's disturbances, after the outputs.

    Each has a state that holds its last value, which stands in for a lost sample. The controller
    steers to the equilibrium for that value, as if it would stay.
    """
    if model.E is None or not model.E.size:
        return c
    assert goal.W is not None
    assert model.d0 is not None
    plant, (n, k), (m, p) = Delayed.of(model), model.E.shape, c.D.shape
    x, u = steady_target(plant.core, goal.W, c.track, model.E[plant.places], np.zeros((p, k)))
    gain = c.K[:, :n] if len(c.A) else c.D  # a plain gain acts on the state itself
    feed = (u + gain @ plant.at_rest(x, u))[:, :k] if acts else np.zeros((m, k))
    pushes = np.pad(model.E, ((0, len(c.A) - n), (0, 0))) if len(c.A) else np.zeros((0, k))
    return replace(
        c,
        A=np.block([[c.A, pushes], [np.zeros((k, len(c.A))), np.eye(k)]]),
        B=np.pad(c.B, ((0, k), (0, 0))),
        C=scipy.linalg.block_diag(c.C, np.eye(k)),
        L=np.block([[c.L, pushes], [np.zeros((k, p)), np.eye(k)]]),
        K=np.hstack([c.K, -feed]),
        D=np.hstack([c.D, -feed]),
        y0=np.append(c.y0, model.d0),
        periods=np.append(c.periods, np.zeros(k)),
        y_names=[*c.y_names, *(model.d_names or numbered("d", k))],
    )


def _without_idle_states(c: Controller) -> Controller:
    """A state that nothing drives stays at zero, as do those of a noise model that is not used."""
    driven = c.B.any(1) | c.L.any(1)
    newly = driven
    while (newly := c.A[:, newly].any(1) & ~driven).any():
        driven = driven | newly
    A = c.A[np.ix_(driven, driven)]
    return replace(c, A=A, B=c.B[driven], C=c.C[:, driven], L=c.L[driven], K=c.K[:, driven])
