"""Finds where a drive does not pass on its logged command: limits, a dead zone, a change."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlqr.checks.logs.diagnoses import BEYOND_CHANCE, evidence_for
from torchlqr.checks.logs.witness import Autoregression
from torchlqr.identification.autoregression import Signals
from torchlqr.linalg import Array

SHARES = np.linspace(0.1, 0.49, 24)  # of the samples, on one side of the median
LEAST_CHANGE = 0.2  # of an input's effect: any usable loop has the margin for less
LEAST_LEVELS = 8  # of an input: with fewer, any curve through them has a corner
LOST = 0.5  # the least share of its effect that an input loses beyond a limit, or in a dead zone


class Drive(NamedTuple):
    """In the units of the signals. The dead zone reaches so far to each side of `centre`."""

    centre: float
    low: float = -np.inf
    high: float = np.inf
    dead: float = 0.0

    def effective(self, u: Array) -> Array:
        return u.clip(self.low, self.high) - (u - self.centre).clip(-self.dead, self.dead)


def effective_inputs(regression: Autoregression, names: list[str]) -> tuple[Signals, list[str]]:
    """The log with the inputs that reached the plant, and a reason for each that differs."""
    signals, z, reasons = regression.signals, regression.signals.z.copy(), []
    for column, name in enumerate(names, signals.p):
        test = _ResidualTest(regression, column)
        drive, (share, before) = test.drive(), test.change()
        mean, scale = signals.mean[column], signals.scale[column]
        z[:, column] = drive.effective(z[:, column])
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


class _ResidualTest:
    """Tests the residuals for saturation, a dead zone or a change of gain in one input.

    A smoothly curved plant leaves traces of all three. So each must explain more than that would.
    """

    def __init__(self, regression: Autoregression, column: int) -> None:
        self.regression, signals = regression, regression.signals
        self.u, self.zero = signals.z[:, column], -signals.mean[column] / signals.scale[column]
        whiten = np.linalg.inv(np.linalg.cholesky(regression.S))
        self.effect = whiten @ regression.coefficients[:, 1 + column :: signals.z.shape[1]]
        self.errors = regression.errors @ whiten.T
        self.earlier = regression.rows[:, None] - 1 - np.arange(regression.lags)
        y = regression.past[:, 1 : 1 + signals.p]
        powers = regression.unexplained(np.hstack([y**2, y**3]))
        curved = evidence_for(powers, regression.errors, regression.past[:, :1])
        curved += sum(self.extra_effect(part)[0] for part in self._curves())
        self.least_evidence = max(BEYOND_CHANCE, curved)

    def _curves(self) -> tuple[Array, Array]:
        """The square and the cube of the input, made orthogonal to each other and to it."""
        basis = np.linalg.qr(np.vander(self.u, 4, increasing=True))[0] * len(self.u) ** 0.5
        return basis[:, 2], basis[:, 3]

    def extra_effect(self, part: Array) -> tuple[float, float]:
        """Twice the log likelihood that an effect of its own gains, and that effect: -1 is none."""
        trace = self.regression.unexplained(part[self.earlier] @ self.effect.T)
        size, match = (trace**2).sum(), (trace * self.errors).sum()
        return (match**2 / size, match / size) if size > 1 else (0.0, 0.0)

    def evidence(self, drive: Drive) -> float:
        gain, extra = self.extra_effect(self.u - drive.effective(self.u))
        return gain if extra < -LOST else 0.0

    def drive(self) -> Drive:
        """Each level in turn, and then again once the others are known."""
        u = self.u
        drive = plain = Drive(self.zero if abs(self.zero) < 1 else 0.0)
        if len(np.unique(u.round(2))) < LEAST_LEVELS:
            return drive
        levels = {"low": np.quantile(u, 0.5 - SHARES), "high": np.quantile(u, 0.5 + SHARES)}
        levels["dead"] = np.quantile(np.abs(u - drive.centre), 1.5 * (0.53 - SHARES))
        for key in [*levels] * 2:
            best = max((drive._replace(**{key: each}) for each in levels[key]), key=self.evidence)
            drive = drive._replace(**{key: getattr(plain, key)})
            drive = best if self.evidence(best) > BEYOND_CHANCE + self.evidence(drive) else drive
            if drive == plain and key == "dead":
                break
        return drive if self.evidence(drive) > self.least_evidence else plain

    def change(self) -> tuple[float, float]:
        """The share of the log before a change, and the input's effect then over that after."""
        times = np.linspace(0, 1, len(self.u))
        (gain, extra), share = max(
            (self.extra_effect(self.u * (times < each)), each) for each in np.arange(1, 10) / 10
        )
        before = 1 + extra / max(1 - extra * share, 0.1)
        clear = gain > self.least_evidence and abs(before - 1) > LEAST_CHANGE
        return (share, before or 1e-3) if clear else (0.0, 1.0)
