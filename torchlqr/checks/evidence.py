"""What a route hands to the judge. It holds facts and measures, and decides nothing."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torchlqr.checks.thresholds import THRESHOLDS
from torchlqr.checks.verdict import Finding, Level
from torchlqr.control.model import Model
from torchlqr.control.plant import Plant
from torchlqr.linalg import Array

Route = Literal["known", "log", "simulator", "online"]


class Measure(NamedTuple):
    """A number for the row `name` of the table of thresholds. Lower is better."""

    name: str
    value: float
    reason: str  # told if it is too large: what was found, and what to do
    success: str = ""  # told if the verdict is trusted

    @property
    def level(self) -> Level:
        return THRESHOLDS[self.name].level(self.value)


class Part(NamedTuple):
    """An independent model of the data, or of a part of them. It may be vague, or biased."""

    model: Model
    words: str  # that follow "a model", such as "of the log's last third alone"
    # What the same method would have found by chance, if the best model were the truth.
    by_chance: Callable[[], Iterable[Model]]
    is_whole: bool = False


@dataclass(frozen=True)
class Evidence:
    """All that is known of the plant that a controller will meet."""

    route: Route
    model: Model | None  # the best one at hand
    plausible: Sequence[Model] = ()  # others that the data allow
    parts: Sequence[Part] = ()
    measures: Sequence[Measure] = ()  # of the data or of a trial, which no model shows
    findings: Sequence[Finding] = ()  # failures that need no threshold, such as a diverged seed
    # Three kinds of diagnosis. They are told first, as the likely cause of whatever else is found.
    doubts: Sequence[str] = ()  # make the verdict doubtful by themselves
    causes: Sequence[str] = ()  # decide nothing, and are remarks when all is well
    suspects: Sequence[str] = ()  # decide nothing, and are not told when all is well
    remarks: Sequence[str] = ()  # are always told, last, and decide nothing
    success: str = ""  # is told first if the verdict is trusted

    plant: Plant | None = None  # known: the truth, with its optimum already solved
    # online: on each plausible model, the cost over the incumbent's; inf or NaN where unstable
    cost_ratios: Sequence[float] = ()
    bound_is_binding: bool = False  # the user asks whether goal.max_sensitivity is met
    sensor_cost: float = 0.0  # log: what white sensor noise adds to any controller's cost
    disturbance: Array | None = None  # log: noise at the inputs, added before costs are compared
