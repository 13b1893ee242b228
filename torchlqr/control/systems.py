"""State-space models and transfer functions of SciPy and python-control, as a `Model`."""

import numbers
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from torchlqr.control.delays import Delayed
from torchlqr.control.goal import numbered
from torchlqr.control.model import Model
from torchlqr.control.riccati import riccati
from torchlqr.errors import InputError
from torchlqr.linalg import Array

# A system tells nothing of its noise. It gets white noise at its inputs, too small to count against
# any limit, and at each sensor as much as that builds up in OBSERVER_SAMPLES. The Kalman filter
# then settles in about as many samples, which suits a sample time chosen by the usual rules.
INPUT_NOISE, OBSERVER_SAMPLES = 1e-6, 10
HIDDEN = 1e-10  # a mode that shows less than this is there by rounding


def is_system(candidate: Any) -> bool:
    # It can only be one if its owner has imported the library.
    kinds = ("scipy.signal", "lti"), ("scipy.signal", "dlti"), ("control", "LTI")
    types = (getattr(sys.modules.get(library), name, None) for library, name in kinds)
    return any(each in type(candidate).__mro__ for each in types)


def as_model(candidate: Any, dt: float | None, usual_dt: float | None = None) -> Model:
    """A continuous system is sampled every `dt`, or else every `usual_dt`."""
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < dt < np.inf):
        raise InputError(f"dt must be a positive number of seconds, but it is {dt!r}.")
    if isinstance(candidate, Model):
        return replace(candidate, dt=_same_dt(candidate.dt, dt)) if dt else candidate
    if not is_system(candidate):
        raise InputError(
            f"A {type(candidate).__name__} is no model. Give one from torchlqr.identify, or a "
            "StateSpace or TransferFunction of SciPy or python-control."
        )
    continuous = not candidate.dt
    A, B, C, D, delays = _matrices(candidate, continuous)
    if not all(np.isrealobj(M) and np.isfinite(M).all() for M in (A, B, C, D)):
        raise InputError("The system's coefficients must be real and finite.")
    if D.any() or not len(A):
        raise _feedthrough()
    if not continuous:
        dt = _same_dt(None if candidate.dt is True else float(candidate.dt), dt)
    elif dt := dt or usual_dt:
        A, B = _sampled(A, B, dt)
    else:
        raise InputError("The system is continuous. Give the controller's sample time, as dt=0.01.")
    p, m = D.shape
    names: dict[str, Any] = {"y_names": (*numbered("y", p),), "u_names": (*numbered("u", m),)}
    quiet = Model(A, B, C, 0 * C.T, np.eye(p), np.zeros(p), np.zeros(m), dt=dt, **names)
    found = Delayed.of(quiet.delayed(delays))
    return _with_noise(found.core).delayed(tuple(found.delays.tolist()))


def _same_dt(own: float | None, given: float | None) -> float | None:
    if own and given and abs(given / own - 1) > 1e-6:
        raise InputError(
            f"The model's own sample time is {own:g} s, but dt={given:g}. Leave dt out."
        )
    return own or given


def _feedthrough() -> InputError:
    return InputError(
        "The system's input reaches its output at once (D is not zero), but the controller "
        "measures before it acts. Add the sensor's or the actuator's lag, or one sample of delay."
    )


def _matrices(system: Any, continuous: bool) -> tuple[Array, Array, Array, Array, tuple[int, ...]]:
    """A, B, C, D, and each input's delay where a transfer function has poles at z = 0."""
    if hasattr(system, "A"):
        A, B, C, D = (np.atleast_2d(M) * 1.0 for M in (system.A, system.B, system.C, system.D))
        return A, B, C, D, (0,) * B.shape[1]
    if hasattr(system, "to_zpk"):  # SciPy's, which have one input
        system = system.to_tf()
        entries = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    elif hasattr(system, "num"):
        entries = [[*zip(*row, strict=True)] for row in zip(system.num, system.den, strict=True)]
    else:
        raise InputError("A frequency response is no model. Give a StateSpace or TransferFunction.")
    inputs = [_one_input(column, continuous) for column in zip(*entries, strict=True)]
    As, Bs, Cs, delays = zip(*inputs, strict=True)
    A, B, C = scipy.linalg.block_diag(*As), scipy.linalg.block_diag(*Bs), np.hstack(Cs)
    if len(C) * len(inputs) > 1:
        A, B, C = _observable(A, B, C)
    return A, B, C, np.zeros((len(C), len(inputs))), delays


