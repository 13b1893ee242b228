"""The verdict on a controller: its level, and the reasons for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

Level = Literal["trusted", "doubtful", "rejected"]
LEVELS: tuple[Level, ...] = ("trusted", "doubtful", "rejected")
Margins = dict[str, Any] | None


class Finding(NamedTuple):
    """One check's result. Unless it is `trusted`, the reason names the cause and the next step."""

    level: Level
    reason: str


@dataclass(init=False)
class Verdict:
    """`level` is "trusted", "doubtful" or "rejected". The weightiest reason comes first."""

    level: Level
    reasons: list[str]

    def __init__(
        self, level: Level, reasons: list[str], margins: Margins | Callable[[], Margins] = None
    ) -> None:
        self.level, self.reasons, self._margins = level, reasons, margins

    @cached_property
    def margins(self) -> Margins:
        """On the best model. They are computed when first asked for, as most seeds' never are."""
        return self._margins() if callable(self._margins) else self._margins

    def record(self) -> dict[str, Any]:
        """As files store it."""
        return {"level": self.level, "reasons": self.reasons}

    def __str__(self) -> str:
        return " ".join([f"Verdict: {self.level}.", *self.reasons])


def percent(share: float) -> str:
    return f"{max(share, 0):,.{0 if share >= 0.1 else 1 if share >= 0.01 else 2}%}"


def cost_record(label: str, cost: Any, low: Any, high: Any, **more: Any) -> dict[str, Any]:
    """One side of the evidence: an average cost with its 95% interval."""
    rest = {"unstable": not np.isfinite(cost), "episodes": None, "terminations": None}
    return {"label": label, "cost": cost, "low": low, "high": high} | rest | more
