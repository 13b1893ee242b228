"""Finds wrong cells, and the joins between pasted runs, in the innovations of a rough model.

A large innovation alone is no glitch: the plant may have been kicked. A cell is wrong if the rows
after it carry on as if it had held an ordinary value. Sizes are in standard deviations of the
innovations, or in a signal's ordinary steps (`RobustArx.step`).
"""

import numpy as np

from torchlqr.identification.regression import ages
from torchlqr.linalg import Array
from torchlqr.readers.cleaning.arx import RobustArx, most_lags
from torchlqr.readers.rows import Findings, Rows

LEAST_LIMIT = 7.0  # deviations, which Gaussian noise does not reach in any log
GREATEST_LIMIT = 25.0  # heavy tails raise the limit up to this
GAUSSIAN_MEDIAN = 0.7  # of an error's size, in deviations
JUMP = 3.0  # ordinary steps
NEARBY = 50  # rows: the longest burst of glitches, and what a row is compared with
LONGEST_DELAY = 100  # rows; after a longer dead time, a plant seldom jumps within one row
LARGEST_KICK = 50.0  # of a PID's derivative, over the range of the input around it
UNUSUAL = 5.0  # times the usual range or shift of a signal, which chance seldom reaches
MANY = 0.02  # of the rows
_CHUNK = 2**15  # cells that are worked on at once, so that they stay in the cache


def without_glitches(rows: Rows, names: list[str], found: Findings) -> Rows:
    age = ages(rows.first)
    if not (lags := most_lags(rows, age)):
        return rows
    search = _OutlierSearch(rows, age, RobustArx(rows, age, lags))
    search.run()
    wrong, jumps = np.zeros((2, len(rows)), bool)
    wrong[list(search.wrong)] = True
    jumps[search.jumps] = True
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


