import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from benchmarks.linear_rigs import MEASURED
from tests.controllers import STORED
from tests.helpers import ROOT, column, environment, learn_rig, plant, rig_log
from torchlqr import Actor, Controller, Log, Plant, learn

PROGRAM = """
#include <stdio.h>
#include "r/export/gain.h"
int main(void) {
    double x[GAIN_NUM_STATES] = {1, -2, 0.5, 3}, u[GAIN_NUM_INPUTS];
    gain_action(x, u);
    for (int i = 0; i < GAIN_NUM_INPUTS; ++i) printf("%.17g\\n", u[i]);
}
"""


@pytest.fixture
def result():
    return learn(plant(), samples=1000, num_seeds=4, output="r")


def test_every_format_holds_the_best_seeds_gain(cli, result):
    shown = cli("export", "r")
    assert (
        f"seed {column(result, 'cost_gap').argmin()}: it has the lowest true cost gap" in shown.out
    )
    as_json = json.loads(Path("r/export/gain.json").read_text())
    as_mat = scipy.io.loadmat("r/export/gain.mat")
    as_csv = np.loadtxt("r/export/gain.csv", delimiter=",")
    for K in (as_json["K"], as_mat["K"], as_csv, np.load("r/export/gain.npy")):
        np.testing.assert_array_equal(K, result.K)
    for suffix in ("json", "csv", "mat", "h"):
        assert b"u = -Kx" in Path(f"r/export/gain.{suffix}").read_bytes()
    cli("export", "r", "--seed", 2, "--name", "other", "-o", "elsewhere")
    np.testing.assert_array_equal(np.load("elsewhere/other.npy"), result.actor.K[2])


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_header_compiles_and_acts_as_the_actor_does(cli, result):
    cli("export", "r")
    Path("main.c").write_text(PROGRAM)
    subprocess.run(["cc", "-std=c99", "-pedantic", "-Wall", "-Werror", "main.c"], check=True)
    action = np.array(subprocess.check_output(["./a.out"]).split(), float)
    np.testing.assert_allclose(action, Actor(result.K)([1, -2, 0.5, 3]), rtol=1e-13)


def test_what_cannot_be_exported(cli, result):
    learn(plant(), "single_timescale", 1000, settings={"critic_step": 100}, output="bad")
    assert "Every seed diverged" in cli("export", "bad").err
    assert not Path("bad/export").exists()
    assert "has the seeds 0 to 3" in cli("export", "r", "--seed", 9).err
    assert "C identifier" in cli("export", "r", "--name", "a b").err
    assert "holds no summary.json" in cli("export", ".").err
    Path("r/summary.json").write_text('{"format": 1}')
    assert "is damaged" in cli("export", "r").err
    Path("r/summary.json").write_text('{"format": 99}')
    assert "newer torchlqr" in cli("export", "r").err


