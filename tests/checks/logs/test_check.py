from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import torchlqr
from benchmarks.blemishes import BLEMISHES
from benchmarks.linear_rigs import MEASURED, WHOLE, Rig
from tests.helpers import learn_rig, rig_log, summary_of


def checked(rig, y, u, key, more=None, **wishes):
    """The controller and its verdict. By default, the rig's own optimum is asked for."""
    wishes = wishes or {"Q": rig.Q, "R": rig.R}
    log = torchlqr.Log({"y": y, "u": u} | (more or {}), **{key: "y"})
    c = torchlqr.design(torchlqr.identify(log), **wishes)
    return c, torchlqr.check(c, log, **{k: wishes[k] for k in ("Q", "R") if k in wishes})


def blemished(rig, name, key):
    truth, y, u, *spare = BLEMISHES[name](rig, np.random.default_rng(7))
    c, verdict = checked(rig, y[:1500], u[:1500], key, {"w": spare[0][:1500]} if spare else None)
    return truth.gap(c.linear()), verdict


@pytest.mark.parametrize("name", ["none", "offsets", "slight sensor noise", "smooth test signal"])
@pytest.mark.parametrize(("key", "rigs"), [("states", WHOLE), ("outputs", MEASURED)])
def test_a_good_controller_is_trusted(name, key, rigs):
    gap, verdict = blemished(rigs["converter"], name, key)
    assert gap < 0.05
    assert verdict.level == "trusted"


def test_a_hidden_delay_is_rejected_as_states_and_solved_as_outputs():
    rig = WHOLE["balancer"].lagged(0.0).lagged(0.0).lagged(0.5)
    y, u = rig_log(rig)
    as_states, as_outputs = (learn_rig(rig, y, u, key) for key in ("states", "outputs"))
    assert rig.gap(as_states.controller.linear()) == np.inf
    assert as_states.verdict.level == "rejected"
    assert "plant.outputs" in as_states.verdict.reasons[0]
    assert as_states.summary["objective"] == 1e12
    assert rig.gap(as_outputs.controller.linear()) < 0.05
    assert as_outputs.verdict.level == "trusted"


