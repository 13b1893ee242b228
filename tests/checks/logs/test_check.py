from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.linear_rigs import MEASURED, WHOLE
from benchmarks.verdicts import BLEMISHES
from tests.helpers import learn_rig, rig_log, summary_of


def blemished(rig, name, key):
    truth, y, u = BLEMISHES[name](rig, np.random.default_rng(7))
    return truth, learn_rig(rig, y, u, key)


@pytest.mark.parametrize("name", ["none", "offsets", "slight sensor noise", "smooth test signal"])
@pytest.mark.parametrize(("key", "rigs"), [("states", WHOLE), ("outputs", MEASURED)])
def test_a_good_controller_is_trusted(name, key, rigs):
    truth, result = blemished(rigs["crane"], name, key)
    assert truth.gap(result.controller.linear()) < 0.05
    assert result.verdict.level == "trusted"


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
        (MEASURED["belt drive"], "one sine", "outputs", "too little excitation"),
        (MEASURED["three rooms"], "newest row first", "outputs", "newest first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(rig, name, key, cause):
    verdict = blemished(rig, name, key)[1].verdict
    assert verdict.level != "trusted"
    assert cause in verdict.reasons[0]


def test_a_controller_is_judged_on_the_plant_as_it_was_last():
    rig = replace(WHOLE["converter"], R=np.eye(1))
    y, u = rig_log(rig, actuator=lambda t, u: u * (1 if t > 1600 else 0.2))
    result = learn_rig(rig, y, u, "states")
    assert rig.gap(result.controller.linear()) > 0.15
    assert result.verdict.level != "trusted"
    assert "changed: after about 80%" in str(result.verdict)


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
