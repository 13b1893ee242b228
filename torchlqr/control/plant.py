"""The validated linear plant."""

import logging
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from torchlqr import linalg, settings
from torchlqr.control.matrices import ShapeError, as_array, as_gain, as_weight, cost_matrix
from torchlqr.control.riccati import riccati, riccati_by_doubling
from torchlqr.control.sampling import doubts_on_time
from torchlqr.errors import InputError
from torchlqr.linalg import Array

log = logging.getLogger(__name__)

LARGE = 200  # states, from which SciPy's Riccati solver takes seconds and cannot be interrupted
QUIET_SECONDS = 2.0  # between two lines of progress


@dataclass
class _Sampling:
    dt: settings.Positive | None
    discrete: bool | None


class Plant:
    """x_next = Ax + Bu + w with w ~ N(0, D0), at the cost x'Qx + u'Ru + 2x'Nu a step.

    Q, R and D0 default to the identity, and may be given as a diagonal or a scalar. With `dt`,
    A and B are continuous and are discretised by zero-order hold; the weights are used unchanged.
    With `discrete=True` they are taken as they are, and `dt` only states their sample time.
    K0 is a stabilising gain to start learning from. The attributes are discrete and read-only.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        D0: Any = None,
        dt: float | None = None,
        K0: Any = None,
        discrete: bool | None = None,
    ) -> None:
        self.dt = settings.build(_Sampling, {"dt": dt, "discrete": discrete}).dt
        A, B = _dynamics(A, B)
        if discrete is False and dt is None:
            raise InputError("A continuous plant needs its sampling time. Give dt.")
        self._sampled = dt is not None and not discrete
        n, m = self.num_states, self.num_inputs = B.shape
        self.W = _frozen(cost_matrix({"Q": Q, "R": R, "N": N}, n, m))
        self.Q, self.N, self.R = self.W[:n, :n], self.W[:n, n:], self.W[n:, n:]
        self.D0 = _frozen(as_weight("D0", 1.0 if D0 is None else D0, n, "state"))
        K0 = None if K0 is None else as_gain(K0, n, m)
        if n >= LARGE:
            log.info(f"Checking a plant of {n:,} states, and solving its Riccati equation.")
        # A K0 settles whether a plant without dt is discrete, since it is checked as such.
        settled = discrete is not None or (dt is None and K0 is not None)
        self.doubts = [] if settled else doubts_on_time(A, self._sampled)
        self.AB = _frozen(_hold(A, B, self.dt) if self.dt and self._sampled else np.hstack([A, B]))
        self.A, self.B = self.AB[:, :n], self.AB[:, n:]

        try:
            self.K0 = None if K0 is None else self.stabilising_gain(K0)
        except InputError:
            self._refuse_flaws()  # then no other K0 would help
            raise
        K, P = self._solve()
        self.optimum = _frozen(K), _frozen(P)

    def __repr__(self) -> str:
        return f"Plant({self.num_states} states, {self.num_inputs} inputs)"

    def stabilising_gain(self, K0: Any) -> Array:
        """K0 as an (m, n) matrix, refused unless it stabilises the plant."""
        K0 = as_gain(K0, self.num_states, self.num_inputs)
        radius = linalg.spectral_radius(self.A - self.B @ K0)
        if not radius < 1 - linalg.STABILITY_MARGIN:
            flipped = linalg.spectral_radius(self.A + self.B @ K0) < 1
            raise InputError(
                f"K0 does not stabilise the plant: A - B K0 is unstable, with spectral radius "
                f"{radius:.4g}. {'Its negative would: the sign is u = -Kx. ' if flipped else ''}"
                "Give a stabilising gain, or leave it out (plant.K0=null) to have one found."
            )
        return _frozen(K0)

    def _solve(self) -> tuple[Array, Array]:
        if self.num_states >= LARGE:
            if optimum := riccati_by_doubling(self.A, self.B, self.W, _progress()):
                return optimum
            self._refuse_flaws()
            log.warning("The quick Riccati solver failed. Trying SciPy's, which may take minutes.")
        if optimum := riccati(self.A, self.B, self.W):
            return optimum
        self._refuse_flaws()
        raise InputError(
            "The Riccati equation of this plant is too ill-conditioned to solve: it is barely "
            "stabilisable or badly scaled. Check dt (a continuous plant needs it), or rescale the "
            "states and inputs to similar sizes."
        )

    def _refuse_flaws(self) -> None:
        """Name a mode that leaves the plant without an optimum, if there is one."""
        mode = _unreachable_mode(self.A, self.B, lambda modulus: modulus >= 1 - 1e-7)
        if mode is not None:
            if not (self.dt and self._sampled):
                name = f"the mode at {_complex_text(mode)} (modulus {abs(mode):.4g})"
                ask = "If A and B are continuous, give the sampling time dt"
            else:
                pole = np.round(np.log(mode) / self.dt, 9)
                name = f"the continuous mode at s = {_complex_text(pole)}"
                ask = f"Is dt={self.dt:g} right? If A and B are already discrete, leave dt out"
            raise InputError(
                f"The plant is not stabilisable: {name} does not decay and no input reaches it. "
                f"{ask}; otherwise check B, or remove that mode from the model."
            )
        F = self.A - self.B @ np.linalg.solve(self.R, self.N.T)
        seen = self.Q - self.N @ np.linalg.solve(self.R, self.N.T)
        mode = _unreachable_mode(F.T, seen, lambda modulus: abs(modulus - 1) < 1e-5)
        if mode is not None:
            raise InputError(
                f"No stabilising gain is optimal: the mode at {_complex_text(mode)} lies on the "
                "unit circle and costs nothing. Give its states a positive weight in Q."
            )


def _progress() -> Callable[[str], None]:
    shown = time.monotonic()

    def show(stage: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= QUIET_SECONDS:
            log.warning(f"Solving the Riccati equation: {stage}.")  # a notebook hides info
            shown = time.monotonic()

    return show


def _dynamics(A: Any, B: Any) -> tuple[Array, Array]:
    A, B = np.atleast_2d(as_array("A", A)), as_array("B", B)
    n = len(A)
    if A.shape != (n, n):
        raise ShapeError("A", A, "square")
    if (B.ndim < 2 and n in (1, B.size)) or B.shape == (1, n):
        B = B.reshape(n, -1)
    if B.ndim < 2 or len(B) != n:
        raise ShapeError("B", B, f"{n}xm (a row for each state of A, a column for each input)")
    return A, B


def _hold(A: Array, B: Array, dt: float) -> Array:
    """[A B] of the plant sampled with a zero-order hold."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        AB = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)[:n]
    if not np.isfinite(AB).all():
        raise InputError(f"The plant overflows within one step of dt={dt:g}. Choose a smaller dt.")
    return AB


