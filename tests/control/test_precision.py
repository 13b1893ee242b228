from dataclasses import replace

import numpy as np
import pytest

from benchmarks.boards import HOST
from tests.controllers import MOTOR, stored
from torchlqr.control.model import Model
from torchlqr.control.precision import float_precision

NOISE = 1e-3
ZERO = np.zeros(1)
MODEL = Model(MOTOR.A, MOTOR.B, MOTOR.C, 0 * MOTOR.B, NOISE**2 * np.eye(1), ZERO, ZERO)

# The motor in doubles under the controller in floats. Shows the largest error at rest.
PROGRAM = """
static void run(void)
{
    controller_state state;
    const float wanted = (float)WANTED, rest = 0;
    double position = WANTED, speed = 0, pending[] = {0, 0}, most = 0;
    controller_reset_at(&state, &wanted, &rest);
    for (int t = 0; t < 2000; ++t) {
        float y = (float)(position + (t % 2 ? 1e-3 : -1e-3)), u;
        controller_step(&state, &y, &wanted, &u);
        speed += 0.01 * (30 * pending[t % 2] - 6 * speed);
        position += 0.01 * speed;
        pending[t % 2] = (double)u;
        if (position - WANTED > most) most = position - WANTED;
        if (WANTED - position > most) most = WANTED - position;
    }
    print((uint32_t)(most * 1e6));
}
"""


@pytest.mark.skipif(bool(HOST.missing()), reason="needs a C compiler")
def test_the_stated_reach_of_floats_is_that_of_the_c():
    c = stored("motor")
    found = float_precision(c, replace(MODEL, scale=np.ones(2)))
    assert found.suffices
    (reach,) = found.reach
    assert f"up to {reach:.2g} in position" in found.text
    header = c.to_c(float32=True)
    near, far = (HOST.run(header, PROGRAM, f"-DWANTED={k * reach}")[0] / 1e6 for k in (1, 30))
    assert near < 2 * NOISE < far


def test_floats_do_not_suffice_for_small_moves_about_a_large_y0():
    found = float_precision(stored("motor", y0=np.array([1e6])), MODEL)
    assert not found.suffices
    assert "at y0, they move position by" in found.text


def test_data_without_noise_do_not_ask_for_endless_precision():
    found = float_precision(stored("motor"), replace(MODEL, S=1e-30 * MODEL.S, scale=np.ones(2)))
    assert found.suffices
    assert "1e-05 of the data's deviation" in found.text


@pytest.mark.parametrize("model", [None, replace(MODEL, B=-MODEL.B)])
def test_without_a_stable_loop_nothing_is_claimed(model):
    found = float_precision(stored("motor"), model)
    assert not found.suffices
    assert "not compared" in found.text
