import re
import shlex

import numpy as np
import pytest

from tests.helpers import SMALL, plant, summary_of
from torchlqr import learn
from torchlqr.algorithms import Learner
from torchlqr.formats import read_curves


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("single_timescale", {"schedule": "constant", "actor_step": 1e-5, "critic_step": 1e-5}),
        ("two_timescale", {}),
        ("preconditioned", {}),
        ("double_loop", {}),
        ("zeroth_order", {}),
        ("recursive", {"tolerance": 0.01}),
    ],
)
def test_an_extended_run_is_the_run_that_had_all_the_samples(algo, settings):
    samples, small = SMALL[algo]
    options = {"settings": small | settings, "num_seeds": 2, "measurements": 5}
    whole = learn(plant(), algo, 2 * samples, **options)
    first = learn(plant(), algo, samples, output="r", **options)
    extended = learn(plant(), algo, 2 * samples, output="r", resume=True, **options)
    np.testing.assert_allclose(extended.K, whole.K, rtol=1e-9)
    assert not np.allclose(first.K, whole.K, rtol=1e-6)


@pytest.mark.parametrize("algo", ["certainty_equivalence", "lspi"])
def test_the_first_gain_keeps_its_share_and_the_curves_go_on(cli, tmp_path, algo):
    common = f"algo={algo}", "plant.K0=null", "measurements=6"
    cli("train", *common, "samples=2000", "hydra.run.dir=r")
    before, rows = summary_of("r"), (tmp_path / "r/curves.csv").read_text()
    for samples in 9000, 21_000:
        assert not cli("train", "resume=r", f"samples={samples}").failed
    after, curves = summary_of("r"), (tmp_path / "r/curves.csv").read_text()
    assert after["first_gain_samples"] == before["first_gain_samples"] == 200
    assert after["seeds"][0]["samples"] == after["config"]["samples"] == 21_000
    assert after["seeds"][0]["cost_gap"] < before["seeds"][0]["cost_gap"] / 2
    assert curves.startswith(rows)
    points = read_curves(tmp_path / "r/curves.csv")["samples"]
    assert (np.diff(points) > 0).all()
    assert points[-1] == 21_000
    assert not cli("train", "resume=r").failed
    assert (tmp_path / "r/curves.csv").read_text() == curves


def test_steps_that_depend_on_the_budget_are_told_how_to_go_on(cli, tmp_path):
    cli("train", "samples=1000", "num_seeds=3", "measurements=3", "hydra.run.dir=r")
    before, stored = summary_of("r"), (tmp_path / "r/checkpoint.pt").read_bytes()
    shown = cli("train", "resume=r", "samples=2000")
    assert shown.failed
    assert (tmp_path / "r/checkpoint.pt").read_bytes() == stored
    advice = shlex.split(re.search(r"start a new run with (\S+)", shown.err)[1])
    cli("train", *advice, "samples=1", "algo.actor_step=0", "hydra.run.dir=next")
    learned = before["seeds"][before["best_seed"]]["K"]
    np.testing.assert_allclose(summary_of("next")["seeds"][0]["K"], learned, rtol=1e-7)


class Annealed(Learner):
    def step(self):
        self.env.sample(self.actor.K, 1 - self.t / self.budget)


class Assured(Annealed):
    def depends_on_budget(self):
        return False


def test_a_users_method_that_reads_its_budget_must_say_that_it_can_go_on():
    for method in Annealed, Assured:
        learn(plant(), method, 5, output=method.__name__)
    with pytest.raises(ValueError, match="depend on the budget"):
        learn(plant(), Annealed, 9, output="Annealed", resume=True)
    learn(plant(), Assured, 9, output="Assured", resume=True)
    assert learn(plant(), Assured, output="Assured", resume=True).curves["samples"][-1] == 9
