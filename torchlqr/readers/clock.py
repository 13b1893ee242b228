"""Finds a log's time column, and turns its stamps into seconds."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.rows import Findings

_UNITS = {
    r"s|secs?|seconds?|sek": 1.0,
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uμ]s|[uμ]secs?|micros|microseconds?": 1e-6,
    r"ns|nsecs?|nanos|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
_UNIT = "|".join(_UNITS)
# The likeliest names come first. They are matched without spaces, brackets and the like.
_NAMES = (
    rf"(time|zeit|temps|tiempo|tempo|tijd|t|tout)(in)?({_UNIT})?",
    rf"(elapsed|sim|run|up|unix|epoch|date|rel|relative|log)?(time|timestamp|stamp)(utc|{_UNIT})?",
    rf"(elapsed|timeelapsed|epoch|clock|ts|zeitstempel|uhrzeit)({_UNIT})?",
    r"millis|micros|ms|secs?|seconds|milliseconds|microseconds|minutes|hours|date",
)
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?(?:\s*([ap])\.?m\b)?", re.IGNORECASE
)
_DAY = 86400.0
# For whole numbers without a unit, by the step that they stay below.
_GUESSES = (4, 1.0, "seconds"), (5500, 1e-3, "milliseconds"), (np.inf, 1e-6, "microseconds")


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
        self.name = name.strip()
        last = re.sub(r"^(timestamp|time|t)(?=..)", "", "".join(_words(name)[-1:]))
        units = (unit for form, unit in _UNITS.items() if re.fullmatch(form, last))
        self.unit: float | None = next(units, None)  # in seconds
        self.period: float | None = None  # after which the stamps begin anew
        self.assumed = ""  # what they are taken to count, if they do not say

    def parse(self, cells: Sequence[str]) -> Array:
        """Seconds from dates and times of day, and NaN from any other text."""
        self.unit = 1.0
        return np.array([self._seconds(cell.strip()) for cell in cells])

    def _seconds(self, text: str) -> float:
        try:
            moment = datetime.fromisoformat(text)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            match = _TIME_OF_DAY.search(text[:100])
        if not match:
            return np.nan
        # Other dates do not say which number is the month. The time of day does without them.
        hours, minutes, seconds, fraction, half = match.groups()
        self.period = _DAY
        if seconds is None and fraction:  # 59:59.9, as spreadsheets shorten it
            hours, minutes, seconds, self.period = "0", hours, minutes, 3600.0
        elif seconds is None and match[0] == text and not half:
            self.assumed = "hours and minutes"
        hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
        return 3600 * hour + 60 * int(minutes) + float(f"{seconds or 0}.{fraction or 0}")

    def running(self, stamps: Array) -> Array:
        """Counts the stamps on past midnight, in place."""
        if self.period is None:
            return stamps
        known = np.isfinite(stamps)
        stamps[known] = np.unwrap(stamps[known], period=self.period)
        return stamps

    def sample_time(self, step: float, stamps: Array, dt: float | None, found: Findings) -> float:
        """The seconds in a step of the stamps, unless the user gave them as `dt`."""
        size = np.median(stamps)
        since_1970 = [unit for unit in (1, 1e-3, 1e-6, 1e-9) if 9e8 < size * unit < 2.5e9]
        # A counter of microseconds soon grows to the size of a date in seconds.
        unit = self.unit or next((each for each in since_1970 if step * each <= 900), None)
        whole = (stamps == np.round(stamps)).all()
        if dt is not None:
            ratio = step * (unit or 1) / dt
            # Without a unit, dt may be there to give one.
            if abs(ratio - 1) > 0.05 and (unit or (not whole and 0.1 < ratio < 10)):
                found.doubt(
                    f"has steps of {step * (unit or 1):.4g} s in its column {self.name}, but "
                    f"plant.dt is {dt:g}. Correct plant.dt, or leave it out."
                )
            return dt
        assumed = self.assumed
        if unit is None and step > (0.9 if whole else 4):
            unit, assumed = next(each[1:] for each in _GUESSES if step < each[0] or not whole)
        if unit is None and step < 9e-4 and 36_526 < size < 73_051:  # the years 2000 to 2099
            unit, assumed = _DAY, "days, as a spreadsheet does"
        if assumed:
            found.note(
                f"gives no unit for its column {self.name}. It is taken to count {assumed}, so "
                f"that a step is {step * (unit or 1):.4g} s. If not, give the step as plant.dt."
            )
            found.dt_guess = found.notes[-1]
        return float(f"{step * (unit or 1):.6g}")