def _unreachable_mode(A: Array, B: Array, matters: Any) -> complex | None:
    """A mode of A whose modulus `matters` and which fails the Popov-Belevitch-Hautus test."""
    modes, left = np.linalg.eig(A.T)
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    suspects = [i for i in np.argsort(np.linalg.norm(left.T @ B, axis=1)) if matters(abs(modes[i]))]
    for mode in modes[suspects[:20]]:
        pencil = np.hstack([(A - mode * np.eye(len(A))) / max(np.abs(A).max(), 1), B])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-8:
            return complex(mode)
    return None


def _complex_text(value: complex) -> str:
    return f"{value.real + 0.0:.4g}" + (f"{value.imag:+.4g}j" if abs(value.imag) > 1e-9 else "")


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def as_plant(candidate: Any, **given: Any) -> Plant | None:
    """A `Plant` or a `StateSpace` of SciPy or python-control as a `Plant`; None for anything else.

    `given` holds arguments of `Plant` that add to the candidate's or replace them.
    """
    given = {key: value for key, value in given.items() if value is not None}
    if isinstance(candidate, Plant):
        if "dt" in given or "discrete" in given:
            raise InputError("A Plant is already discrete. Give dt to Plant(...) instead.")
        own = {key: getattr(candidate, key) for key in ("A", "B", "Q", "R", "N", "D0", "K0")}
        changed = Plant(**own | given, dt=candidate.dt, discrete=True) if given else candidate
        changed.doubts = candidate.doubts
        return changed
    discrete: bool | None
    if is_state_space(candidate, ("scipy.signal",)):
        discrete = candidate.dt is not None
    elif is_state_space(candidate):
        discrete = given.get("discrete") if candidate.dt is None else candidate.dt != 0
    else:
        return None
    if discrete is False and "dt" not in given:
        raise InputError(
            "This StateSpace is continuous. Give the sampling time, as in learn(system, dt=0.1), "
            "or pass a discrete one."
        )
    if candidate.dt and candidate.dt is not True:
        if "dt" in given:
            raise InputError("This StateSpace is already discrete. Leave dt out.")
        given["dt"] = candidate.dt
    note_default_weights(given)
    return Plant(**{"A": candidate.A, "B": candidate.B} | given | {"discrete": discrete})


def is_state_space(candidate: Any, libraries: Sequence[str] = ("scipy.signal", "control")) -> bool:
    # It can only be one if its owner has imported the library.
    types = (getattr(sys.modules.get(name), "StateSpace", None) for name in libraries)
    return any(each in type(candidate).__mro__ for each in types)


def note_default_weights(given: Mapping[str, Any]) -> None:
    """Tell the user which of Q and R they left to the default."""
    missing = [name for name in ("Q", "R") if given.get(name) is None]
    if missing:
        log.warning(f"No {' or '.join(missing)} was given: using the identity.")