def _observable(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Without the modes that no output shows, as where two entries of a matrix share a pole."""
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / units[:, None], C * units
    rows = C / np.linalg.norm(C, axis=1, keepdims=True).clip(min=1e-300)
    basis = np.zeros((0, len(A)))
    while len(rows) and len(basis) < len(A):  # an orthonormal basis of the rows of C, CA, CAA, ...
        for _ in range(2):
            rows = rows - rows @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        new = directions[sizes > HIDDEN]
        basis, rows = np.vstack([basis, new]), new @ A / (np.linalg.norm(A) or 1.0)
    return (basis @ A @ basis.T, basis @ B, C @ basis.T) if 0 < len(basis) < len(A) else (A, B, C)


def _one_input(entries: Any, continuous: bool) -> tuple[Array, Array, Array, int]:
    """The controllable form of (numerator, denominator) pairs, over a common denominator."""
    pairs = [(np.trim_zeros(num / den[0], "f"), den / den[0]) for num, den in entries]
    if any(len(num) >= len(den) for num, den in pairs):
        raise _feedthrough()
    factors = {tuple(den) for num, den in pairs if len(num)}
    common = _product([*factors]) if factors else np.array([1.0, 0.5])
    rows = [
        _product([num, *(factors - {tuple(den)})]) if len(num) else np.zeros(1)
        for num, den in pairs
    ]
    order = len(common) - 1
    if not continuous:
        order = max(len(np.trim_zeros(common, "b")) - 1, *map(len, rows))
    C = np.array([np.pad(row, (order - len(row), 0)) for row in rows])
    A = np.vstack([-common[1 : order + 1], np.eye(order - 1, order)])
    return A, np.eye(order, 1), C, len(common) - 1 - order


def _product(polynomials: list[Any]) -> Array:
    product = np.ones(1)
    for each in polynomials:
        product = np.convolve(product, each)
    return product


def _sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """With the input held between samples."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(dt * np.pad(np.hstack([A, B]), ((0, m), (0, 0))))
    if not np.abs(held).max() < 1e100:
        raise InputError(f"The system grows beyond any number within dt={dt:g}. Shorten dt.")
    return held[:n, :n], held[:n, n:]


def _with_noise(model: Model) -> Model:
    A, C = model.A, model.C
    pushes, growth = [model.B], max(1.0, np.abs(np.linalg.eigvals(A)).max())
    for _ in range(max(OBSERVER_SAMPLES, len(A)) - 1):
        pushes.append(A @ pushes[-1] / growth)
    reached = np.hstack(pushes)
    sensors, states = np.linalg.norm(C @ reached, axis=1), np.linalg.norm(reached, axis=1)
    sensors, states = (np.where(each > 0, each, each.max() or 1.0) for each in (sensors, states))
    # In units of those sizes. The trace on every state covers modes that no input reaches.
    B, seen = model.B / states[:, None], C * states / sensors[:, None]
    noise = scipy.linalg.block_diag(B @ B.T + 1e-8 * np.eye(len(A)), np.eye(len(C)))
    kalman = riccati((A * states / states[:, None]).T, seen.T, noise)
    if kalman is None:
        raise InputError(
            "A mode of the system that does not decay cannot be seen in its outputs, so no "
            "controller can stabilise it. Add a sensor, or give a minimal realisation."
        )
    S = (seen @ kalman[1] @ seen.T + np.eye(len(C))) * np.outer(sensors, sensors)
    return replace(model, L=states[:, None] * kalman[0].T / sensors, S=S * INPUT_NOISE**2)
