import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.boards import ATMEGA, HOST, HOST_CPP, M4F
from benchmarks.chips import at_rest
from tests.controllers import stored, tracking


def on(board, float32, name):
    reason = f"needs {' and '.join(board.missing())}; .ci/run installs the toolchains"
    marks = pytest.mark.skipif(bool(board.missing()), reason=reason)
    return pytest.param(board, float32, marks=marks, id=name)


HOSTS = [on(HOST, False, "C"), on(HOST_CPP, True, "C++ floats")]
CHIPS = [on(ATMEGA, False, "AVR"), on(ATMEGA, True, "AVR floats"), on(M4F, True, "M4F floats")]

# A number is printed as two floats, which add up to nearly a double.
SUPPORT = """
#include <math.h>
#define P CONTROLLER_NUM_OUTPUTS
#define M CONTROLLER_NUM_INPUTS
static void show(real x)
{
    union { float value; uint32_t bits; } part;
    for (int i = 0; i < 2; ++i) {
        part.value = (float)x;
        print(part.bits);
        x -= (real)part.value;
    }
}
static const volatile real bad[] = {(real)NAN, (real)INFINITY, -(real)INFINITY, (real)3e38f};
"""

LOOP = """
static void run(void)
{
    static controller_state state;
    real x[N], next[N], y[P], u[M];
    for (int i = 0; i < N; ++i) x[i] = start[i];
    for (int t = 0; t < 160; ++t) {
        for (int i = 0; i < P; ++i) {
            y[i] = offset[i];
            for (int j = 0; j < N; ++j) y[i] += C[i * N + j] * x[j];
        }
        if (t == 0) controller_reset_at(&state, y, hand);
        if (t >= 60 && t < 68) y[0] = bad[t % 4];
        controller_step(&state, y, t < 100 ? wanted : 0, u);
        if (t >= 3 && t < 8) {
            for (int i = 0; i < M; ++i) u[i] = hand[i] + 1;
            controller_applied(&state, u);
        }
        for (int i = 0; i < M; ++i) show(u[i]);
        for (int i = 0; i < N; ++i) {
            next[i] = 0;
            for (int j = 0; j < N; ++j) next[i] += A[i * N + j] * x[j];
            for (int j = 0; j < M; ++j) next[i] += B[i * M + j] * (u[j] + load[j]);
        }
        for (int i = 0; i < N; ++i) x[i] = next[i];
    }
}
"""

HOSTILE = """
static void run(void)
{
    static controller_state state;
    for (int t = 0; t < 7 * 7 * 2; ++t) {
        const real values[] = {bad[0], bad[1], bad[2], bad[3], (real)9e29f, (real)-9e29f, 1};
        real u;
        if (t % 20 == 0) controller_reset_at(&state, &values[t / 20], &values[t / 20 + 1]);
        controller_step(&state, &values[t % 7], &values[t / 14], &u);
        show(u);
        if (t % 3 == 0) controller_applied(&state, &values[t / 3 % 7]);
        for (int i = 0; i < CONTROLLER_NUM_STATES; ++i) show(state.s[i]);
    }
}
"""


def run(board, float32, c, program, *flags, **tables):
    """The numbers that the program shows."""
    real, suffix = ("float", "f") if float32 else ("double", "")
    text = f"typedef {real} real;\n{SUPPORT}"
    for name, values in tables.items():
        entries = ", ".join(f"{each!r}{suffix}" for each in np.ravel(values).tolist())
        text += f"static const real {name}[] = {{{entries}}};\n"
    words = board.run(c.to_c(float32=float32), text + program, *flags)
    return words.view(np.float32).astype(float).reshape(-1, 2).sum(1)


@pytest.mark.parametrize(("board", "float32"), HOSTS + CHIPS)
@pytest.mark.parametrize("name", ["stored motor", "column"])
def test_the_c_closes_the_loop_as_python_does(board, float32, name):
    """From rest under a load: by hand, to a set point, through lost samples, and back to y0."""
    rig, c = tracking(name)
    x, hand, load = at_rest(rig)
    limits = {"u_min": hand - 1.2, "u_max": hand + 1.5, "u_step": np.full(len(hand), 0.9)}
    offset, wanted = np.array([7.0, -3])[: len(hand)], np.array([12.0, -4])[: len(hand)]
    c = replace(c, y0=offset, **limits)
    if name == "stored motor":  # an angle that passes the point opposite y0, from 0.9 to 1.2
        c, offset, wanted = replace(c, periods=np.array([2.0])), offset - 3.2, wanted + 0.2
    tables = {"A": rig.A, "B": rig.B, "C": rig.C, "start": x, "hand": hand, "load": load}
    tables |= {"offset": offset, "wanted": wanted}
    found = run(board, float32, c, LOOP, f"-DN={len(x)}", **tables)

    c.reset(offset + rig.C @ x, hand)
    expected = []
    for t in range(160):
        y = offset + rig.C @ x
        y[0] = np.nan if 60 <= t < 68 else y[0]
        u = c.step(y, wanted if t < 100 else None)
        if 3 <= t < 8:
            c.applied(u := hand + 1)
        expected.append(u)
        x = rig.A @ x + rig.B @ (u + load)
    tolerance = 2e-3 if float32 or board is ATMEGA else 1e-9
    np.testing.assert_allclose(found, np.ravel(expected), atol=tolerance, rtol=0)
    if name == "stored motor":  # the run meets every limit
        changes = np.diff(expected[8:], axis=0)
        assert (changes.min(), changes.max()) == pytest.approx((-0.9, 0.9))
        assert (np.min(expected), np.max(expected)) == (c.u_min, c.u_max)


