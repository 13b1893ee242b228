"""The parts of the control law that `Controller` and its C share."""

from typing import TYPE_CHECKING

import numpy as np

from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.control.controller import Controller

LAW = (
    "e = y - y0 - C s, wrapped by its period; u = u0 - K s - D e + F (reference - y0[track]), "
    "within u_step of the last u, then within its limits; then s = A s + B (u - u0) + L e"
)
LARGEST = 1e30  # counts as infinite: a 32-bit float ends at 3e38, and gains need room below that
MOST_TURNS = 1e9  # C counts an angle's turns in a long, which may end at 2.1e9


def finite_or(values: Array, otherwise: Array | float) -> Array:
    return np.where(np.abs(values) < LARGEST, values, otherwise)


def whole_turns(angles: Array, periods: Array) -> Array:
    """The multiple of each period that is nearest to its angle, and 0 where there is no period."""
    turns = np.divide(angles, periods, out=np.zeros(len(angles)), where=periods > 0)
    return np.where(np.abs(turns) < MOST_TURNS, periods * np.floor(turns + 0.5), angles)


def rest_gains(c: "Controller") -> tuple[Array, Array]:
    """The matrices that give the observer's equilibrium from y - y0 and from u - u0.

    With s' = s, the observer's equation is (I - A + LC) s = L(y - y0) + B(u - u0).
    """
    left, right = np.eye(len(c.A)) - c.A + c.L @ c.C, np.hstack([c.L, c.B])
    try:
        gains = np.linalg.solve(left, right)
    except np.linalg.LinAlgError:  # a state that integrates and is not observed starts at zero
        gains = np.linalg.lstsq(left, right)[0]
    return gains[:, : len(c.y0)], gains[:, len(c.y0) :]


def averages_innovation(c: "Controller") -> bool:
    """Whether the state ends with a running average of e, as release 0.1 designed for `track`.

    A load then shows as a constant e, so a lost sample must count as that average, not as zero.
    """
    p, n = c.C.shape
    if not c.track or n < p or c.C[:, -p:].any() or c.B[-p:].any():
        return False
    rate = c.L[-1, -1]
    decays = np.allclose(c.A[-p:], (1 - rate) * np.eye(p, n, n - p), rtol=1e-12, atol=0)
    return bool(rate > 0 and decays and np.array_equal(c.L[-p:], rate * np.eye(p)))