class _OutlierSearch:
    """Looks at each suspect row in turn. What it finds ends a stretch, and so hides nothing."""

    def __init__(self, rows: Rows, age: Array, model: RobustArx) -> None:
        self.signals, self.p, self.age, self.model = rows.signals, rows.p, age, model
        self.ends = np.append(np.flatnonzero(rows.first), len(rows))
        self.wrong: dict[int, int] = {}  # for each row that holds a glitch, its column
        self.jumps: list[int] = []
        self.start = self.end = 0  # of the stretch at hand
        self.responded = -1  # the last row of a response that the model did not expect
        # A power-law tail through two quantiles, followed out to what the log may reach by chance.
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
            early = np.flatnonzero(self.age == age)
            windows = signals[(early[:, None] + np.arange(-age, 1)).ravel()]
            if len(early):
                largest[early] = np.abs(self.model.errors(windows, age)[:: age + 1]).max(1)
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
            elif column >= 0 and row >= self.start and self._is_wrong_input(row, column):
                self._leave_out(row, 1, column)

    def _leave_out(self, row: int, count: int, column: int) -> None:
        self.wrong |= dict.fromkeys(range(row, row + count), column)
        self.start = row + count

    def _around(self, row: int, back: int, ahead: int) -> tuple[Array, int]:
        """A copy of the rows around `row` in its stretch, and its place among them."""
        begin = max(self.start, row - back)
        return self.signals[begin : min(row + ahead + 1, self.end)].copy(), row - begin

    def _local_limit(self, row: int) -> float:
        """Higher where all errors are larger, before the row or after it."""
        sides = self.largest[max(row - 40, 0) : row + 1], self.largest[row : row + 41]
        # A little below the median, since the errors after a glitch are large too.
        level = max(np.sort(side)[len(side) * 2 // 5] if len(side) > 10 else 0 for side in sides)
        return self.limit * max(level / max(self.typical, GAUSSIAN_MEDIAN), 1)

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
        excess = (self.largest[after] ** 2).sum(1) - lags * self.typical**2
        return rows[excess > self.limit**2 / 2]

    def _is_wrong_input(self, row: int, column: int) -> bool:
        """A spike is wrong if the model expects an answer to it that the plant did not give."""
        window, at = self._around(row, self.model.lags, self.model.lags)
        beside = window[[i for i in (at - 1, at + 1) if 0 <= i < len(window)], column]
        beside = beside[np.isfinite(beside)]
        if at + 1 == len(window) or not len(beside) or self._may_be_a_kick(row, column, beside):
            return False
        as_logged = self.model.errors_from(window, at + 1) ** 2
        window[at, column] = beside.mean()
        explained = as_logged.sum() - (self.model.errors_from(window, at + 1) ** 2).sum()
        unusual = as_logged.sum() - as_logged.size
        return bool(explained > max(self._local_limit(row) ** 2, unusual) / 2)

    def _may_be_a_kick(self, row: int, column: int, beside: Array) -> bool:
        """After a PID's kick the input goes on at another level, or the measurements move off."""
        nearby, at = self._around(row, NEARBY, NEARBY)
        others = np.delete(nearby[:, column], at)
        usual_range = max(np.nanmax(others) - np.nanmin(others), self.model.spread[column])
        if 0 < LARGEST_KICK * usual_range < abs(nearby[at, column] - beside.mean()):
            return False
        before, after = nearby[: at + 1, : self.p], nearby[at:, : self.p]
        moves_off = np.ptp(after, axis=0) > UNUSUAL * np.ptp(before, axis=0)
        # The mean of four rows less that of the four before, in which a derivative's noise cancels.
        padded = np.pad(others[np.isfinite(others)], 4, "edge")
        shifts = np.abs(np.convolve(padded, np.repeat([0.25, -0.25], 4), "valid"))
        return bool(moves_off.any() or shifts[at] > UNUSUAL * np.median(shifts))

    def _judge_measurements(self, row: int) -> None:
        window, at = self._around(row, self.model.lags, 3)
        errors, limit = self.model.errors_from(window, at), self._local_limit(row)
        deviation, leverage = self.model.deviation(window[:at])
        miss = errors[0] * deviation
        # The model is not trusted far from the rows that it was fitted to.
        # A miss within an ordinary step does no harm, however precise the log is.
        out = (np.abs(errors[0]) > limit * (1 + leverage)) & (
            np.abs(miss) > self.model.step[: self.p]
        )
        if not out.any():
            return
        column = int(np.argmax(np.abs(errors[0]) * out))
        length = self._burst(row, column)
        if row == self.responded + 1 or self._is_response(np.unique([row, row + length]), column):
            self.responded = row
            return
        window[at, : self.p] -= miss * out
        jump = abs(self.signals[row, column] - self.signals[row - 1, column])
        if len(errors) > 1 and self._carries_on(window, at, errors, limit):
            self._leave_out(row, 1, column)
        elif length and jump > JUMP * self.model.step[column]:
            self._leave_out(row, length, column)
        else:
            self._judge_jump(row, miss * out, column)

    def _carries_on(self, corrected: Array, at: int, errors: Array, limit: float) -> bool:
        """Whether the rows after `at` are ordinary once it holds the predicted values."""
        later = self.model.errors_from(corrected, at + 1)
        calm = np.abs(later).max() < limit
        no_worse = (later**2).sum() < (errors[1:] ** 2).sum() + 3**2  # up to one chance error
        return bool(calm and no_worse)

    def _burst(self, row: int, column: int) -> int:
        """For how many rows a measurement stays away before it jumps back, or 0."""
        away = self.signals[row : min(row + NEARBY + 1, self.end), column]
        away = np.abs(away - self.signals[row - 1, column])
        length = int(np.argmax(away < away[0] / 2))
        if not length or away[length - 1] - away[length] < 0.6 * away[0]:
            return 0
        return length if self.largest[row + length] > self.limit / 2 else 0

    def _is_response(self, rows: Array, column: int) -> bool:
        """Whether the jumps into these rows are what an input's steps cause after a dead time.

        The model has not learned that from a few steps, or where they lie beyond its lags.
        """
        near = slice(max(rows[0] - 10 * LONGEST_DELAY, 0), rows[0] + 10 * LONGEST_DELAY)
        steps = np.diff(self.signals[near], axis=0, prepend=np.nan)
        steps[np.isnan(steps) | (self.age[near, None] == 0)] = 0
        steps = np.pad(steps, ((LONGEST_DELAY, 0), (0, 0)))
        rows, dy = rows - near.start + LONGEST_DELAY, steps[:, column]
        delays = np.arange(LONGEST_DELAY, 0, -1)
        for du in steps[:, self.p :].T:
            if du.any():  # for each delay, the least-squares gain from du to dy
                gains = np.correlate(du[:-1], dy[LONGEST_DELAY:]) / (du @ du)
                misfit = dy[rows, None] - gains * du[rows[:, None] - delays]
                if (np.abs(misfit) < np.abs(dy[rows, None]) / 2).all(0).any():
                    return True
        return False

    def _judge_jump(self, row: int, miss: Array, column: int) -> None:
        """A jump that stays is a join, or else the row beyond it at an end is a glitch."""
        y, ordinary = self.signals[:, : self.p], self.model.step[: self.p]
        for side in (y[max(self.start, row - 4) : row], y[row : min(row + 4, self.end)]):
            if len(side) > 1:
                ordinary = np.maximum(ordinary, np.median(np.abs(np.diff(side, axis=0)), axis=0))
        jump = np.minimum(np.abs(miss), np.abs(y[row] - y[row - 1]))
        sizes = jump / np.where(ordinary > 0, ordinary, np.inf)
        # A kick changes speeds. It does not move what is smoothest.
        roughness = (self.model.step / self.model.scale)[: self.p]
        smoothest = np.argmin(np.where(roughness > 0, roughness, np.inf))
        sudden = row - 1 == self.start or self.largest[row - 1] < self.largest[row] / 10
        if sizes.max() > JUMP and row - 1 == self.start:
            self._leave_out(row - 1, 1, column)
        elif sizes.max() > JUMP and row + 1 == self.end:
            self._leave_out(row, 1, column)
        elif sudden and sizes[smoothest] > JUMP / 2:
            self.jumps.append(row)
            self.start = row
