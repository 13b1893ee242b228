import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.helpers import column, plant
from torchlqr import Actor, learn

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
