"""The controller that a run hands out. It needs NumPy alone."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.control.goal import Goal
from torchlqr.errors import InputError, missing_extra
from torchlqr.linalg import Array


@dataclass(eq=False, repr=False)
class Controller:
    """An observer with the state s, and feedback from it. A plain gain is D, and has no s.

        e  = y - y0 - Cs                                 wrapped where y is an angle
        u  = u0 - Ks - De + F(reference - y0[track])     clipped to its limits
        s' = As + B(u - u0) + Le

    The observer is fed the clipped input, so nothing winds up.
    """

    A: Array
    B: Array
    C: Array
    L: Array
    K: Array
    D: Array
    F: Array
    y0: Array
    u0: Array
    u_min: Array
    u_max: Array
    periods: Array
    track: list[int]
    y_names: list[str]
    u_names: list[str]
    dt: float | None
    u_step: Array = field(default_factory=lambda: np.array(np.inf))  # the most change in a sample
    state: Array = field(init=False)

    def __post_init__(self) -> None:
        self.u_step = self.u_step + np.zeros(len(self.u0))
        self.reset()

    @classmethod
    def of_gain(cls, K: Array, goal: Goal) -> "Controller":
        """u = u0 - K(y - y0). An operating point that the goal leaves open is zero."""
        m, p = K.shape
        A, B, C, L, none = (np.zeros(each) for each in ((0, 0), (0, m), (p, 0), (0, p), (m, 0)))
        y0 = np.zeros(p) if goal.y0 is None else goal.y0
        u0 = np.zeros(m) if goal.u0 is None else goal.u0
        ranges, names = (goal.u_min, goal.u_max, goal.periods), (goal.y_names, goal.u_names)
        return cls(A, B, C, L, none, K, none, y0, u0, *ranges, [], *names, goal.dt, goal.u_step)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Controller":
        """The controller of a run's folder, or of an exported controller.json."""
        from torchlqr.runs.controllers import load  # late: the files' formats build on this class

        return load(Path(path))

    def __repr__(self) -> str:
        tracked = ", ".join(self.y_names[i] for i in self.track)
        return (
            f"Controller({', '.join(self.y_names)} -> {', '.join(self.u_names)}; "
            f"{len(self.A)} states{f'; tracks {tracked}' * bool(tracked)})"
        )

    def reset(self) -> None:
        """Forget the past: the observer starts at the operating point."""
        self.state = np.zeros(len(self.A))
        self._last = self.u0

    def step(self, y: Any, reference: Any = None) -> Array:
        """The input for one sample. A measurement that is not finite counts as the expected one."""
        e = _sample("y", y, self.y_names) - self.y0 - self.C @ self.state
        e[~np.isfinite(e)] = 0.0
        if (angles := self.periods > 0).any():
            e[angles] -= self.periods[angles] * np.floor(e[angles] / self.periods[angles] + 0.5)
        u = self.u0 - self.K @ self.state - self.D @ e
        if reference is not None:
            if not self.track and np.size(reference):
                raise InputError("This controller follows no reference. Learn one with track=.")
            wanted = _sample("reference", reference, [self.y_names[i] for i in self.track])
            u += self.F @ np.nan_to_num(wanted - self.y0[self.track], posinf=0.0, neginf=0.0)
        u = u.clip(self._last - self.u_step, self._last + self.u_step)
        u = self._last = u.clip(self.u_min, self.u_max)
        self.state = self.A @ self.state + self.B @ (u - self.u0) + self.L @ e
        return u.copy()

    def linear(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) with s' = As + B(y - y0) and u - u0 = Cs + D(y - y0), without limits."""
        C, D = self.D @ self.C - self.K, -self.D
        return self.A - self.L @ self.C + self.B @ C, self.L + self.B @ D, C, D

    def to_control(self) -> Any:
        """`linear()` as a python-control `StateSpace`. Close the loop with `sign=1`."""
        try:
            import control
        except ImportError:
            raise missing_extra("to_control", "control") from None
        return control.ss(*self.linear(), self.dt or True)


def _sample(what: str, values: Any, names: list[str]) -> Array:
    try:
        return np.asarray(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold one number for each of {', '.join(names)}.") from None