@pytest.mark.parametrize(("board", "float32"), HOSTS + CHIPS)
def test_nothing_leaves_the_state_or_the_input_not_finite(board, float32):
    c = stored("motor", u_min=np.array([-np.inf]), u_max=np.array([np.inf]))
    c.A[:2] *= 1e9
    found = run(board, float32, c, HOSTILE, *["-ffast-math"] * (board is M4F))
    assert len(found) == 98 * 6
    assert np.abs(found).max() < 1e30


@pytest.mark.parametrize(("board", "float32"), HOSTS[:1])
def test_the_released_names_still_work(board, float32):
    program = """
    static void run(void)
    {
        const double y[] = {1, 0.1}, s[] = {1, 2, 3, 4, 5};
        double u;
        controller_state state;
        controller_reset(&state);
        controller_step(&state, y, 0, &u);
        show(u), show(state.s[3]), show(controller_finite(bad[0])), show(CONTROLLER_DT);
        show(controller_dot(controller_C, 1, s, CONTROLLER_NUM_STATES));
        show(controller_A[7]), show(controller_B[4]), show(controller_L[3]), show(controller_K[2]);
        show(controller_D[1]), show(controller_y0[0]), show(controller_u0[0]);
        show(controller_periods[1]), show(controller_u_max[0] > 1e307 && controller_u_min[0] < 0);
        show(controller_F[0] + controller_track[0] + CONTROLLER_NUM_REFERENCES);
    }
    """
    c = stored("crane")
    expected = [*c.step([1, 0.1]), c.state[3], 0, c.dt, c.C[1] @ [1, 2, 3, 4, 5], c.A[1, 2]]
    expected += [c.B[4, 0], c.L[1, 1], c.K[0, 2], c.D[0, 1], c.y0[0], c.u0[0], 2 * np.pi, 1, 0]
    np.testing.assert_allclose(run(board, float32, c, program), expected, rtol=1e-12)


@pytest.mark.parametrize(("board", "float32"), HOSTS[:1])
def test_a_controller_of_zeros_compiles_without_warnings(board, float32):
    c = stored("gain", D=np.zeros((2, 2)), F=np.zeros((2, 1)), track=[0])
    program = """static void run(void) {
        controller_state state; double u[M];
        controller_reset(&state); controller_step(&state, controller_y0, 0, u); show(u[1]); }"""
    assert run(board, float32, c, program) == 3


@pytest.mark.parametrize(("board", "float32"), HOSTS[:1])
def test_the_c_may_start_at_its_first_measurement(board, float32):
    program = """static void run(void) {
        controller_state state; double u; const double y[] = {2, 0.1, 0.2};
        controller_reset(&state);
        for (int t = 0; t < 2; ++t) { controller_step(&state, y + t, 0, &u); show(u); } }"""
    c = stored("crane", starts_at_y=True)
    expected = [*c.step([2, 0.1]), *c.step([0.1, 0.2])]
    np.testing.assert_allclose(run(board, float32, c, program), expected, rtol=1e-10)


def delayed(samples):
    """The stored motor's controller with a longer queue."""
    c, more = stored("motor"), [2] * samples
    A = np.insert(np.insert(c.A, more, 0, 0), [3] * samples, 0, 1)
    A[2 : samples + 3] = np.eye(samples + 1, len(A), 3)
    rows = {key: np.insert(getattr(c, key), more, 0, 0) for key in "BL"}
    return replace(c, A=A, C=np.insert(c.C, more, 0, 1), K=np.insert(c.K, more, 0.1, 1), **rows)


def test_a_delay_is_a_queue_and_adds_one_product_a_sample():
    short, long = (delayed(samples).to_c(float32=True) for samples in (1, 101))
    assert len(re.findall(r"f \* ", long)) - len(re.findall(r"f \* ", short)) == 100
    assert "for (int i = 2; i < 104; ++i) s[i] = s[i + 1];" in long
    assert max(map(len, long.splitlines())) <= 100


@pytest.mark.parametrize(("board", "float32"), CHIPS[:1])
def test_matrices_too_large_for_an_avr_stay_out_of_its_way(board, float32):
    program = """static void run(void) {
        static controller_state state; real u;
        controller_step(&state, controller_y0, 0, &u); show(u); }"""
    c = delayed(100)
    assert run(board, float32, c, program) == pytest.approx(c.u0)


def test_what_c_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="C identifier"):
        stored("gain").to_c("a b")
    with pytest.raises(ValueError, match="too large for a float"):
        stored("gain", D=1e39 * np.eye(2)).to_c(float32=True)
