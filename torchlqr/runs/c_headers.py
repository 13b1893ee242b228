"""C99 headers that need no library and allocate nothing. They also compile as C++."""

import re
import textwrap
from collections.abc import Iterable

import numpy as np

from torchlqr.control.controller import Controller
from torchlqr.linalg import Array

_GAIN_ACTION = """
/* Writes u = -Kx. The arrays must not overlap. */
static inline void {name}_action(const double x[{NAME}_NUM_STATES], double u[{NAME}_NUM_INPUTS])
{{
    for (int i = 0; i < {NAME}_NUM_INPUTS; ++i) {{
        u[i] = 0.0;
        for (int j = 0; j < {NAME}_NUM_STATES; ++j)
            u[i] -= {name}_K[i][j] * x[j];
    }}
}}
"""

_CONTROLLER = """
typedef struct {{
    double s[{slots}];
}} {name}_state;

/* Call this before the first step, and whenever the loop is closed anew. */
static inline void {name}_reset({name}_state *state)
{{
    for (int i = 0; i < {slots}; ++i)
        state->s[i] = 0.0;
}}

/* Row `row` of a matrix with `count` columns, times v. */
static inline double {name}_dot(const double *matrix, int row, const double *v, int count)
{{
    double sum = 0.0;
    for (int j = 0; j < count; ++j)
        sum += matrix[row * count + j] * v[j];
    return sum;
}}

/* Zero in place of a NaN or an infinity. */
static inline double {name}_finite(double x)
{{
    return x >= -1e308 && x <= 1e308 ? x : 0.0;
}}

/* One sample: reads y and reference, and writes u. A null reference stands for y0. */
static inline void {name}_step(
    {name}_state *state, const double *y, const double *reference, double *u)
{{
    const int n = {NAME}_NUM_STATES, p = {NAME}_NUM_OUTPUTS, m = {NAME}_NUM_INPUTS;
    const int k = reference ? {NAME}_NUM_REFERENCES : 0;
    double s[{slots}], e[{NAME}_NUM_OUTPUTS], r[{references}] = {{0.0}}, du[{NAME}_NUM_INPUTS];
    for (int i = 0; i < {slots}; ++i)
        s[i] = state->s[i];
    for (int i = 0; i < p; ++i) {{
        const double period = {name}_periods[i];
        e[i] = {name}_finite(y[i] - {name}_y0[i] - {name}_dot({name}_C, i, s, n));
        if (period > 0.0 && e[i] / period < 1e15 && e[i] / period > -1e15) {{
            const double turns = e[i] / period + 0.5, whole = (double)(long long)turns;
            e[i] -= period * (whole > turns ? whole - 1.0 : whole);
        }}
    }}
    for (int i = 0; i < k; ++i)
        r[i] = {name}_finite(reference[i] - {name}_y0[{name}_track[i]]);
    for (int i = 0; i < m; ++i) {{
        u[i] = {name}_u0[i] - {name}_dot({name}_K, i, s, n) - {name}_dot({name}_D, i, e, p)
             + {name}_dot({name}_F, i, r, k);
        u[i] = u[i] < {name}_u_min[i] ? {name}_u_min[i] : u[i];
        u[i] = u[i] > {name}_u_max[i] ? {name}_u_max[i] : u[i];
        du[i] = u[i] - {name}_u0[i];
    }}
    for (int i = 0; i < n; ++i)
        state->s[i] = {name}_dot({name}_A, i, s, n) + {name}_dot({name}_B, i, du, m)
                    + {name}_dot({name}_L, i, e, p);
}}
"""


def gain_header(K: Array, controller: Controller, name: str, about: list[str], acts: bool) -> str:
    """Only a gain that `acts` on what is measured comes with a function."""
    NAME, rows = name.upper(), ",\n".join(f"    {{{_numbers(row)}}}" for row in K)
    body = _defines(NAME, STATES=K.shape[1], INPUTS=len(K))
    body += (
        f"\nstatic const double {name}_K[{NAME}_NUM_INPUTS][{NAME}_NUM_STATES] = {{\n{rows}\n}};\n"
    )
    body += _array(f"{name}_y0", controller.y0) + _array(f"{name}_u0", controller.u0)
    return _file(NAME, about, body + _GAIN_ACTION.format(name=name, NAME=NAME) * acts)


def controller_header(c: Controller, name: str, about: list[str]) -> str:
    NAME, n, k = name.upper(), len(c.A), len(c.track)
    body = _defines(NAME, STATES=n, OUTPUTS=len(c.y0), INPUTS=len(c.u0), REFERENCES=k)
    body += f"#define {NAME}_DT {c.dt!r} /* seconds */\n" * bool(c.dt)
    body += (
        "\n/* Matrices are stored row by row. An empty one holds a zero that is never read. */\n"
    )
    for key in (*"ABCLKDF", "y0", "u0", "u_min", "u_max", "periods"):
        body += _array(f"{name}_{key}", getattr(c, key))
    body += f"static const int {name}_track[] = {{{', '.join(map(str, c.track or [0]))}}};\n"
    code = _CONTROLLER.format(name=name, NAME=NAME, slots=max(n, 1), references=max(k, 1))
    return _file(NAME, about, body + code)


def _file(NAME: str, about: list[str], body: str) -> str:
    lines = [line for text in about for line in textwrap.wrap(_harmless(text), 95)]
    return "/* {}\n */\n#ifndef {N}_H\n#define {N}_H\n\n{}\n#endif\n".format(
        "\n * ".join(lines), body, N=NAME
    )


def _harmless(text: str) -> str:
    """Text that cannot end its comment, join lines or form a trigraph."""
    text = "".join(letter if letter.isprintable() else " " for letter in text.replace("\\", "|"))
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)


def _defines(NAME: str, **sizes: int) -> str:
    return "".join(f"#define {NAME}_NUM_{key} {size}\n" for key, size in sizes.items())


def _array(symbol: str, values: Array) -> str:
    rows = np.atleast_2d(values.clip(-1e308, 1e308) if values.size else np.zeros(1))
    text = ",\n".join(f"    {_numbers(row)}" for row in rows)
    text = text.strip() if len(rows) == 1 else f"\n{text}\n"
    return f"static const double {symbol}[] = {{{text}}};\n"


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(repr(float(each)) for each in values)
