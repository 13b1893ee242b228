"""A controller as a C99 header that needs no library, allocates nothing and compiles as C++.

Each non-zero entry of the matrices becomes a literal in the code. So zeros cost no time, and
nothing is copied to RAM, as constant tables are on AVR.
"""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchlqr.control import controller_file
from torchlqr.control.c_statements import Statements
from torchlqr.control.c_text import Dialect, comment, statement
from torchlqr.control.law import LARGEST, LAW, MOST_TURNS

if TYPE_CHECKING:
    from torchlqr.control.controller import Controller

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
    statements = Statements(c, dialect)
    turns = dialect.fill(_TURNS, most=dialect.number(MOST_TURNS)) if c.periods.any() else ""
    code = dialect.fill(
        _CODE,
        slots=max(len(c.A), 1),
        largest=LARGEST,
        largest_bits=int(np.float32(LARGEST).view(np.uint32)),
        started="\n    int started; /* or else the next step resets to its y */" * c.starts_at_y,
        start="the first measurement" if c.starts_at_y else "the operating point",
        turns=turns,
        reset=_block(statements.reset(), "dy", "s"),
        step=_block(statements.step(), "s", "e", "reference", *["r"] * bool(c.track)),
        applied=_block(statements.applied(), "s", "change"),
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
