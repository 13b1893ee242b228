"""Refuses a log from which no model can be had: too short, or with a column that adds nothing."""

from typing import Any

import numpy as np

from torchlqr.errors import InputError
from torchlqr.linalg import Array, svec

LEAST_ROWS = {"states": 5, "outputs": 12}  # for each signal
LEAST_MOVE = 0.5  # of an input's scale: the least travel that counts as a move
FEW_MOVES = 12  # up to so many are single steps, and more are a test signal
LEAST_VARIETY = 1e-5  # the share of a signal's deviation that the others must leave unexplained


def require_variety(
    z: Array, y_names: list[str], u_names: list[str], is_state: bool, fits_weights: bool = False
) -> None:
    """z holds a row [y, u] for each transition."""
    n, d, names = len(y_names), z.shape[1], y_names + u_names
    key = "states" if is_state else "outputs"
    needed = max(LEAST_ROWS[key] * d, d * (d + 5) if fits_weights else 0)
    if len(z) < needed:
        raise InputError(
            f"The log has {len(z)} usable transitions, too few for {n} {key} and {d - n} "
            f"inputs. Record at least {needed}, and better some hundreds."
        )
    for i in np.flatnonzero(_unexplained(z) < LEAST_VARIETY)[:1]:
        if i < n:
            raise InputError(
                f"The log has too little excitation: {key[:-1]} {i + 1} is constant or follows "
                f"from those before it. Leave {names[i]} out of plant.{key}, or record with "
                "more excitation."
            )
        if np.ptp(z[:, i]) == 0:
            raise InputError(
                f"The log has too little excitation: the input {names[i]} is constant. Record a "
                "step of it, with at least one row from before the step."
            )
        raise InputError(
            f"The log has too little excitation: the input {names[i]} follows from the other "
            "columns, as under pure feedback u = -Kx, so its effect cannot be told apart. Record "
            "again with steps or a random signal added to each input, one input at a time."
        )
    if fits_weights and not excites_quadratics(z, n):
        raise InputError(
            "The log has too little excitation to tell the weights from its cost column, as "
            "with inputs that take two values. Give them as plant.Q and plant.R."
        )


def require_distinct(u: Array, d: Array) -> None:
    """Each measured disturbance must vary apart from the inputs and the others."""
    both = np.hstack([u, d])
    shares = _unexplained(both[np.isfinite(both).all(1)])[u.shape[1] :]
    for i in np.flatnonzero(shares < LEAST_VARIETY)[:1]:
        raise InputError(
            f"Column {i + 1} of plant.disturbances is constant, or moves only in step with the "
            "inputs or another disturbance, so their effects cannot be told apart. Leave it out "
            "if it is constant. Otherwise record again with steps added to each input."
        )


def moves_of(u: Array) -> Array:
    """How many equal steps each scaled input amounts to. A ramp's many rows count as few."""
    changes = np.abs(np.diff(u, axis=0))
    steps = (changes**2).sum(0) ** 2 / (changes**4).sum(0)
    return np.minimum(steps, changes.sum(0) / LEAST_MOVE)


def excites_quadratics(z: Array, n: int) -> bool:
    """Whether no input's square follows from the signals themselves. The inputs come after n."""
    z = z[:: max(len(z) // 20_000, 1)]
    z = z - z.mean(0)
    terms = svec(z[:, None] * z[..., None]) if z.shape[1] <= 30 else z[:, n:] ** 2
    return bool(_unexplained(np.hstack([z, terms])).min() > 1e-9)


def _unexplained(columns: Array) -> Array:
    """For each column, the share of its deviation that those before it do not explain."""
    centred = columns - columns.mean(0)
    sizes = np.linalg.norm(centred, axis=0)
    varies = sizes > 1e-12 * np.linalg.norm(columns, axis=0)
    R: Any = np.linalg.qr(centred / np.where(varies, sizes, np.inf), mode="r")
    return np.abs(R.diagonal()) if len(R) == len(sizes) else np.zeros_like(sizes)
