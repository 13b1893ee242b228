"""The exported C on simulated chips. Starts, lost samples and floats on the made-up rigs.

python -m benchmarks.chips [CONTROLLER.json ...]
"""

import logging
import sys
from dataclasses import replace

import numpy as np

import torchlqr
from benchmarks.boards import ATMEGA, M4F
from benchmarks.linear_rigs import MEASURED, Rig
from torchlqr import Controller
from torchlqr.control.model import Model
from torchlqr.control.precision import float_precision
from torchlqr.linalg import Array

STEPS = 200
LOST = 30

# The time includes the call, the loop, and making up a measurement that changes.
_TIMED = """
static controller_state state;
static float y[CONTROLLER_NUM_OUTPUTS], u[CONTROLLER_NUM_INPUTS];
static float reference[CONTROLLER_NUM_REFERENCES + 1];
__attribute__((noinline)) void step(void) { controller_step(&state, y, reference, u); }
static __attribute__((noinline)) uint32_t timed(void)
{
    uint32_t total = 0;
    controller_reset(&state);
    for (int t = 0; t < STEPS; ++t) {
        for (int i = 0; i < CONTROLLER_NUM_OUTPUTS; ++i)
            y[i] = (t + i) % 7 * 0.013f;
        reference[0] = y[0] + 0.1f;
        const uint32_t before = ticks();
        step();
        total += (uint16_t)(ticks() - before);
    }
    return total;
}
"""

# RAM is the static data and the deepest stack, found by painting the free memory beforehand.
_AVR_RUN = """
extern uint8_t __heap_start, __data_load_end;
static void run(void)
{
    volatile uint8_t *byte;
    for (byte = &__heap_start; (uintptr_t)byte < SP; ++byte)
        *byte = 0xa5;
    print(timed() * 8 / STEPS);
    for (byte = &__heap_start; *byte == 0xa5; ++byte) {}
    print((uintptr_t)&__heap_start - RAMSTART + RAMEND + 1 - (uintptr_t)byte);
    print((uintptr_t)&__data_load_end);
}
"""
_M4F_RUN = "static void run(void) { print(timed() * 40 / STEPS); }"


def on_chips(c: Controller) -> tuple[int, int, int, int]:
    """A step's instructions on the M4F; its cycles, bytes of RAM and of flash on the ATmega328P."""
    header, steps = c.to_c(float32=True), f"-DSTEPS={STEPS}"
    (instructions,) = M4F.run(header, _TIMED + _M4F_RUN, steps)
    cycles, ram, flash = ATMEGA.run(header, _TIMED + _AVR_RUN, steps)
    return instructions, cycles, ram, flash


def tutorial_motor() -> Controller:
    """As in docs/logs.md."""
    random = np.random.default_rng(0)
    volts = np.repeat([0.0, 3.0], [50, 150])
    speed, positions = 0.0, [0.0]
    for push in np.r_[0, 0, volts[:-3]] + 0.3 * random.normal(size=len(volts) - 1):
        speed += 0.01 * (30 * push - 6 * speed)
        positions.append(positions[-1] + 0.01 * speed)
    log = {"y": np.round(np.array(positions) * 650) / 650, "u": volts}
    model = torchlqr.identify(log, outputs="y", dt=0.01)
    return torchlqr.design(model, max_error=0.05, max_effort=2, track="y", u_min=-6, u_max=6)


def kiln() -> Controller:
    """Two lags behind a delay of 60 samples."""
    rig = Rig.of([[-0.005, 0], [0.05, -0.05]], [0.02, 0], [1], 1, 1, 0.01, 10, 1, 0.05, delay=60)
    random = np.random.default_rng(0)
    y, u = rig.record(random, rig.test_signal(random, 3000, hold=10))
    model = torchlqr.identify({"y": y + 600, "u": u + 50}, delay=60, outputs="y", dt=1)
    return torchlqr.design(model, max_error=1, max_effort=10, track="y", u_min=0, u_max=100)


def tracking(rig: Rig) -> tuple[Model, Controller]:
    """From the rig's log, with a tracked output for each input."""
    random = np.random.default_rng(0)
    y, u = rig.record(random, rig.test_signal(random, 3000))
    log = torchlqr.Log({"y": y, "u": u}, outputs="y")
    model = torchlqr.identify(log)
    return model, torchlqr.design(model, Q=rig.Q, R=rig.R, track=log.y_names[: u.shape[1]])


def at_rest(rig: Rig) -> tuple[Array, Array, Array]:
    """A state 100 times the noise from zero in the first outputs, its input and a load."""
    (n, m), load = rig.B.shape, 0.5 * rig.drive
    balance = np.block([[np.eye(n) - rig.A, -rig.B], [rig.C[:m], np.zeros((m, m))]])
    point = np.linalg.solve(balance, np.r_[np.zeros(n), 100 * rig.noise[:m]])
    return point[:n], point[n:] - load, load


def bump(rig: Rig, c: Controller, lost: int = 0, knows_start: bool = True) -> float:
    """The most that an output moves from rest, over its noise. The run itself has no noise."""
    x, u, load = at_rest(rig)
    rest, c = rig.C @ x, replace(c)
    if knows_start:
        c.reset(rest, u)
    most = 0.0
    for t in range(600):
        y = rig.C @ x
        most = max(most, np.abs((y - rest) / rig.noise).max())
        u = c.step(y * np.nan if 10 <= t < 10 + lost else y, rest[c.track])
        x = rig.A @ x + rig.B @ (u + load)
    return most


def main() -> None:
    logging.disable(logging.WARNING)
    controllers = {"the tutorial's motor": tutorial_motor(), "a delay of 60 samples": kiln()}
    controllers |= {path: Controller.load(path) for path in sys.argv[1:]}
    print("| controller | states | M4F: instructions | ATmega328P: cycles | RAM | flash |")
    print("| --- " * 6 + "|")
    for name, c in controllers.items():
        print(f"| {name} | {len(c.A)} |", *(f"{each:,} |" for each in on_chips(c)))
    print(f"\n| rig | `reset()` | `reset(y, u)` | and {LOST} lost samples | floats' reach |")
    print("| --- " * 5 + "|")
    for name, rig in MEASURED.items():
        model, c = tracking(rig)
        bumps = bump(rig, c, knows_start=False), bump(rig, c), bump(rig, c, LOST)
        reach = float_precision(c, model).reach / rig.noise[c.track]
        print(f"| {name} |", *(f"{each:.3g} |" for each in (*bumps, reach.min())))


if __name__ == "__main__":
    main()
