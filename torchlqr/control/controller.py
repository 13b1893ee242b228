"""The controller that is handed out. It needs NumPy alone."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr import formats
from torchlqr.control import controller_file
from torchlqr.control.c_header import controller_header
from torchlqr.control.goal import Goal
from torchlqr.control.law import LAW, averages_innovation, finite_or, rest_gains, whole_turns
from torchlqr.errors import InputError, missing_extra
from torchlqr.linalg import Array

log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class Controller:
    """An observer with the state s, and feedback from it. A plain gain is D, and has no s.

        e  = y - y0 - Cs                                 wrapped where y is an angle
        u  = u0 - Ks - De + F(reference - y0[track])     within its rate limit, then its limits
        s' = As + B(u - u0) + Le

    The observer is fed the limited input, so nothing winds up.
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
    starts_at_y: bool = False  # after a bare reset(), the first step resets to its own y
    state: Array = field(init=False)
    u_last: Array = field(init=False)  # the input that was last applied
    # "level" and "reasons", or None if it was never checked. A copy made by `replace` has none.
    verdict: dict[str, Any] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.u_step = self.u_step + np.zeros(len(self.u0))
        self.reset()

    @classmethod
    def of_gain(cls, K: Array, goal: Goal) -> "Controller":
        """u = u0 - K(y - y0). An operating point that the goal leaves open is zero."""
        m, p = K.shape
        return cls(
            A=np.zeros((0, 0)),
            B=np.zeros((0, m)),
            C=np.zeros((p, 0)),
            L=np.zeros((0, p)),
            K=np.zeros((m, 0)),
            D=K,
            F=np.zeros((m, 0)),
            y0=np.zeros(p) if goal.y0 is None else goal.y0,
            u0=np.zeros(m) if goal.u0 is None else goal.u0,
            u_min=goal.u_min,
            u_max=goal.u_max,
            periods=goal.periods,
            track=[],
            y_names=goal.y_names,
            u_names=goal.u_names,
            dt=goal.dt,
            u_step=goal.u_step,
        )

    def __repr__(self) -> str:
        tracked = ", ".join(self.y_names[i] for i in self.track)
        return (
            f"Controller({', '.join(self.y_names)} -> {', '.join(self.u_names)}; "
            f"{len(self.A)} states{f'; tracks {tracked}' * bool(tracked)})"
        )

    def reset(self, y: Any = None, u: Any = None) -> None:
        """Start as if the plant had long rested at y under u. They default to y0 and u0."""
        self._awaits_y = self.starts_at_y and y is None and u is None
        dy = np.zeros(len(self.y0))
        if y is not None:
            dy = finite_or(_sample("y", y, self.y_names) - self.y0, 0.0)
            dy -= whole_turns(dy, self.periods)
        u = self.u0 if u is None else _sample("u", u, self.u_names)
        self.u_last = finite_or(u, self.u0)
        du = self.u_last - self.u0
        self.state = np.zeros(len(self.A))
        if dy.any() or du.any():
            from_y, from_u = rest_gains(self)
            self.state = finite_or(from_y @ dy + from_u @ du, 0.0)

    def step(self, y: Any, reference: Any = None) -> Array:
        """The input for one sample. A measurement that is not finite counts as the expected one."""
        if self._awaits_y:
            self.reset(y)
        predicted = self.C @ self.state
        e = self._innovation(_sample("y", y, self.y_names) - self.y0 - predicted)
        u = self.u0 - self.K @ self.state - self.D @ e
        if self.track:
            u += self.F @ self._set_point(reference, predicted + e)
        elif reference is not None and np.size(reference):
            raise InputError("This controller follows no reference. Learn one with track=.")
        u = finite_or(u, self.u_last)
        u = np.minimum(np.maximum(u, self.u_last - self.u_step), self.u_last + self.u_step)
        u = np.minimum(np.maximum(u, self.u_min), self.u_max)
        self.u_last = u
        if len(self.A):
            self.state = finite_or(self.A @ self.state + self.B @ (u - self.u0) + self.L @ e, 0.0)
        return u.copy()

    def applied(self, u: Any) -> None:
        """After `step`: u was applied in place of what it returned, as by hand."""
        u = finite_or(_sample("u", u, self.u_names), self.u_last)
        self.state = finite_or(self.state + self.B @ (u - self.u_last), 0.0)
        self.u_last = u

    def _innovation(self, error: Array) -> Array:
        e = finite_or(error, 0.0)
        if np.count_nonzero(e != error) and averages_innovation(self):
            e = finite_or(error, self.state[-len(e) :])
        return e - whole_turns(e, self.periods) if np.count_nonzero(self.periods) else e

    def _set_point(self, reference: Any, position: Array) -> Array:
        """reference - y0. For an angle, the turn that is nearest to where the plant is."""
        r = np.zeros(len(self.track))
        if reference is not None:
            wanted = _sample("reference", reference, [self.y_names[i] for i in self.track])
            r = finite_or(wanted - self.y0[self.track], 0.0)
        if np.count_nonzero(self.periods):
            r -= whole_turns(r - position[self.track], self.periods[self.track])
        return r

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

    def to_c(self, name: str = "controller", float32: bool = False) -> str:
        """The text of a C99 header. `name` goes before its symbols."""
        return controller_header(self, name, float32)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law and the verdict as JSON, for `Controller.load`. The state is not stored."""
        verdict = self.verdict or controller_file.UNCHECKED
        head = {"format": formats.FORMATS[formats.CONTROLLER], "verdict": verdict, "law": LAW}
        path = Path(path)
        formats.write_json(
            path / formats.CONTROLLER if path.is_dir() else path, head | self.record()
        )

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Controller":
        """From a run's folder, or from a saved file or its folder. Warns unless it is trusted."""
        controller = Controller.from_record(controller_file.read(Path(path)))
        if controller.verdict and controller.verdict["level"] != "trusted":
            log.warning(controller_file.in_words(controller.verdict))
        return controller

    def record(self) -> dict[str, Any]:
        """The constructor's arguments in JSON's types."""
        names = [each.name for each in fields(self) if each.init]
        return formats.strict({name: getattr(self, name) for name in names})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Controller":
        """From what `record` gives, with or without a "verdict"."""
        controller = cls(**controller_file.arguments(record))
        controller.verdict = record.get("verdict")
        return controller


def _sample(what: str, values: Any, names: list[str]) -> Array:
    try:
        return np.asarray(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must hold one number for each of {', '.join(names)}.") from None