@pytest.mark.parametrize(
    ("rig", "name", "key", "cause"),
    [
        (WHOLE["crane"], "input logged late", "states", "shift the input columns"),
        (MEASURED["converter"].lagged(0.0), "feedback alone, rounded", "outputs", "pure feedback"),
        (WHOLE["crane"], "feedback alone, rounded", "states", "pure feedback"),
        (MEASURED["converter"], "one sine", "outputs", "one sine"),
        (WHOLE["converter"], "disturbance left out", "states", "plant.disturbances=w"),
        (MEASURED["converter"], "every third row", "outputs", "plant.control_dt"),
        (MEASURED["three rooms"], "newest row first", "outputs", "newest first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(rig, name, key, cause):
    verdict = blemished(rig, name, key)[1]
    assert verdict.level != "trusted"
    assert cause in verdict.reasons[0]


def test_a_controller_is_judged_on_the_plant_as_it_was_last():
    rig = replace(WHOLE["converter"], R=np.eye(1))
    y, u = rig_log(rig, actuator=lambda t, u: u * (1 if t > 1600 else 0.2))
    result = learn_rig(rig, y, u, "states")
    assert rig.gap(result.controller.linear()) > 0.15
    assert result.verdict.level != "trusted"
    assert "changed: after about 80%" in str(result.verdict)


def on_lag(poles=0.7, gain=lambda y: 1.0, noise=2.0, key="states"):
    """A log of y' = pole y + gain u + noise w, under a random input. Each third has its pole."""
    (u, w), y = np.random.default_rng(0).standard_normal((2, 3000)), np.zeros(3001)
    for t, pole in enumerate(np.repeat(np.zeros(3) + poles, 1000)):
        y[t + 1] = pole * y[t] + gain(y[t]) * u[t] + noise * w[t]
    return checked(None, y[:-1], u, key, Q=1, R=0.01)[1]


@pytest.mark.parametrize(
    ("plant", "reason"),
    [
        ({"poles": (0.1, 0.7, 0.7)}, "first third alone"),
        ({"poles": (0.7, 0.7, 0.1)}, "last third alone"),
        ({"poles": 0.9, "gain": lambda y: 3 / (1 + 2 * y * y), "noise": 1.0}, "small signals"),
        ({"poles": (0.7, 0.7, 0.9), "noise": 0.1, "key": "outputs"}, "predicts the last third"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_log_that_no_one_linear_model_fits_is_doubted(plant, reason):
    verdict = on_lag(**plant)
    assert verdict.level != "trusted"
    assert reason in str(verdict)


@pytest.mark.parametrize("step_at", [1, 60, 330])
def test_one_step_is_enough_wherever_it_lies(step_at):
    u = 1.0 * (np.arange(450) >= step_at)
    plant = scipy.signal.dlti([0.08], [1, -0.96, 0, 0, 0, 0], dt=1)
    y = plant.output(u, None)[1][:, 0] + 0.01 * np.random.default_rng(0).standard_normal(len(u))
    c, verdict = checked(None, y, u, "outputs", max_error=0.2, max_effort=1, track="y")
    assert verdict.level == "trusted"
    assert torchlqr.check(c, plant).margins["sensitivity"] < 2


def test_the_witness_sees_what_a_model_of_too_low_an_order_has_missed():
    rig = MEASURED["converter"]
    result = learn_rig(rig, *rig_log(rig, 1000), order=1)
    assert rig.gap(result.controller.linear()) > 2
    assert result.verdict.level == "rejected"
    assert "assumes no order" in result.verdict.reasons[0]


def test_a_short_log_leaves_plausible_models_on_which_the_controller_fails():
    one = np.eye(1)
    rig = Rig(3 * one, one, one, one, np.zeros(1), one, one, np.full(1, 0.4))
    verdicts = [checked(rig, *rig_log(rig, rows), "states")[1] for rows in (40, 3000)]
    assert verdicts[0].level != "trusted"
    assert "fit it about as well" in str(verdicts[0])
    assert verdicts[1].level == "trusted"


def test_a_loop_that_is_slower_than_the_log_is_doubted():
    rig = MEASURED["converter"]
    y, u = rig_log(rig, 300)
    c, verdict = checked(rig, y, u, "outputs", max_error=1, max_effort=0.1, track="y")
    assert verdict.level == "trusted"
    gain = (rig.C @ np.linalg.solve(np.eye(len(rig.A)) - rig.A, rig.B)).item()
    one = np.eye(1)
    for steps, is_slow in (100, False), (30_000, True):  # an integrator's time constant
        K, F = one / (steps * gain), 0 * one
        integrator = replace(c, A=one, B=0 * one, C=0 * one, L=one, K=K, D=0 * one, F=F)
        told = str(torchlqr.check(integrator, {"y": y, "u": u}))
        assert ("longer to follow" in told) == is_slow


def test_any_controller_is_judged_on_the_log_of_a_repaired_plant():
    rig = MEASURED["converter"]
    c, _ = checked(rig, *rig_log(rig, 600), "outputs", max_error=1, max_effort=0.1, track="y")
    for strength, expected in (1, "trusted"), (2.2, "doubtful"), (6, "rejected"):
        y, u = rig_log(replace(rig, B=strength * rig.B), 600, seed=1)
        assert torchlqr.check(c, {"y": y, "u": u}).level == expected


def test_a_guessed_unit_of_time_is_always_told():
    rig = WHOLE["converter"]
    verdict = checked(rig, *rig_log(rig, 300), "states", {"time": 10 * np.arange(300)})[1]
    assert verdict.level == "trusted"
    assert "plant.dt" in verdict.reasons[-1]


def test_saturation_is_named_and_the_limits_mend_it():
    rig = WHOLE["crane"]
    y, u = rig_log(rig, actuator=lambda _, u: u.clip(-0.8, 1.2))
    reason = learn_rig(rig, y, u, "states").verdict.reasons[0]
    low, _, high = reason.partition("near ")[2].partition(",")[0].split()
    assert (float(low), float(high)) == pytest.approx((-0.8, 1.2), abs=0.1)
    result = learn_rig(rig, y, u, "states", u_min=-0.8, u_max=1.2)
    assert rig.gap(result.controller.linear()) < 0.002
    assert "saturate" not in str(result.verdict)


def test_a_dead_zone_is_named():
    rig = WHOLE["crane"]
    y, u = rig_log(rig, actuator=lambda _, u: u - u.clip(-0.5, 0.5))
    reason = learn_rig(rig, y, u, "states").verdict.reasons[0]
    assert "dead zone" in reason
    assert float(reason.partition("within ")[2].split()[0]) == pytest.approx(0.5, abs=0.1)


def test_limits_that_the_logged_plant_never_felt_leave_the_fit_alone():
    rig = WHOLE["crane"]
    result = learn_rig(rig, *rig_log(rig), "states", u_min=-0.5, u_max=0.5)
    assert rig.gap(result.controller.linear()) < 0.002
    assert result.controller.step([9, 0, 0, 0]) == -0.5


def test_both_costs_are_without_the_offset_and_the_test_signal():
    rig, random = WHOLE["balancer"], np.random.default_rng(0)
    y, u = rig.record(random, rig.test_signal(random, 20_000, hold=1) / 2)
    K0 = -rig.optimal(20)[3]
    evidence = learn_rig(rig, y + 40, u + 9, "states", K0=K0).summary["seeds"][0]["evidence"]
    for side, softness in (evidence["start"], 20), (evidence["learned"], 1):
        assert 0 < side["low"] < rig.cost(rig.optimal(softness)) < side["high"] < 2 * side["low"]


@pytest.mark.page
def test_a_rejected_run_fails_keeps_its_files_and_exports_only_by_force(cli):
    y, u = rig_log(WHOLE["balancer"].lagged(0.0).lagged(0.0).lagged(0.5))
    np.savez("log.npz", x=y, u=u)
    shown = cli("train", "plant=data", "plant.path=log.npz", "plant.Q=9", "hydra.run.dir=r")
    summary = summary_of("r")
    assert shown.failed
    assert (summary["seeds"][0]["status"], summary["verdict"]["level"]) == ("ok", "rejected")
    assert summary["verdict"]["reasons"][0] in shown.out
    assert "Verdict: rejected" in Path("r/report.html").read_text()
    assert "--force" in cli("export", "r").err
    assert not Path("r/export").exists()
    assert not cli("export", "r", "--force").failed
    for path in Path("r/export").iterdir():
        assert path.suffix == ".npy" or b"rejected" in path.read_bytes()
