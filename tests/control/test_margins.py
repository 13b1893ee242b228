import control
import numpy as np
import pytest

from benchmarks.linear_rigs import MEASURED, Rig
from torchlqr.control.loop import Loop
from torchlqr.control.margins import margins
from torchlqr.control.model import Model


def loop_of(rig, controller, gain=1.0):
    p, m = len(rig.C), len(rig.R)
    model = Model(rig.A, rig.B * gain, rig.C, 0 * rig.C.T, np.eye(p), np.zeros(p), np.zeros(m))
    return Loop(model, controller)


@pytest.mark.parametrize("name", ["crane", "balancer", "oven", "magnet", "belt drive"])
def test_margins_match_python_control(name):
    rig = MEASURED[name]
    L = -control.ss(*rig.optimal(), 1) * control.ss(rig.A, rig.B, rig.C, 0, 1)
    w = np.geomspace(1e-3, 3.14, 3000)
    gains, phases, _, _, crossings, _ = control.stability_margins(control.frd(L, w), returnall=True)
    gains = np.append(gains, -1 / L(-1).real)  # the grid stops short of the Nyquist frequency
    found = margins(loop_of(rig, rig.optimal()))
    assert found["gain_high"] == pytest.approx(gains[gains > 1].min(), rel=1e-3)
    assert found["phase"] == pytest.approx(np.abs(phases).min(), rel=1e-3)
    assert found["delay"] == pytest.approx((np.radians(phases % 360) / crossings).min(), rel=1e-3)
    assert found["disk"] == pytest.approx(control.disk_margins(L, w)[0], rel=1e-3)


@pytest.mark.parametrize("name", ["balancer", "magnet", "column"])
def test_the_loop_turns_unstable_at_its_gain_margins(name):
    rig = MEASURED[name]
    found, inputs = margins(loop_of(rig, rig.optimal())), np.eye(len(rig.R))
    for edge, beyond in (found["gain_high"], 1.001), (found["gain_low"], 0.999):
        for factor, stable in [(edge / beyond, True), (edge * beyond, False)] * (edge > 0):
            loops = [loop_of(rig, rig.optimal(), 1 + (factor - 1) * one) for one in inputs]
            assert all(loop.stable for loop in loops) == stable


def test_a_resonance_far_narrower_than_any_grid_is_found():
    rig = Rig.of([[0, 1], [-100, -1e-4]], [0, 1], [0], 0.01, 1, 1, 1, 1)
    gain = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[-0.01]])
    edge = margins(loop_of(rig, gain))["gain_high"]
    assert edge == pytest.approx(2, rel=0.01)  # the hold's lag of dt / 2 cancels the damping
    assert margins(loop_of(rig, gain, 3.0)) is None
