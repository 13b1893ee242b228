"""Reads dates and times of day from text."""

import functools
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime

import numpy as np

from torchlqr.linalg import Array

DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELD = rf"(\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]*)"
_DATE = re.compile(rf"(?<![\d:]){_FIELD}([-./ ]) ?{_FIELD}(?:\2|,) ?(\d{{1,4}})(?![\d:])")
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?(?:\s*([ap])\.?m\b)?"
)


def are_dates(cells: Iterable[str]) -> bool:
    """Whether cells hold dates or times of day, and not numbers."""
    texts = [cell.strip()[:100].lower() for cell in cells]
    dated = [text for text in texts if re.search(r"\d:\d", text) or _DATE.match(text)]
    return len(dated) > len(texts) / 4


def tell_time(cells: Sequence[str]) -> bool:
    """Whether cells from the top of a column of any name hold times of day, and these move on."""
    stamps = [cell for cell in cells if re.search(r"(?<!\d)\d\d?:\d\d:\d\d|\d \d\d?:\d\d", cell)]
    return len(set(stamps)) > 1 and len(stamps) > len(cells) / 2


class Dates:
    """The stamps of one column. Which number is the month is decided once all have been seen."""

    def __init__(self) -> None:
        self.days: dict[int, tuple[float, float]] = {}  # by line, with the day and the month first
        self.period: float | None = None  # after which stamps without a date begin anew
        self.assumed = ""  # what the stamps are taken to count, if they do not say

    def seconds(self, cell: str, line: int) -> float:
        """Since 1970 for an ISO date, and otherwise since midnight. NaN for any other text."""
        text = cell.strip()[:100]
        try:
            moment = datetime.fromisoformat(text)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            text = text.lower()
        if day := _DATE.search(text):
            self.days[line] = _day_numbers(*day.groups())
        match = _TIME_OF_DAY.search(text)
        if not match:
            return 0.0 if day else np.nan
        hours, minutes, seconds, fraction, half = match.groups()
        self.period = DAY
        if seconds is None and fraction:  # 59:59.9, as spreadsheets shorten it
            hours, minutes, seconds, self.period = "0", hours, minutes, 3600.0
        elif seconds is None and match[0] == text and not half:
            self.assumed = "hours and minutes"
        hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
        return 3600 * hour + 60 * int(minutes) + float(f"{seconds or 0}.{fraction or 0}")

    def running(self, seconds: Array, lines: Array) -> Array:
        """The seconds of these lines, counted on from day to day."""
        known = np.isfinite(seconds)
        if len(self.days) > known.sum() / 2:
            readings = np.array([self.days.get(line, (np.nan, np.nan)) for line in lines]).T
            # The right reading has the fewest impossible dates, and then runs on most steadily.
            days, other = sorted(readings, key=lambda each: (np.isnan(each).sum(), _travel(each)))
            if np.isfinite(days).any():
                daily = self.period is None and np.isnan(days).sum() == np.isnan(other).sum()
                if daily and _travel(days) != _travel(other):
                    self.assumed = "days, not months"
                return seconds + DAY * (days - np.nanmin(days))
        if self.period:
            seconds = seconds.copy()
            seconds[known] = np.unwrap(seconds[known], period=self.period)
        return seconds


def _travel(days: Array) -> float:
    return float(np.abs(np.diff(days[np.isfinite(days)])).sum())


@functools.lru_cache(maxsize=1)
def _day_numbers(left: str, separator: str, middle: str, right: str) -> tuple[float, float]:
    """With the day first and with the month first. They are equal where the form decides."""
    if len(left) == 4 and left.isdigit():
        return (_day_number(left, middle, right),) * 2
    day_first = _day_number(right, middle, left)
    return day_first, day_first if separator == "." else _day_number(right, left, middle)


def _day_number(year: str, month: str, day: str) -> float:
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    try:
        return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
    except ValueError:
        return np.nan
