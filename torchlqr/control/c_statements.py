"""The control law as statements of C, with a literal for each non-zero entry of its matrices."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from torchlqr.control.c_text import Dialect, terms
from torchlqr.control.law import LARGEST, averages_innovation, rest_gains

if TYPE_CHECKING:
    from torchlqr.control.controller import Controller

ROUNDING = 1e-12  # a Riccati solver leaves entries of this relative size where the answer is zero


def _queues(c: "Controller") -> list[tuple[range, int]]:
    """The runs of states that only take over a later state, each with how much later that is."""
    noise = ROUNDING * np.abs(c.L).max(0, initial=0)

    def offset(i: int) -> int:
        (sources,) = np.nonzero(c.A[i])
        is_copy = len(sources) == 1 and abs(c.A[i, sources[0]] - 1) <= ROUNDING
        is_driven = c.B[i].any() or (np.abs(c.L[i]) > noise).any()
        return int(sources[0]) - i if is_copy and not is_driven else 0

    runs = [(key, list(rows)) for key, rows in itertools.groupby(range(len(c.A)), offset)]
    return [(range(rows[0], rows[-1] + 1), ahead) for ahead, rows in runs if ahead > 0]


class Statements:
    """The statements of each function. They follow `Controller`'s methods line by line."""

    def __init__(self, c: "Controller", dialect: Dialect) -> None:
        self.c, self.dialect, self.name = c, dialect, dialect.name
        self.queues = _queues(c)
        queued = {i for rows, _ in self.queues for i in rows}
        self.computed = [i for i in range(len(c.A)) if i not in queued]

    def reset(self) -> Iterator[str]:
        c, name, total = self.c, self.name, self.dialect.sum
        for i, period in enumerate(c.periods):
            yield f"dy[{i}] = y ? {name}_finite({self._less(f'y[{i}]', c.y0[i])}) : 0;"
            yield from self._wrap(f"dy[{i}]", f"dy[{i}]", period)
        for i, u0 in enumerate(c.u0):
            yield f"du[{i}] = u ? {name}_finite({self._less(f'u[{i}]', u0)}) : 0;"
        from_y, from_u = rest_gains(c)
        for i in self.computed:
            rest = total(terms(from_y[i], "dy") + terms(from_u[i], "du"))
            yield f"s[{i}] = {name}_finite({rest});"
        for rows, ahead in reversed(self.queues):
            yield f"for (int i = {rows[-1]}; i >= {rows[0]}; --i) s[i] = s[i + {ahead}];"
        if not len(c.A):
            yield "s[0] = 0;"
        if c.starts_at_y:
            yield "state->started = y || u;"

    def step(self) -> Iterator[str]:
        c, real = self.c, self.dialect.real
        if c.track:
            yield f"{real} r[{self.name.upper()}_NUM_REFERENCES];"
        if self.computed:
            yield f"{real} next[{len(self.computed)}];"
        if c.starts_at_y:
            yield from ("", f"if (!state->started) {self.name}_reset_at(state, y, 0);")
        yield from ("", "/* The innovation e. A lost measurement counts as the expected one. */")
        yield from self._innovation()
        if c.track:
            yield from ("", "/* The set point, less y0. An angle goes the short way round. */")
            yield from self._set_point()
        yield from ("", "/* The input, within its limits. */")
        yield from self._input()
        if len(c.A):
            yield from ("", "/* The observer, which sees the limited input. */")
            yield from self._observer()

    def applied(self) -> Iterator[str]:
        c, name = self.c, self.name
        for i, u0 in enumerate(c.u0):
            deviation = self._less(f"u[{i}]", u0)
            yield f"change[{i}] = {name}_finite_or({deviation}, du[{i}]) - du[{i}];"
            yield f"du[{i}] = {name}_finite_or({deviation}, du[{i}]);"
        for i in np.flatnonzero(c.B.any(1)).tolist():
            moved = self.dialect.sum([(1, f"s[{i}]"), *terms(c.B[i], "change")])
            yield f"s[{i}] = {name}_finite({moved});"

    def _innovation(self) -> Iterator[str]:
        c, first_average = self.c, len(self.c.A) - len(self.c.y0)
        for i, period in enumerate(c.periods):
            expected = f"s[{first_average + i}]" if averages_innovation(c) else "0"
            error = f"{self._less(f'y[{i}]', c.y0[i])} - predicted[{i}]"
            yield f"predicted[{i}] = {self.dialect.sum(terms(c.C[i], 's'))};"
            yield f"e[{i}] = {self.name}_finite_or({error}, {expected});"
            yield from self._wrap(f"e[{i}]", f"e[{i}]", period)

    def _set_point(self) -> Iterator[str]:
        for j, i in enumerate(self.c.track):
            wanted = self._less(f"reference[{j}]", self.c.y0[i])
            yield f"r[{j}] = reference ? {self.name}_finite({wanted}) : 0;"
            yield from self._wrap(f"r[{j}]", f"r[{j}] - predicted[{i}] - e[{i}]", self.c.periods[i])

    def _input(self) -> Iterator[str]:
        c, total, number = self.c, self.dialect.sum, self.dialect.number
        for i, u0 in enumerate(c.u0):
            u, du = f"u[{i}]", f"du[{i}]"
            law = terms(-c.K[i], "s") + terms(-c.D[i], "e") + terms(c.F[i], "r")
            yield f"{u} = {self.name}_finite_or({total(law)}, {du});"
            if c.u_step[i] < LARGEST:
                most = number(c.u_step[i])
                yield f"if ({u} < {du} - {most}) {u} = {du} - {most};"
                yield f"if ({u} > {du} + {most}) {u} = {du} + {most};"
            if u0:
                yield f"{u} += {number(u0)};"
            for side, limit in ("<", c.u_min[i]), (">", c.u_max[i]):
                if abs(limit) < LARGEST:
                    yield f"if ({u} {side} {number(limit)}) {u} = {number(limit)};"
            yield f"{du} = {self._less(u, u0)};"

    def _observer(self) -> Iterator[str]:
        c = self.c
        for slot, i in enumerate(self.computed):
            # A slow state is written as a change: a float near 1 would round its pole coarsely.
            is_slow = c.A[i, i] > 0.5
            row = c.A[i] - is_slow * np.eye(1, len(c.A), i)[0]
            value = self.dialect.sum(terms(row, "s") + terms(c.B[i], "du") + terms(c.L[i], "e"))
            yield f"next[{slot}] = s[{i}] + ({value});" if is_slow else f"next[{slot}] = {value};"
        for rows, ahead in self.queues:
            yield "/* A delay: its queue moves up. */"
            yield f"for (int i = {rows.start}; i < {rows.stop}; ++i) s[i] = s[i + {ahead}];"
        for slot, i in enumerate(self.computed):
            yield f"s[{i}] = {self.name}_finite(next[{slot}]);"

    def _less(self, variable: str, constant: float) -> str:
        return self.dialect.sum([(1, variable), (-constant, "")])

    def _wrap(self, target: str, angle: str, period: float) -> Iterator[str]:
        if period:
            yield f"{target} -= {self.name}_whole_turns({angle}, {self.dialect.number(period)});"
