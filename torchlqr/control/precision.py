"""Whether a controller can run in 32-bit floats: both precisions in closed loop on its model."""

from typing import Any, NamedTuple

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.control.loop import Loop
from torchlqr.control.model import Model
from torchlqr.linalg import Array, psd_root

# The set points that are tried, as distances from y0 in deviations of the data. Floats must
# suffice up to the third: the data lie within about three deviations.
DISTANCES = np.array([0, 1, *np.outer(10.0 ** np.arange(5), [3, 10]).ravel()])
NEEDED = 3
NOISE_FLOOR = 1e-5  # of the data's deviation, for data without noise: the step of a 16-bit sensor
SAMPLES = 1000, 10_000  # the fewest and the most; between them, three of the slowest time constants


class Precision(NamedTuple):
    suffices: bool
    text: str
    reach: Array | float = 0.0  # the furthest set point, less y0, at which they did


def float_precision(c: Controller, model: Model | None) -> Precision:
    """Floats suffice where they move no output by more than its noise."""
    if model is None or not (radius := abs(Loop(model, c.linear()).poles[0])) < 1:
        return Precision(
            False,
            "Floats were not compared with doubles, as the run has no model on which the loop is "
            "stable. A float resolves 1e-7 of a value: check that this is fine enough near y0.",
        )
    p, noise = len(model.C), np.sqrt(model.S.diagonal())
    scale = noise if model.scale is None else model.scale[:p]
    yardstick = "the noise"
    if (noise < NOISE_FLOOR * scale).any():
        yardstick = f"the noise or {NOISE_FLOOR:g} of the data's deviation"
    tolerance = np.maximum(noise, NOISE_FLOOR * scale)
    references = np.outer(scale[c.track], DISTANCES if c.track else [0])
    samples = int(np.clip(3 / (1 - radius), *SAMPLES))
    floats, doubles = (_outputs(c, model, references, samples, t) for t in (np.float32, np.float64))
    errors = np.nan_to_num(np.abs(floats - doubles).max(0), nan=np.inf)  # (p, set points)
    passed = int(np.cumprod((errors <= tolerance[:, None]).all(0)).sum())

    def away(column: int) -> str:
        pairs = zip(references[:, column], c.track, strict=True)
        return " and ".join(f"{distance:.2g} in {c.y_names[i]}" for distance, i in pairs)

    if passed >= min(NEEDED, references.shape[1]):
        text = f"In closed loop on the model, floats differ from doubles by less than {yardstick}"
        if c.track:
            text += f", for set points that differ from y0 by up to {away(passed - 1)}"
        return Precision(True, f"{text}.", references[:, passed - 1])
    i = int(np.argmax(errors[:, passed] / tolerance))
    where = f"at a set point that differs from y0 by {away(passed)}" if passed else "at y0"
    return Precision(
        False,
        f"Floats do not suffice: in closed loop on the model, {where}, they move {c.y_names[i]} by "
        f"{errors[i, passed]:.2g}, where its noise is {noise[i]:.2g}. Use doubles, or log the "
        "signals as deviations from a value near y0, or choose a longer plant.control_dt.",
    )


def _outputs(c: Controller, model: Model, references: Array, samples: int, real: Any) -> Array:
    """y - y0 as (samples, p, set points), from rest and without limits, in the C's arithmetic."""
    (p, n), loop = model.C.shape, Loop(model, c.linear()).F
    push = np.vstack([model.B, c.B]) @ c.F @ references
    rest = np.linalg.solve(np.eye(len(loop)) - loop, push)
    x, s = rest[:n], rest[n:].astype(real)
    change = (c.A - np.eye(len(c.A))).astype(real)
    B, C, L, K, D, F = (getattr(c, key).astype(real) for key in "BCLKDF")
    y0, u0 = c.y0[:, None].astype(real), c.u0[:, None].astype(real)
    r = (c.y0[c.track, None] + references).astype(real) - y0[c.track]
    noise = psd_root(model.S) @ np.random.default_rng(0).standard_normal((samples, p, 1))
    y, outputs = y0.repeat(r.shape[1], 1), np.zeros((samples, p, r.shape[1]))
    with np.errstate(all="ignore"):
        for t in range(samples):
            outputs[t] = model.C @ x
            y[:p] = c.y0[:p, None] + outputs[t] + noise[t]
            e = y - y0 - C @ s
            u = u0 + (F @ r - K @ s - D @ e)
            s = s + (change @ s + B @ (u - u0) + L @ e)
            x = model.A @ x + model.B @ (u - c.u0[:, None]) + model.L @ noise[t]
    return outputs
