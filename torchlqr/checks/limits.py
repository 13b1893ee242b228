"""The loop with its limits on the input and on its rate, under noise and after ordinary steps."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchlqr.checks.evidence import Measure
from torchlqr.checks.verdict import percent
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.loop import Loop
from torchlqr.linalg import Array, psd_root, spectral_radius

# Time passes in spans of three periods at the loop's bandwidth, within these numbers of steps.
PERIODS, SHORTEST_SPAN, LONGEST_SPAN = 3, 150, 1500
NOISY_RUNS, NOISY_SPANS = 32, 4
STEP_SPANS = 10  # at most. Runs end once the limits have let go of them
OUT_OF_REACH = 6.0  # deviations: normal noise goes so far once in 500 million steps
RUNAWAY = 30.0  # times an output's deviation in the linear loop, or its ordinary step
STEP_SIZES = np.array([1, -1, 0.3, -0.3, 0.1, -0.1])  # shares of the largest ordinary step
HEADROOM = 0.5  # the share of the way to a limit that holding an ordinary step may take
SPARSE_STATES = 100  # from here on, a sparse product is quicker for a loop that is mostly delay


def on_limits(loop: Loop, c: Controller, goal: Goal) -> list[Measure]:
    """Nothing where the loop is unstable even without its limits."""
    beyond = (c.u0 < c.u_min) | (c.u0 > c.u_max)
    if beyond.any():
        i = beyond.argmax()
        reason = (
            f"The operating point needs {c.u_names[i]} at {c.u0[i]:.4g}, which lies outside the "
            "input's limits. Check plant.u_min and plant.u_max, or choose another plant.y0."
        )
        return [Measure("u0_beyond_limits", beyond.sum(), reason)]
    if np.isinf([c.u_min, c.u_max, c.u_step]).all() or not loop.stable:
        return []
    limited = _LimitedLoop(loop, c)
    measures = [*limited.under_noise()]
    if all(each.level == "trusted" for each in measures) and not goal.wants_optimum:
        measures += limited.after_steps(_ordinary_sizes(loop, goal))
    return measures


def _ordinary_sizes(loop: Loop, goal: Goal) -> Array:
    """Of [y; u]: as in the data, or else as much as is tolerable."""
    if loop.model.scale is not None:
        return loop.model.scale
    weights = np.ones(len(loop.H)) if goal.W is None else goal.W.diagonal()
    return 1 / np.sqrt(np.where(weights > 0, weights, 1.0))


class _Span(NamedTuple):
    y: Array  # (p, runs), at its end
    commands: Array  # (steps, m, runs)
    limited: Array  # (steps, m, runs): the sign of what a limit added to the command


class _LimitedLoop:
    """The linear loop, with what the limits cut off the command as one more input.

    The plant and the observer both feel that. Many runs go side by side, as columns.
    """

    def __init__(self, loop: Loop, c: Controller) -> None:
        self.loop, self.c = loop, c
        self.B = np.vstack([loop.model.B, c.B])
        self.room = np.minimum(c.u_max - c.u0, c.u0 - c.u_min)
        grid = loop.frequencies()
        answers = np.abs(np.einsum("wii->wi", loop.responses(grid)[:, loop.p :]))
        bandwidth = max(grid[each >= each.max() / 2].max() for each in answers.T)
        period = 2 * np.pi / max(bandwidth, 1e-9)
        self.span = int(np.clip(PERIODS * period, SHORTEST_SPAN, LONGEST_SPAN))
        # A fit may put an integrator just outside the unit circle. Unstable is what doubles here.
        radius = spectral_radius(loop.model.undelayed().A)
        self.can_run_away = radius > 2 ** (1 / (NOISY_SPANS * self.span))
        keys = ["plant.u_rate"] * int(np.isfinite(c.u_step).any())
        keys += ["plant.u_min and plant.u_max"] * int(np.isfinite(self.room).any())
        self.keys = ", or ".join(keys)

    def under_noise(self) -> Iterator[Measure]:
        loop, c = self.loop, self.c
        y, u = np.split(np.sqrt(np.abs(loop.covariance.diagonal())), [loop.p])
        # The change from one sample to the next has at most twice the deviation.
        if (OUT_OF_REACH * u <= np.minimum(self.room, c.u_step / 2)).all():
            return
        no_steps = np.zeros((len(c.track) + len(u), NOISY_RUNS))
        spans = [*islice(self._spans(no_steps, noise=psd_root(loop.model.S)), NOISY_SPANS)]
        if self.can_run_away:
            away = (~(np.abs(spans[-1].y) <= RUNAWAY * y[:, None])).any(0).sum()
            reason = (
                f"With its input's limits, the plant runs away under its own noise, in {away} of "
                f"{NOISY_RUNS} simulated runs. Widen {self.keys}, or lessen the disturbances."
            )
            yield Measure("runaways", away, reason)
            if away:
                return
        shares = np.mean([each.limited != 0 for each in spans], (0, 1, 3))
        reason = (
            f"Under the plant's noise, {c.u_names[shares.argmax()]} is at a limit in "
            f"{percent(shares.max())} of the steps, so the linear design and its margins do not "
            f"hold. Widen {self.keys}, or ask for less effort with plant.max_effort or plant.R."
        )
        yield Measure("saturation", shares.max(), reason)

    def after_steps(self, sizes: Array) -> Iterator[Measure]:
        """Steps of each set point, and of a load at each input, that the limits can hold."""
        c, p = self.c, self.loop.p
        steps = np.diag(np.append(sizes[c.track], sizes[p:]))
        excess = self._needed(steps) / (HEADROOM * self.room[:, None]).clip(min=1e-300)
        steps = np.kron(steps / excess.max(0).clip(min=1), STEP_SIZES)
        history = []
        for span in islice(self._spans(steps), STEP_SPANS):
            history.append(span.limited)
            if not span.limited.any():
                return
        # A slow plant may still be on its way at a limit. A cycle leaves the limit, or turns.
        switches = (np.diff(np.vstack(history[STEP_SPANS // 3 :]), axis=0) != 0).sum(0).max(0)
        cycles = (switches > 2) & span.limited.any((0, 1))
        away = (~(np.abs(span.y) <= RUNAWAY * sizes[:p, None])).any(0) | self.can_run_away
        failed = np.flatnonzero(cycles | (away & span.limited[-1].any(0)))
        if not len(failed):
            return
        run = failed[(failed % len(STEP_SIZES)).argmax()]  # the smallest step
        places = [f"the set point of {c.y_names[i]}" for i in c.track]
        places += [f"a load at {name}" for name in c.u_names]
        what = "keeps oscillating" if cycles[run] else "runs away"
        reason = (
            f"With its input's limits, the loop {what} after a step of "
            f"{np.abs(steps[:, run]).max():.3g} in {places[run // len(STEP_SIZES)]}. Widen "
            f"{self.keys}, or ask for a gentler loop with a lower plant.max_effort."
        )
        yield Measure("limit_cycles", len(failed), reason)

    def _needed(self, steps: Array) -> Array:
        """The size of the input that holds each step.

        An unstable plant falls from a step that saturates, under any controller. So there it is the
        largest input on the way.
        """
        if self.can_run_away:
            return np.abs(next(self._spans(steps, limits=False)).commands).max(0)
        loop, (feed, drive) = self.loop, self._driven_by(steps)
        return np.abs(loop.H[loop.p :] @ np.linalg.solve(np.eye(len(drive)) - loop.F, drive) + feed)

    def _driven_by(self, steps: Array) -> tuple[Array, Array]:
        """What the columns [references; loads] add to the command, and to the loop's next state."""
        references, loads = np.split(steps, [len(self.c.track)])
        feed = self.c.F @ references
        drive = self.B @ feed
        drive[: len(self.loop.model.B)] += self.loop.model.B @ loads
        return feed, drive

    def _spans(
        self, steps: Array, noise: Array | None = None, limits: bool = True
    ) -> Iterator[_Span]:
        """Without end. `noise` is a root of the innovations' covariance."""
        loop, c, random = self.loop, self.c, np.random.default_rng(0)
        feed, drive = self._driven_by(steps)
        is_sparse = len(loop.F) > SPARSE_STATES and np.mean(loop.F != 0) < 0.1
        F = scipy.sparse.csr_array(loop.F) if is_sparse else loop.F
        H_y, H_u = np.split(loop.H, [loop.p])
        low, high, rate = (each[:, None] for each in (c.u_min - c.u0, c.u_max - c.u0, c.u_step))
        v, u = np.zeros_like(drive), np.zeros_like(feed)
        while True:
            commands, inputs = np.empty((2, self.span, *u.shape))
            with np.errstate(all="ignore"):
                for t in range(self.span):
                    command, v = H_u @ v + feed, F @ v + drive
                    if noise is not None:
                        e = noise @ random.standard_normal((loop.p, v.shape[1]))
                        command, v = command + loop.J[loop.p :] @ e, v + loop.G @ e
                    u = command.clip(u - rate, u + rate).clip(low, high) if limits else command
                    v += self.B @ (u - command)
                    commands[t], inputs[t] = command, u
                y = H_y @ v
            yield _Span(y, commands, np.sign(np.nan_to_num(inputs - commands, nan=1.0)))
