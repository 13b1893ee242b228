"""The loop with its limits on the input and on its rate, under noise and after ordinary steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchlqr.checks.evidence import Measure
from torchlqr.checks.verdict import percent
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.linalg import Array, psd_root

NOISY_RUNS = 32
TIME_CONSTANTS = 12  # of the loop's slowest pole, in a run
LEAST_STEPS, MOST_STEPS = 600, 12_000  # of a run
OUT_OF_REACH = 6.0  # deviations: normal noise goes so far once in 500 million steps
RUNAWAY = 30.0  # times the linear loop's deviation
UNSETTLED = 0.1  # the swing that the limits add late in a run, over the linear loop's largest
STEP_SIZES = np.array([1, -1, 0.3, -0.3, 0.1, -0.1])  # shares of the largest ordinary step
HEADROOM = 0.5  # the share of the way to a limit that holding an ordinary step may take
GROWTH = 1.001  # a pole beyond this is unstable, and not an integrator that a fit has missed


class Runs(NamedTuple):
    """Each array is (p + m, runs), for [y; u] less the operating point."""

    peak: Array  # the largest size
    swing: Array  # the range in the last quarter
    last: Array
    limited: Array  # (m,): the share of the steps in which a limit acted


def on_limits(loop: Loop, c: Controller, goal: Goal) -> list[Measure]:
    """For a loop that is stable without them."""
    if np.isinf([c.u_min, c.u_max, c.u_step]).all():
        return []
    measures = _under_noise(loop, c)
    if all(each.level == "trusted" for each in measures) and c.track:
        measures += _after_steps(loop, c, goal)
    return measures


def _room(c: Controller) -> Array:
    return np.minimum(c.u_max - c.u0, c.u0 - c.u_min)


def _under_noise(loop: Loop, c: Controller) -> list[Measure]:
    deviations = np.sqrt(np.abs(loop.covariance.diagonal()))
    y, u = np.split(deviations, [loop.p])
    # The change from one sample to the next has at most twice the deviation.
    if (OUT_OF_REACH * u <= np.minimum(_room(c), c.u_step / 2)).all():
        return []
    runs = _simulate(loop, c, noise=psd_root(loop.model.S))
    bound = RUNAWAY * y[:, None]
    away = ~(np.abs(runs.last[: loop.p]) <= bound).all(0)
    if away.any() and _unstable(loop):
        reason = (
            f"With its input's limits, the plant runs away under its own noise, in {away.sum()} of "
            f"{NOISY_RUNS} simulated runs. Widen {_keys(c)}, or lower the disturbances."
        )
        return [Measure("runaways", away.sum(), reason)]
    i = runs.limited.argmax()
    reason = (
        f"Under the plant's noise, {c.u_names[i]} is at a limit in {percent(runs.limited[i])} of "
        f"the steps, so the linear design and its margins do not hold. Widen {_keys(c)}, or ask "
        "for less effort with plant.max_effort or plant.R."
    )
    return [Measure("saturation", runs.limited[i], reason)]


def _after_steps(loop: Loop, c: Controller, goal: Goal) -> list[Measure]:
    """Steps of each reference and of a load at each input, as large as the limits can hold."""
    p, k = loop.p, len(c.track)
    usual = _usual_sizes(loop, goal)
    steps = np.diag(np.append(usual[c.track], usual[p:]))
    linear = _simulate(loop, c, steps, limits=False)
    # An unstable plant falls from any step that saturates for long, under any controller.
    needed = linear.peak[p:] if _unstable(loop) else np.abs(linear.last[p:])
    excess = (needed / (HEADROOM * _room(c)[:, None]).clip(min=1e-300)).max(0)
    shares = np.kron(np.diag(1 / excess.clip(min=1)), STEP_SIZES)
    runs = _simulate(loop, c, steps @ shares)
    allowed = (linear.swing + UNSETTLED * linear.peak) @ np.abs(shares)
    # An output that drifts towards its reference is slow, but an input that swings is a cycle.
    cycles = ~(runs.swing <= allowed + 1e-9 * usual[:, None])[p:].all(0)
    cycles |= ~np.isfinite(runs.last).all(0)
    if not cycles.any():
        return []
    run = np.flatnonzero(cycles)[np.abs(shares).sum(0)[cycles].argmin()]
    which = run // len(STEP_SIZES)
    name = f"set point of {c.y_names[c.track[which]]}" if which < k else "load at "
    name += "" if which < k else c.u_names[which - k]
    reason = (
        f"With its input's limits, the loop keeps oscillating after a step of "
        f"{abs((steps @ shares)[which, run]):.3g} in the {name}. Widen {_keys(c)}, or ask for a "
        "gentler loop with a lower plant.max_sensitivity or plant.max_effort."
    )
    return [Measure("limit_cycles", cycles.sum(), reason)]


def _usual_sizes(loop: Loop, goal: Goal) -> Array:
    """Of [y; u]: as in the data, or else as much as is tolerable."""
    if loop.model.scale is not None:
        return loop.model.scale[: len(loop.H)]
    weights = np.ones(len(loop.H)) if goal.W is None else goal.W.diagonal()
    return 1 / np.sqrt(np.where(weights > 0, weights, 1.0))


def _unstable(loop: Loop) -> bool:
    return bool(np.abs(np.linalg.eigvals(loop.model.A)).max(initial=0) > GROWTH)


def _keys(c: Controller) -> str:
    if np.isinf(c.u_step).all():
        return "plant.u_min and plant.u_max"
    return "plant.u_rate" if np.isinf(_room(c)).all() else "plant.u_rate or the limits"


def _simulate(
    loop: Loop,
    c: Controller,
    steps: Array | None = None,
    noise: Array | None = None,
    limits: bool = True,
) -> Runs:
    """Runs side by side: one for each column [references; loads] of `steps`, or noisy ones.

    This is the linear loop, with what the limits cut off the command as one more input. The plant
    and the observer both feel that.
    """
    p, n, k = loop.p, len(loop.model.A), len(c.track)
    steps = np.zeros((k + len(c.u0), NOISY_RUNS)) if steps is None else steps
    count, B = steps.shape[1], np.vstack([loop.model.B, c.B])
    feed = c.F @ steps[:k]
    drive = B @ feed
    drive[:n] += loop.model.B @ steps[k:]
    low, high, rate = (each[:, None] for each in (c.u_min - c.u0, c.u_max - c.u0, c.u_step))
    length = int(np.clip(TIME_CONSTANTS / (1 - abs(loop.poles[0])), LEAST_STEPS, MOST_STEPS))

    v, u, limited = np.zeros_like(drive), np.zeros_like(feed), np.zeros_like(feed)
    z = np.empty((length, len(loop.H), count))
    for t, e in enumerate(_noises(noise, length, count)):
        with np.errstate(all="ignore"):
            z[t], v = loop.H @ v, loop.F @ v + drive
            if e is not None:
                z[t], v = z[t] + loop.J @ e, v + loop.G @ e
            command = z[t, p:] + feed
            u = command.clip(u - rate, u + rate).clip(low, high) if limits else command
            z[t, p:], v = u, v + B @ (u - command)
            limited += u != command
    with np.errstate(all="ignore"):
        swing = np.ptp(z[3 * length // 4 :], axis=0)
    return Runs(np.abs(z).max(0), swing, z[-1], limited.mean(1) / length)


def _noises(root: Array | None, length: int, count: int) -> Iterator[Array | None]:
    random = np.random.default_rng(0)
    for _ in range(length):
        yield None if root is None else root @ random.standard_normal((len(root), count))