LOOP = """
#include <stdio.h>
#include "r/export/controller.h"
#include "r/export/gain.h"
int main(void) {
    double y[2], reference[1], u[1];
    controller_state state;
    controller_reset(&state);
    while (scanf("%lf %lf %lf", y, y + 1, reference) == 3) {
        controller_step(&state, y, reference, u);
        printf("%.17g\\n", u[0]);
        fflush(stdout);
    }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="needs C and C++ compilers")
@pytest.mark.parametrize(
    ("compiler", "key"), [(["cc", "-std=c99"], "outputs"), (["c++", "-xc++"], "states")]
)
def test_c_and_python_agree_with_a_set_point_a_load_and_saturation(cli, compiler, key):
    rig = MEASURED["crane"]
    y, u = rig_log(rig)
    names = ["*/ #error \\", "swing [rad]"]
    columns = {names[0]: y[:, 0] + 1, names[1]: y[:, 1] % (2 * np.pi), "u": u + 4}
    log = Log(columns, **{key: names}, angles="swing", dt=0.05)
    options = {"track": [names[0]]} if key == "outputs" else {}
    python = learn(log, Q=rig.Q, R=rig.R, u_min=3, u_max=5, output="r", **options).controller
    cli("export", "r", "--force")
    Path("main.c").write_text(LOOP)
    subprocess.run([*compiler, "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c"], check=True)
    stored, inputs = Controller.load("r/export/controller.json"), []
    x = np.zeros(len(rig.A))
    with subprocess.Popen("./a.out", stdin=-1, stdout=-1, text=True, bufsize=1) as process:
        for t in range(1200):
            y = [(rig.C @ x)[0] + 1 if t != 50 else np.nan, (rig.C @ x)[1] % (2 * np.pi)]
            print(*y, 4.0, file=process.stdin)
            inputs.append(float(process.stdout.readline()))
            for c in python, stored:
                assert c.step(y, [4.0] if options else None) == pytest.approx(inputs[-1], abs=1e-9)
            x = rig.A @ x + rig.B[:, 0] * (inputs[-1] - 4 + 0.4 * (t > 300))
    if options:
        assert max(inputs) == 5
        assert y[0] == pytest.approx(4, abs=1e-6)


def test_the_gain_files_state_the_sample_time_and_the_operating_point(cli):
    learn(Plant(-1, 1, dt=0.25), samples=2000, y0=3, u0=7, output="r")
    cli("export", "r")
    as_mat = scipy.io.loadmat("r/export/gain.mat", squeeze_me=True)
    as_json = json.loads(Path("r/export/gain.json").read_text())
    for stated in as_mat, as_json:
        assert np.hstack([stated[key] for key in ("dt", "y0", "u0")]).tolist() == [0.25, 3, 7]
    for file in "gain.csv", "gain.h", "controller.h":
        text = Path("r/export", file).read_text()
        assert all(fact in text for fact in ("dt = 0.25.", "y0 = [3.0]", "u0 = [7.0]", "trusted"))
    assert Controller.load("r/export").dt == 0.25


def test_an_observers_gain_is_never_passed_off_as_one_on_measurements(cli):
    rig = MEASURED["oven"]
    result = learn_rig(rig, *rig_log(rig), output="r")
    with pytest.raises(ValueError, match=r"result\.controller"):
        result.K  # noqa: B018
    cli("export", "r")
    assert "K" not in json.loads(Path("r/export/gain.json").read_text())
    assert np.load("r/export/gain.npy").dtype.names == ("K_observer",)
    for path in Path("r/export").iterdir():
        assert b"u = -Kx" not in path.read_bytes()
        assert b"gain_action" not in path.read_bytes()


def test_gain_mat_has_columns_beside_all_that_the_release_wrote(cli):
    learn(plant(), samples=1000, y0=[1, 2, 3, 4], u0=[5, 6, 7], output="r")
    cli("export", "r")
    now, released = map(scipy.io.loadmat, ("r/export/gain.mat", STORED / "gain.mat"))
    assert now.keys() > released.keys()
    for key, values in ("y0", [1, 2, 3, 4]), ("u0", [5, 6, 7]):
        assert len(released[key]) == 1
        assert now[key].tolist() == now[f"{key}_column"].T.tolist() == [values]


def test_a_reason_stands_in_every_file_that_holds_text(cli, result):
    reason = "The unit of time is a guess: set plant.dt."
    summary = json.loads(Path("r/summary.json").read_text())
    for seed in summary["seeds"]:
        seed["verdict"]["reasons"].insert(0, reason)
        seed["controller"]["dt"] = 0.01
    Path("r/summary.json").write_text(json.dumps(summary))
    cli("export", "r")
    for path in Path("r/export").iterdir():
        assert reason.encode() in path.read_bytes() or path.name == "gain.npy"
    assert f"/* {reason}\n */\n#define CONTROLLER_DT" in Path("r/export/controller.h").read_text()


@pytest.mark.parametrize(("offset", "said"), [(0, "less than the noise"), (3e7, "do not suffice")])
def test_export_in_floats_says_whether_they_suffice(cli, offset, said):
    rig = MEASURED["oven"]
    y, u = rig_log(rig)
    learn_rig(rig, y + offset, u, track="y", output="r")
    assert said in cli("export", "r", "--float32", "--force").err
    assert said in " ".join(Path("r/export/controller.h").read_text().replace("*", "").split())
    for file in "controller.h", "gain.h":
        assert "double " not in Path("r/export", file).read_text()


def test_loading_saving_and_the_c_import_no_torch(result):
    code = "import sys, torchlqr; c = torchlqr.Controller.load('r'); c.save('c.json'); c.to_c()\n"
    code += (
        "assert not {'torch', 'numba', 'hydra'} & {*sys.modules}; print(c.step([1, 0, 0, 0])[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment())
    assert float(printed) == -result.K[0, 0]
    assert json.loads(Path("c.json").read_text())["verdict"] == result.verdict.record()


def test_a_finished_run_of_format_1_exports_and_gets_its_page(cli):
    shutil.copytree(ROOT / "tests/data/format1_finished", "r")
    K = json.loads(Path("r/summary.json").read_text())["seeds"][0]["K"]
    assert not cli("export", "r").failed
    np.testing.assert_array_equal(Controller.load("r/export").D, K)
    assert not cli("report", "r").failed
    assert "phase" in Path("r/report.html").read_text()
