import control
import numpy as np
import pytest
import scipy.optimize

from tests.designs import s, sampled
from torchlqr.control.frequency import balanced_gain, determinant, inverse, product
from torchlqr.control.loop import Loop
from torchlqr.control.margins import describe, margins


def pi(gain, reset):
    return np.eye(1), np.eye(1), -gain / reset * np.eye(1), -gain * np.eye(1)


@pytest.mark.parametrize("delay", [3, 70])
@pytest.mark.parametrize("system", [1 / (s + 1), 1 / s, 9 / (s**2 + 0.01 * s + 9), 1 / (s - 0.2)])
def test_stability_and_peak_need_no_poles(system, delay):
    grid = np.append(np.geomspace(1e-4, np.pi, 3000), np.linspace(0.029, 0.031, 1000))
    model, z = sampled(system, 0.01, delay), np.exp(1j * grid)
    plant = control.tf(control.c2d(control.ss(system), 0.01))(z) / z**delay
    for gain in -0.5, 0.001, 0.1, 0.6, 1.4, 3, 70:
        loop = Loop(model, pi(gain, 800))
        assert loop.stable == (np.abs(np.linalg.eigvals(loop.F)).max() < 1)
        peak = np.abs(1 / (1 + plant * gain * (1 + 1 / 800 / (z - 1)))).max()
        assert loop.peak == (pytest.approx(peak, rel=0.03) if loop.stable else np.inf)


def test_the_columns_of_measured_disturbances_are_outside_the_loop():
    model, (a, b, c, d) = sampled(1 / (s + 1), 0.1), pi(2, 10)
    wider = a, np.hstack([b, [[5]]]), c, np.hstack([d, [[-3]]])
    assert margins(Loop(model, wider)) == margins(Loop(model, (a, b, c, d)))


def test_margins_that_were_stored_without_the_peak_are_described():
    found = margins(Loop(sampled(1 / (s + 1), 0.1), pi(2, 10)))
    assert describe(found, None)["sensitivity"] == f"{found.pop('sensitivity'):.3g}"
    assert "sensitivity" not in describe(found, None)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_stacks_of_small_matrices(m):
    random = np.random.default_rng(m)
    M, N = random.standard_normal((2, 5, m, m, 2)) @ [1, 1j]
    np.testing.assert_allclose(product(M, N), M @ N)
    np.testing.assert_allclose(inverse(M), np.linalg.inv(M))
    np.testing.assert_allclose(determinant(M), np.linalg.det(M))

    def gain(logs):
        return np.linalg.norm(M[0] * np.exp(logs[:, None] - logs), 2)

    least, units = scipy.optimize.minimize(gain, np.zeros(m)).fun, 1e3 ** np.arange(m)
    assert least * 0.999 < balanced_gain(M)[0] < least * 1.05
    np.testing.assert_allclose(balanced_gain(M * units[:, None] / units), balanced_gain(M), 1e-2)
