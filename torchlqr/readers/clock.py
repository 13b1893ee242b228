"""Finds a log's time column, and turns its stamps into seconds."""

import re
import unicodedata

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.dates import DAY, Dates
from torchlqr.readers.rows import Findings

_UNITS = {
    r"s|secs?|seconds?|sek": 1.0,
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uμ]s|[uμ]secs?|micros|microseconds?": 1e-6,
    r"ns|nsecs?|nanos|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
}
_UNIT = "|".join(_UNITS)
# The likeliest names come first. They are matched without spaces, brackets and the like.
_NAMES = (
    rf"(time|zeit|temps|tiempo|tempo|tijd|t|tout)(in)?({_UNIT})?",
    rf"(elapsed|sim|run|up|unix|epoch|date|rel|relative|log)?(time|timestamp|stamp)(utc|{_UNIT})?",
    rf"(elapsed|timeelapsed|epoch|clock|ts|zeitstempel|uhrzeit)({_UNIT})?",
    r"millis|micros|ms|secs?|seconds|milliseconds|microseconds|minutes|hours|date",
)
UNIX_TIMES = (9e8, 2.5e9)  # seconds: the years 1998 to 2049
_SPREADSHEET_DATES = (36_526, 73_051)  # days: the years 2000 to 2099
SURELY_SECONDS = 0.9  # nobody counts milliseconds in shorter steps
SAME_STEP = 0.05  # the share by which plant.dt may differ from the stamps


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def time_columns(names: list[str]) -> list[int]:
    """The positions of the columns that are named like a time, the likeliest first."""
    # A capital T is a temperature, as a rule.
    joined = ["".join(_words(name)) * (name.strip() not in ("T", "Ts")) for name in names]
    return [i for form in _NAMES for i, name in enumerate(joined) if re.fullmatch(form, name)]


class Clock:
    """One time column. Its stamps are plain numbers, or dates and times, which are in seconds."""

    def __init__(self, name: str) -> None:
        self.name = name.strip() or "without a name"
        last = re.sub(r"^(timestamp|time|t)(?=..)", "", "".join(_words(name)[-1:]))
        units = (unit for form, unit in _UNITS.items() if re.fullmatch(form, last))
        self.unit: float | None = next(units, None)  # in seconds
        self.dates = Dates()

    def sample_time(self, step: float, stamps: Array, dt: float | None, found: Findings) -> float:
        """The seconds in a step of the stamps, unless the user gave them as `dt`."""
        size, whole = float(np.median(stamps)), bool((stamps == np.round(stamps)).all())
        unit, assumed = self.unit or _unix_unit(size, step), self.dates.assumed
        if dt is not None:
            ratio = step * (unit or 1) / dt
            # Without a unit, dt may be there to give one.
            if abs(ratio - 1) > SAME_STEP and (unit or (not whole and 0.1 < ratio < 10)):
                found.doubt(
                    f"has steps of {step * (unit or 1):.4g} s in its column {self.name}, but "
                    f"plant.dt is {dt:g}. Correct plant.dt, or leave it out."
                )
            return dt
        if unit is None:
            unit, assumed = _guessed_unit(size, step, whole)
        if assumed:
            found.note(
                f"gives no unit for its column {self.name}. It is taken to count {assumed}, so the "
                f"sample time of {step * unit:.4g} s is a guess. Give it in seconds as plant.dt."
            )
            found.dt_guess = found.notes[-1]
        return float(f"{step * unit:.6g}")


def _unix_unit(size: float, step: float) -> float | None:
    """A counter of microseconds soon has the size of a date in seconds, but far longer steps."""
    low, high = UNIX_TIMES
    for unit in (1, 1e-3, 1e-6, 1e-9):
        if low < size * unit < high and (step * unit <= 900 or _is_whole_minutes(step * unit)):
            return unit
    return None


def _is_whole_minutes(seconds: float) -> bool:
    """As slow loggers are set: 60, 300 or 1800, which go evenly into a day."""
    return seconds % 60 == 0 and DAY % seconds == 0


def _guessed_unit(size: float, step: float, whole: bool) -> tuple[float, str]:
    """In seconds, and its name unless it is beyond doubt."""
    low, high = _SPREADSHEET_DATES
    if low < size < high and step < 9e-4:
        return DAY, "days, as a spreadsheet does"
    if step <= SURELY_SECONDS:
        return 1.0, ""
    if not whole or step < 4 or _is_whole_minutes(step):
        return 1.0, "seconds"
    # Whole numbers come from a microcontroller, whose loop runs at about 0.2 to 250 Hz.
    return (1e-3, "milliseconds") if step < 5500 else (1e-6, "microseconds")
