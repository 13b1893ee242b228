"""Finds wrong cells, and the joins between pasted runs, by what a rough model cannot predict.

A large error alone is no glitch: the plant may have been kicked. A cell is wrong if the rows after
it carry on as if it had held an ordinary value.
"""

import numpy as np

from torchlqr.linalg import Array
from torchlqr.readers.cleaning.predictor import Predictor, ages, most_lags
from torchlqr.readers.rows import Findings, Rows

LEAST_LIMIT, GREATEST_LIMIT = 7.0, 25.0  # deviations; heavier tails raise the limit
LONGEST_BURST = 50  # rows
MANY = 0.02  # of the rows
_CHUNK = 2**15  # cells that are worked on at once, so that they stay in the cache


def without_glitches(rows: Rows, names: list[str], found: Findings) -> Rows:
    age = ages(rows.first)
    if not (lags := most_lags(rows, age)):
        return rows
    search = _Search(rows, age, Predictor(rows, age, lags))
    search.run()
    wrong, jumps = np.zeros((2, len(rows)), bool)
    wrong[list(search.wrong)], jumps[search.jumps] = True, True
    if wrong.any():
        columns = ", ".join(names[i] for i in sorted(set(search.wrong.values()))[:10])
        found.note(f"has {found.count(rows.lines[wrong], 'glitch')} in {columns}, left out.")
    if jumps.any():
        counted = found.count(rows.lines[jumps], "jump")
        found.note(f"has {counted}, as where runs were joined. It is split there.")
    if (count := wrong.sum() + jumps.sum()) > max(MANY * len(rows), 5):
        found.doubt(
            f"has glitches or jumps in {count:,} of its {len(rows):,} rows, too many to be an "
            "accident. Check the sensors and their wiring, mark runs with plant.episode, and name "
            "columns that wrap round in plant.angles."
        )
    return rows.split(jumps).without(wrong)


