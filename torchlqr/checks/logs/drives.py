"""Finds where a drive does not pass on its logged command: limits, a dead zone, a change."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlqr.checks.logs.blemishes import BEYOND_CHANCE
from torchlqr.checks.logs.rivals import History
from torchlqr.identification.autoregression import Signals
from torchlqr.linalg import Array

SHARES = np.linspace(0.1, 0.49, 24)  # of the samples, on one side of the median
LEAST_CHANGE = 0.2  # of an input's effect


class Drive(NamedTuple):
    """In the units of the signals. The dead zone reaches so far to each side of `centre`."""

    centre: float
    low: float = -np.inf
    high: float = np.inf
    dead: float = 0.0

    def felt(self, u: Array) -> Array:
        return u.clip(self.low, self.high) - (u - self.centre).clip(-self.dead, self.dead)


def as_felt(history: History, names: list[str]) -> tuple[Signals, list[str]]:
    """The log with the inputs that the plant felt, and a reason for each that differs."""
    signals, z, reasons = history.signals, history.signals.z.copy(), []
    for column, name in enumerate(names, signals.p):
        search, mean, scale = _Search(history, column), signals.mean[column], signals.scale[column]
        drive, (share, before) = search.drive(), search.change()
        z[:, column] = drive.felt(z[:, column])
        z[: int(share * len(z)), column] *= before
        if share:
            reasons.append(
                f"The plant seems to have changed: after about {share:.0%} of the log, {name} has "
                f"{1 / before:.2g} times its earlier effect. Keep the later part, or record again."
            )
        if ends := [f"{mean + scale * x:.3g}" for x in (drive.low, drive.high) if np.isfinite(x)]:
            reasons.append(
                f"The drive seems to saturate, for {name} near {' and '.join(ends)}, while the log "
                "holds the command. Give its limits as plant.u_min and plant.u_max."
            )
        if drive.dead:
            reasons.append(
                f"{name} seems to have no effect within {scale * drive.dead:.2g} of "
                f"{0 if drive.centre else mean:.3g}, as with a dead zone or friction. Compensate "
                "for that in the drive, and record again."
            )
    return replace(signals, z=z), reasons


class _Search:
    """Looks in the errors for the trace of a part of one input, which the fit took for granted."""

    def __init__(self, history: History, column: int) -> None:
        self.history, signals = history, history.signals
        self.u, self.zero = signals.z[:, column], -signals.mean[column] / signals.scale[column]
        whiten = np.linalg.inv(np.linalg.cholesky(history.S))
        self.effect = whiten @ history.coefficients()[:, 1 + column :: signals.z.shape[1]]
        self.errors = history.errors @ whiten.T
        self.earlier = history.rows[:, None] - 1 - np.arange(history.lags)

    def extra_effect(self, part: Array) -> tuple[float, float]:
        """Twice the log likelihood that an effect of its own gains, and that effect: -1 is none."""
        trace = part[self.earlier] @ self.effect.T
        trace -= self.history.Q @ (self.history.Q.T @ trace)
        size, match = (trace**2).sum(), (trace * self.errors).sum()
        return (match**2 / size, match / size) if size > 1 else (0.0, 0.0)

    def evidence(self, drive: Drive) -> float:
        gain, extra = self.extra_effect(self.u - drive.felt(self.u))
        return gain if extra < -0.5 else 0.0

    def drive(self) -> Drive:
        """Each level in turn, and then again once the others are known."""
        u = self.u
        drive = plain = Drive(self.zero if abs(self.zero) < 1 else 0.0)
        if len(np.unique(u.round(2))) < 8:
            return drive
        levels = {"low": np.quantile(u, 0.5 - SHARES), "high": np.quantile(u, 0.5 + SHARES)}
        levels["dead"] = np.quantile(np.abs(u - drive.centre), 1.5 * (0.53 - SHARES))
        for key in [*levels] * 2:
            best = max((drive._replace(**{key: each}) for each in levels[key]), key=self.evidence)
            drive = drive._replace(**{key: getattr(plain, key)})
            drive = best if self.evidence(best) > BEYOND_CHANCE + self.evidence(drive) else drive
            if drive == plain and key == "dead":
                break
        return drive

    def change(self) -> tuple[float, float]:
        """The share of the log before a change, and the input's effect then over that after."""
        times = np.linspace(0, 1, len(self.u))
        (gain, extra), share = max(
            (self.extra_effect(self.u * (times < each)), each) for each in np.arange(1, 10) / 10
        )
        before = 1 + extra / max(1 - extra * share, 0.1)
        clear = gain > BEYOND_CHANCE and abs(before - 1) > LEAST_CHANGE
        return (share, before or 1e-3) if clear else (0.0, 1.0)
