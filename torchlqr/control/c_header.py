"""A controller as a C99 header that needs no library, allocates nothing and compiles as C++.

Each non-zero entry of the matrices becomes a literal in the code. So zeros cost no time, and
nothing is copied to RAM, as constant tables are on AVR.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchlqr.control import controller_file
from torchlqr.control.c_text import Dialect, comment, statement, terms
from torchlqr.control.law import LARGEST, LAW, MOST_TURNS, averages_innovation, rest_gains

if TYPE_CHECKING:
    from torchlqr.control.controller import Controller

ROUNDING = 1e-12  # a Riccati solver leaves entries of this relative size where the answer is zero
AVR_LARGEST_ARRAY = 32767 // 4  # entries; its compiler refuses more, even if they are never read

_CODE = """
typedef struct {{
    {real} s[{slots}]; /* the observer's state */
    {real} du[{NAME}_NUM_INPUTS]; /* the input that was last applied, less u0 */{started}
}} {name}_state;

/* x, unless it is NaN or {largest:g} or more in size. Its bits tell that even under -ffast-math. */
static inline {real} {name}_finite_or({real} x, {real} otherwise)
{{
    union {{ float value; uint32_t bits; }} number;
    number.value = (float)x;
    return (number.bits & 0x7fffffffUL) < {largest_bits:#x}UL ? x : otherwise;
}}

static inline {real} {name}_finite({real} x)
{{
    return {name}_finite_or(x, 0);
}}
{turns}
/* Start as if the plant had long rested at y under u. A null pointer stands for y0 or u0. */
static inline void {name}_reset_at({name}_state *state, const {real} *y, const {real} *u)
{{
    {real} *s = state->s, *du = state->du, dy[{NAME}_NUM_OUTPUTS];

{reset}
}}

/* Start at {start}. */
static inline void {name}_reset({name}_state *state)
{{
    {name}_reset_at(state, 0, 0);
}}

/* One sample: reads y and reference, and writes u. A null reference stands for y0. */
static inline void {name}_step(
    {name}_state *state, const {real} *y, const {real} *reference, {real} *u)
{{
    {real} *s = state->s, *du = state->du;
    {real} predicted[{NAME}_NUM_OUTPUTS], e[{NAME}_NUM_OUTPUTS];
{step}
}}

/* Call this after a step if u was applied in place of what the step wrote, as by hand. */
static inline void {name}_applied({name}_state *state, const {real} *u)
{{
    {real} *s = state->s, *du = state->du, change[{NAME}_NUM_INPUTS];

{applied}
}}

/* The numbers again, for programs that read them. The functions above use none of these. */
"""

_TURNS = """
/* The multiple of the period that is nearest to the angle. */
static inline {real} {name}_whole_turns({real} angle, {real} period)
{{
    const {real} turns = angle / period + 0.5{f};
    {real} whole;
    if (!(turns > -{most} && turns < {most}))
        return angle;
    whole = ({real})(long)turns;
    return period * (whole > turns ? whole - 1 : whole);
}}
"""

_DOT = """
/* Row `row` of one of these matrices, which has `count` columns, times v. */
static inline double {name}_dot(const double *matrix, int row, const double *v, int count)
{{
    double sum = 0;
    for (int j = 0; j < count; ++j)
        sum += matrix[row * count + j] * v[j];
    return sum;
}}
"""


def controller_header(c: "Controller", name: str, float32: bool, notes: Sequence[str] = ()) -> str:
    """`notes` go into the opening comment, after the verdict."""
    dialect = Dialect(name, float32)
    writer = _Writer(c, dialect)
    turns = dialect.fill(_TURNS, most=dialect.number(MOST_TURNS)) if c.periods.any() else ""
    code = dialect.fill(
        _CODE,
        slots=max(len(c.A), 1),
        largest=LARGEST,
        largest_bits=int(np.float32(LARGEST).view(np.uint32)),
        started="\n    int started; /* or else the next step resets to its y */" * c.starts_at_y,
        start="the first measurement" if c.starts_at_y else "the operating point",
        turns=turns,
        reset=_block(writer.reset(), "dy", "s"),
        step=_block(writer.step(), "s", "e", "reference", *["r"] * bool(c.track)),
        applied=_block(writer.applied(), "s", "change"),
    )
    body = "#include <float.h>\n#include <stdint.h>\n\n"
    body += dialect.defines(
        STATES=len(c.A), OUTPUTS=len(c.y0), INPUTS=len(c.u0), REFERENCES=len(c.track)
    )
    body += _sample_time(c, dialect) + code + _tables(c, dialect)
    about = ["A controller from torchlqr.", *description(c), *notes]
    if c.track:
        about.append(f"References: {', '.join(c.y_names[i] for i in c.track)}.")
    return dialect.file([*about, f"{LAW}."], body)


def description(c: "Controller") -> list[str]:
    """What every exported file says of its controller."""
    return [
        controller_file.in_words(c.verdict or controller_file.UNCHECKED),
        f"Measured: {', '.join(c.y_names)}. Inputs: {', '.join(c.u_names)}.",
        f"Operating point: y0 = {c.y0.tolist()}, u0 = {c.u0.tolist()}.",
        *([f"Apply it once every dt = {c.dt:g}."] if c.dt else []),
    ]


def _sample_time(c: "Controller", dialect: Dialect) -> str:
    """With what the verdict says of it, as when the log's unit of time was a guess."""
    if not c.dt:
        return ""
    doubts = [each for each in (c.verdict or {}).get("reasons", ()) if "plant.dt" in each]
    define = f"#define {dialect.name.upper()}_DT {dialect.number(c.dt)} /* seconds */\n"
    return comment(doubts) + define if doubts else define


def _tables(c: "Controller", dialect: Dialect) -> str:
    vectors = ("y0", "u0", "u_min", "u_max", "u_step", "periods")
    text = "".join(dialect.array(key, getattr(c, key)) for key in vectors)
    track = ", ".join(map(str, c.track or [0]))
    text += f"static const int {dialect.name}_track[] = {{{track}}};\n"
    if dialect.float32:  # a header for a small chip stays short: the JSON has the matrices
        return text
    matrices = "".join(dialect.array(key, getattr(c, key)) for key in "ABCLKDF")
    if c.A.size > AVR_LARGEST_ARRAY:
        matrices = f"#ifndef __AVR__\n{matrices}#endif\n"
    return text + matrices + dialect.fill(_DOT)


def _block(lines: Iterator[str], *maybe_unused: str) -> str:
    """A function's statements. Casts keep compilers quiet where a matrix is empty or zero."""
    code = list(lines)
    for name in maybe_unused:
        if not any(re.search(rf"= .*\b{name}( \?|\[)", line) for line in code):
            code.append(f"(void){name};")
    return "\n".join(map(statement, code))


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


class _Writer:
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
