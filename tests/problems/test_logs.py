import numpy as np
import pytest

from benchmarks.linear_rigs import MEASURED
from tests.helpers import learn_rig, plant, rig_log, simulate_log, summary_of
from torchlqr.control.oracle import Policy

HEADER = "x1,x2,x3,x4,u1,u2,u3"


def save(rows, header=HEADER, digits=17):
    np.savetxt("log.csv", rows, f"%.{digits}g", ",", header=header, comments="")


@pytest.mark.parametrize("route", ["weights", "cost column", "operating point", "lspi"])
def test_a_log_of_example_2_gives_a_good_gain_and_a_labelled_estimate(cli, route):
    known = plant()
    rows = simulate_log(known, 5000, sigma=3 if route == "lspi" else 1)
    arguments = [f"plant.Q={known.Q.tolist()}", f"plant.R={known.R.tolist()}"]
    if route == "cost column":
        save(np.column_stack([rows, (rows @ known.W * rows).sum(1)]), HEADER + ",cost")
        arguments = []
    else:
        save(rows + 50 * (route != "weights"))
    arguments += ["algo=lspi"] * (route == "lspi")
    shown = cli("train", "plant=data", "plant.path=log.csv", "hydra.run.dir=r", *arguments)
    seed = summary_of("r")["seeds"][0]
    cost = Policy(known, seed["K"]).J
    assert cost / Policy(known, known.optimum[0]).J < 1.01
    assert seed["samples"] == 4999
    learned = seed["evidence"]["learned"]
    assert abs(learned["cost"] - cost) < learned["high"] - learned["low"] < 0.15 * cost
    assert "estimated: on a linear model of the log" in shown.out
    offset = 50 * (route in ("operating point", "lspi"))
    np.testing.assert_allclose(
        seed["controller"]["y0"] + seed["controller"]["u0"], offset, atol=0.5
    )


def test_logs_with_too_little_excitation_are_refused(cli):
    known = plant()

    def refusal(*arguments):
        shown = cli("train", "plant=data", "plant.path=log.csv", *arguments)
        return shown.err if shown.failed else ""

    for digits in (17, 4, 2):
        save(simulate_log(known, 2000, K=known.optimum[0], sigma=0), digits=digits)
        assert "as under pure feedback" in refusal()
    save(simulate_log(known, 5000, K=known.optimum[0], sigma=0.2))
    assert not refusal()
    rows = simulate_log(known, 2000)
    save(rows[:20])
    assert "too few" in refusal()
    save(rows * [1, 0, 1, 1, 1, 1, 1])
    assert "state 2 is constant" in refusal()
    rows[:, 4:] = np.sign(rows[:, 4:])
    save(np.column_stack([rows, (rows**2).sum(1)]), HEADER + ",cost")
    assert "Give them as plant.Q and plant.R" in refusal()
    assert "more than two values" in refusal("plant.Q=1", "algo=lspi")
    assert "choose the actions" in refusal("plant.Q=1", "algo=single_timescale")
    assert not refusal("plant.Q=1")


def test_the_input_that_holds_a_given_goal_is_found():
    rig = MEASURED["three rooms"]
    y, u = rig_log(rig, 4000)
    u0 = np.array([0.5, -0.3])
    y0 = rig.C @ np.linalg.solve(np.eye(3) - rig.A, rig.B @ u0)
    result = learn_rig(rig, y + 20, u + 3, y0=y0 + 20)
    np.testing.assert_allclose(result.controller.step(y0 + 20), u0 + 3, atol=0.1)
    assert result.verdict.level == "trusted"
    assert "cannot rest" in learn_rig(rig, y, u, y0=[5, -5, 5]).verdict.reasons[0]
    assert learn_rig(rig, y, u, y0=y0, u_max=0.2).verdict.level == "rejected"


def test_a_run_on_outputs_resumes_to_the_same_controller(cli):
    y, u = rig_log(MEASURED["oven"])
    save(np.column_stack([np.arange(2000) * 3, y, u]), "time,y1,u1")
    keys = "plant=data", "plant.path=log.csv", "plant.outputs=y", "plant.order=2", "plant.delay=13"
    assert "order 2, a delay of 13" in cli("train", *keys, "hydra.run.dir=r").out
    before = summary_of("r")
    assert (before["dt"], before["seeds"][0]["K"]) == (3, None)
    assert not cli("train", "resume=r").failed
    assert summary_of("r") == before
