import csv
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import column, plant, summary_of
from torchlqr import learn, reproduce
from torchlqr.cli.batch import composed
from torchlqr.control.oracle import Policy
from torchlqr.plotting.groups import load_groups


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.page
def test_a_sweeps_table_pools_seeds_and_counts_every_failure(cli):
    cli(
        "train",
        "-m",
        "samples=2e5",
        "seed=0,2",
        "num_seeds=2",
        "algo.critic_step=0.01,100,-1",
        "hydra.sweep.dir=s",
    )
    shown = cli("report", "s")
    good, bad, *failed = rows_of("s/report/table.csv")
    assert (good["method"], good["seeds"], good["diverged"]) == (
        "single_timescale, critic_step=0.01",
        "4",
        "0",
    )
    assert (bad["diverged"], bad["median gain error"]) == ("4", "diverged")
    assert len(failed) == shown.out.count("must be a positive number") == 2

    direct = learn(plant(), "single_timescale", 2e5, num_seeds=4)
    assert float(good["median cost gap"]) == pytest.approx(np.median(column(direct, "cost_gap")))
    first = direct.curves["samples"][(direct.curves["gain_error"] <= 0.3).argmax(0)]
    assert int(good["samples to gain error 0.3"]) == round(np.median(first))
    assert good["samples to gain error 0.03"] == "not reached"
    assert Path("s/report/gain_error.png").read_bytes().startswith(b"\x89PNG")
    assert Path("s/report/mean_critic_error.pdf").read_bytes().startswith(b"%PDF")


def test_different_plants_are_never_pooled_and_a_repeated_seed_counts_once():
    for name, known in (("a", plant()), ("b", plant()), ("c", plant(Q=2))):
        learn(known, samples=500, output=name)
    groups, _ = load_groups([Path()])
    assert [len(group.seeds) for group in groups] == [1, 1]
    assert groups[0].plant_label != groups[1].plant_label


@pytest.mark.page
def test_users_text_stays_text(cli):
    cli("train", "samples=100", r"plant.name='=1+$\x$|<b>'", "algo.name=_mine", "hydra.run.dir=r")
    assert r"=1+\$\\x\$\|\<b\>" in cli("report", "r").out
    assert rows_of("r/report/table.csv")[0]["plant"] == r"'=1+$\x$|<b>"


def test_folders_without_a_readable_run_are_named(cli):
    assert "There is no run in" in cli("report", "nothing").err
    learn(plant(), samples=500, output="r")
    Path("r/curves.csv").write_text("a,b\n1,2\n")
    assert "curves.csv is damaged" in cli("report", "r").err


def test_the_reproduction_has_the_papers_budgets():
    plan = {
        name: composed(overrides)
        for name, overrides in reproduce.experiments(False).items()
        if "compare" in name
    }
    assert [values["samples"] for values in plan.values()] == [
        1e6,
        2e8,
        5e7,
        5e7,
        1e6,
        2e9,
        5e7,
        5e7,
    ]
    assert {values["num_seeds"] for values in plan.values()} == {10}


@pytest.mark.page
def test_the_quick_reproduction_finds_the_rate_and_skips_finished_runs(cli, monkeypatch):
    assert not cli("reproduce", "--quick", "-o", "p").failed
    for row in rows_of("p/rate.csv"):
        slopes = [float(value) for key, value in row.items() if key.startswith("slope")]
        assert slopes == pytest.approx([-0.5] * 3, abs=0.05)
    assert len(list(Path("p").glob("*.png"))) == len(list(Path("p").glob("*.pdf"))) == 4
    assert rows_of("p/step_ratio.csv")[-1]["Example 1: diverged"] == "4"
    monkeypatch.setattr("torchlqr.plotting.figures.save", lambda *_: None)  # they were seen above
    again = cli("reproduce", "--quick", "-o", "p")
    assert again.err.count("already finished") == len(reproduce.experiments(True))


@pytest.mark.page
def test_the_leaderboard_ranks_by_dependability(cli):
    methods = "single_timescale", "certainty_equivalence"
    shown = cli(
        "leaderboard",
        "--samples",
        "2e3",
        "--seeds",
        3,
        "--plants",
        "ex1",
        "ex2",
        "--methods",
        *methods,
        "-o",
        "b",
    )
    first, second = (line.split(" | ") for line in shown.out.splitlines()[4:6])
    assert first[:4] == ["| certainty_equivalence", "Q, R", "100%", "2 of 2"]
    assert second[:4] == ["| single_timescale", "stationary states", "100%", "0 of 2"]
    runs = {e: summary_of(f"b/2000/certainty_equivalence/{e}")["seeds"] for e in ("ex1", "ex2")}
    gaps = [seed["cost_gap"] for seed in runs["ex1"]]
    assert float(rows_of("b/details.csv")[0]["median cost gap"]) == np.median(gaps)
    costs = [Policy(plant(name), plant(name).optimum[0]).J for name in runs]
    regrets = np.array([[seed["regret"] for seed in seeds] for seeds in runs.values()]).T / costs
    shown = [float(cell.replace(",", "")) for cell in first[6:8]]
    assert shown == pytest.approx([np.median(regrets, 0).mean(), regrets.max()], rel=0.01)


def test_the_leaderboard_tunes_step_sizes_and_leaves_out_what_does_not_fit(cli):
    methods = "single_timescale", "single_timescale_tuned", "lstd_actor_critic"
    arguments = "--samples", 5000, "--seeds", 2, "--plants", "ex2", "-o", "b", "--methods", *methods
    shown = cli("leaderboard", *arguments)
    assert "lstd_actor_critic is left out at 5,000 samples" in shown.err
    assert "step sizes of" in shown.err
    tuned, usual = rows_of("b/details.csv")
    assert (tuned["method"], usual["actor_step"]) == ("single_timescale_tuned", "0.005")
    assert float(tuned["median cost gap"]) < float(usual["median cost gap"]) / 2
    steps = {key: float(tuned[key]) for key in ("actor_step", "critic_step")}
    direct = learn(plant(), "single_timescale", 5000, num_seeds=2, settings=steps)
    assert float(tuned["median cost gap"]) == pytest.approx(np.median(column(direct, "cost_gap")))
    assert "step sizes of" not in cli("leaderboard", *arguments).err