class _Search:
    """Looks at each suspect row in turn. What it finds ends a stretch, and so hides nothing."""

    def __init__(self, rows: Rows, age: Array, model: Predictor) -> None:
        self.signals, self.p, self.age, self.model = rows.signals, rows.p, age, model
        self.ends = np.append(np.flatnonzero(rows.first), len(rows))
        self.wrong: dict[int, int] = {}  # for each row that holds a glitch, its column
        self.jumps: list[int] = []
        self.start = self.end = 0  # of the stretch at hand
        # The tail is followed out to where one log in several would reach by chance.
        self.typical, high, higher = np.quantile(model.usual_errors, [0.5, 0.9, 0.99])
        reach = higher * (higher / max(high, 1)) ** np.log10(len(rows) / 20)
        self.limit = float(np.clip(reach, LEAST_LIMIT, GREATEST_LIMIT))
        self.largest = self._largest_errors()

    def _largest_errors(self) -> Array:
        signals, lags = self.signals, self.model.lags
        largest = np.zeros(len(signals))
        size = max(_CHUNK // signals.shape[1], 256)
        for row in range(lags, len(signals), size):
            errors = self.model.errors(signals[row - lags : row + size], lags)
            largest[row : row + size] = np.abs(errors).max(1)
        largest[self.age == 0] = 0
        for age in range(1, lags):  # the first rows of a stretch have fewer lags
            young = np.flatnonzero(self.age == age)
            windows = signals[(young[:, None] + np.arange(-age, 1)).ravel()]
            if len(young):
                largest[young] = np.abs(self.model.errors(windows, age)[:: age + 1]).max(1)
        return largest

    def run(self) -> None:
        suspects = [(row, -1) for row in np.flatnonzero(self.largest > self.limit).tolist()]
        for column in range(self.p, self.signals.shape[1]):
            suspects += [(row, column) for row in self._spikes(column).tolist()]
        for row, column in sorted(suspects):
            self.start = max(self.start, row - self.age[row])
            self.end = self.ends[np.searchsorted(self.ends, row, "right")]
            if column < 0 and row > self.start:
                self._judge_measurements(row)
            elif column >= 0 and row >= self.start:
                self._judge_input(row, column)

    def _leave_out(self, rows: range, column: int) -> None:
        self.wrong |= dict.fromkeys(rows, int(column))
        self.start = rows.stop

    def _window(self, row: int, ahead: int) -> tuple[Array, int]:
        """A copy of the rows around `row`, and its place among them."""
        begin = max(self.start, row - self.model.lags)
        return self.signals[begin : min(row + ahead + 1, self.end)].copy(), row - begin

    def _local_limit(self, row: int) -> float:
        """Higher where all errors are larger, before the row or after it."""
        sides = self.largest[max(row - 40, 0) : row + 1], self.largest[row : row + 41]
        level = max(np.sort(side)[len(side) * 2 // 5] if len(side) > 10 else 0 for side in sides)
        return self.limit * max(level / max(self.typical, 0.7), 1)

    def _spikes(self, column: int) -> Array:
        """Rows where an input stands out from both neighbours, if that may be a fault."""
        u, lags = self.signals[:, column], self.model.lags
        rise = np.empty(len(u) + 1)
        np.subtract(u[1:], u[:-1], out=rise[1:-1])
        rise[self.ends] = np.nan
        large = ~(np.abs(rise) <= 1.2 * self.model.step[column])
        rows = np.flatnonzero(large[:-1] & large[1:])
        rows = rows[~(rise[rows] * rise[rows + 1] > 0) & np.isfinite(u[rows])]
        after = np.minimum(rows[:, None] + np.arange(1, lags + 1), len(u) - 1)
        surprise = (self.largest[after] ** 2).sum(1) - lags * self.typical**2
        return rows[(surprise > self.limit**2 / 2) | self._is_absurd(u[rows], column)]

    def _is_absurd(self, value: Array, column: int) -> Array:
        spread = self.model.spread[column]
        return (np.abs(value - self.model.centre[column]) > 4 * spread) & (spread > 0)

    def _judge_input(self, row: int, column: int) -> None:
        """A spike is wrong if the plant did not answer it; an absurd one, unless it did."""
        window, at = self._window(row, self.model.lags)
        beside = window[[i for i in (at - 1, at + 1) if 0 <= i < len(window)], column]
        value, beside = window[at, column], beside[np.isfinite(beside)]
        if not len(beside) or abs(value - beside.mean()) <= 1.5 * self.model.step[column]:
            return
        gain, needed = 0.0, self._local_limit(row) ** 2 / 2
        if at + 1 < len(window):
            logged = self.model.errors_from(window, at + 1)
            window[at, column] = beside.mean()
            gain = (logged**2).sum() - (self.model.errors_from(window, at + 1) ** 2).sum()
            if gain > 0:
                needed = max(needed, ((logged**2).sum() - logged.size) / 2)
        nearby = self.signals[max(row - 40, 0) : row + 41, column]
        low, high = np.nanquantile(nearby, [0.05, 0.95])
        absurd = self._is_absurd(value, column) and abs(value - beside.mean()) > 2 * (high - low)
        if gain > needed or (gain > -needed and absurd):
            self._leave_out(range(row, row + 1), column)

    def _judge_measurements(self, row: int) -> None:
        window, at = self._window(row, 3)
        errors, limit = self.model.errors_from(window, at), self._local_limit(row)
        deviation, growth = self.model.deviation(window[:at])
        miss = errors[0] * deviation
        if row - 1 > self.start:  # a wrong cell has ordinary rows before it, unless it is the first
            growth **= 2
        # A miss within an ordinary step does no harm, however precise the log is.
        out = (np.abs(errors[0]) > limit * growth) & (np.abs(miss) > self.model.step[: self.p])
        if not out.any():
            return
        column = int(np.argmax(np.abs(errors[0]) * out))
        if len(errors) > 1:
            window[at, : self.p] -= miss * out
            mended = self.model.errors_from(window, at + 1)
            calm = np.abs(mended).max() < max(limit, 0.3 * np.abs(errors).max())
            if calm and (mended**2).sum() < (errors[1:] ** 2).sum() + 9:
                return self._leave_out(range(row, row + 1), column)
        return self._judge_leap(row, miss * out, column)

    def _judge_leap(self, row: int, miss: Array, column: int) -> None:
        """A leap that is taken back is a burst of glitches. One that stays may be a join."""
        y, ordinary = self.signals[:, : self.p], self.model.step[: self.p]
        leap = y[row] - y[row - 1]
        if abs(leap[column]) > 3 * ordinary[column] and (length := self._burst(row, column)):
            return self._leave_out(range(row, row + length), column)

        for side in (y[max(self.start, row - 4) : row], y[row : min(row + 4, self.end)]):
            if len(side) > 1:
                ordinary = np.maximum(ordinary, np.median(np.abs(np.diff(side, axis=0)), axis=0))
        sizes = np.minimum(np.abs(miss), np.abs(leap)) / np.where(ordinary > 0, ordinary, np.inf)
        # A kick changes speeds. It does not move what is smoothest, or nearly everything.
        roughness = (self.model.step / self.model.scale)[: self.p]
        smoothest = np.argmin(np.where(roughness > 0, roughness, np.inf))
        sudden = row - 1 == self.start or self.largest[row - 1] < self.largest[row] / 10
        if sizes.max() > 3 and row - 1 == self.start:
            self._leave_out(range(row - 1, row), column)
        elif sizes.max() > 3 and row + 1 == self.end:
            self._leave_out(range(row, row + 1), column)
        elif sudden and (sizes[smoothest] > 1.5 or np.sum(sizes > 2) > self.p / 2):
            self.jumps.append(row)
            self.start = row
        return None

    def _burst(self, row: int, column: int) -> int:
        """For how many rows a measurement stays away before it leaps back, or 0."""
        away = self.signals[row : min(row + LONGEST_BURST + 1, self.end), column]
        away = np.abs(away - self.signals[row - 1, column])
        length = int(np.argmax(away < away[0] / 2))
        if not length or away[length - 1] - away[length] < 0.6 * away[0]:
            return 0
        smooth = self.model.step[column] < self.model.spread[column] / 4
        return length if self.largest[row + length] > self.limit / (2 if smooth else 1) else 0
