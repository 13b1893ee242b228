from dataclasses import replace

import numpy as np
import pytest

import torchlqr
from benchmarks.linear_rigs import WHOLE, Rig
from tests.helpers import rig_log, run_rig
from torchlqr.checks.evidence import Evidence
from torchlqr.checks.judge import judge
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model


def on_scalar(a, **limits):
    plant = torchlqr.Plant(a, 1, discrete=True)
    goal = Goal.of(limits, ["y"], ["u"], plant.W, [])
    model = Model.of_state(plant.A, plant.B, plant.D0)
    return judge(Controller.of_gain(plant.optimum[0], goal), goal, Evidence("known", model))


def test_limits_that_let_the_noise_carry_an_unstable_plant_off():
    verdict = on_scalar(1.2, u_min=-0.3, u_max=0.3)
    assert verdict.level == "rejected"
    assert "runs away" in verdict.reasons[0]
    assert "plant.u_rate" in on_scalar(1.2, u_rate=0.1).reasons[0]
    assert on_scalar(1.2, u_min=-3, u_max=3).level == "trusted"


def test_a_stable_plant_that_is_mostly_at_its_limits_is_doubtful():
    verdict = on_scalar(0.9, u_min=-0.3, u_max=0.3)
    assert verdict.level == "doubtful"
    assert "at a limit" in verdict.reasons[0]
    assert on_scalar(0.9, u_min=-1.2, u_max=1.2).level == "trusted"


def test_the_operating_point_must_lie_within_the_limits():
    assert on_scalar(0.5, u_min=1, u_max=2).level == "rejected"


@pytest.mark.parametrize("key", ["states", "outputs"])
def test_limits_count_on_a_log_too(key):
    one = np.eye(1)
    y, u = rig_log(Rig(1.2 * one, one, one, one, np.zeros(1), one, one, np.ones(1)), 600)
    log = torchlqr.Log({"y": y, "u": u}, **{key: "y"})
    model = torchlqr.identify(log)
    for limit, expected in (0.3, "rejected"), (30, "trusted"):
        c = torchlqr.design(model, Q=1, R=1, u_min=-limit, u_max=limit)
        assert torchlqr.check(c, log, Q=1, R=1).level == expected


@pytest.mark.parametrize(("u_step", "cycles"), [(0.003, True), (0.3, False)])
def test_a_limit_cycle_behind_a_rate_limit_is_seen(u_step, cycles):
    rig = WHOLE["ball on beam"]
    model = replace(Model.of_state(rig.A, rig.B, 1e-12 * np.eye(3)), scale=np.full(4, 0.3))
    wishes = {"Q": rig.Q, "R": rig.R, "track": "y1"}
    c = replace(torchlqr.design(model, **wishes), u_step=np.array([u_step]))
    late = run_rig(rig, c, 2000, reference=[0.3])[1500:, 0]
    assert (np.ptp(late) > 0.1) == cycles
    verdict = torchlqr.check(c, model)
    assert verdict.level == ("doubtful" if cycles else "trusted")
    assert ("plant.u_rate" in str(verdict)) == cycles
