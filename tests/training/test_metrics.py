from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from tests.helpers import column, plant, session
from torchlqr import Plant, learn
from torchlqr.control.oracle import Policy
from torchlqr.formats import read_curves
from torchlqr.linalg import svec

ERRORS = ("cost", "critic", "actor")


@pytest.mark.parametrize("name", ["ex1", "ex2"])
def test_averages_on_the_grid_are_within_2_percent_of_measuring_every_step(name):
    known, T = plant(name), 20_000
    run = session(known, samples=T)
    learner, history = run.learner, []
    for t in range(T):
        state = learner.actor.K, learner.critic.weight, learner.eta
        history.append([each[0].numpy().copy() for each in state])
        run.advance(t + 1)
    K, omega, eta = map(np.array, zip(*history, strict=True))
    policy, best = Policy(known, K, 1.0), Policy(known, known.optimum[0], 1.0)
    errors = (eta - policy.J) ** 2, ((omega - svec(policy.Omega)) ** 2).sum(1), policy.J - best.J
    result = learn(known, "single_timescale", T)
    found = [column(result, f"mean_{error}_error")[0] for error in ERRORS]
    assert found == pytest.approx([error.mean() for error in errors], rel=0.02)
    assert not list(Path().iterdir())  # nothing is written unless asked


def test_gain_error_is_absolute_where_the_optimal_gain_is_zero():
    result = learn(Plant(np.zeros((2, 2)), np.eye(2)), samples=1000)
    assert column(result, "gain_error") == pytest.approx(np.linalg.norm(result.K))


def test_tensorboard_and_curves_show_the_summarys_numbers():
    result = learn(plant(), "single_timescale", 5000, num_seeds=5, output="r")
    events = EventAccumulator("r").Reload()
    curves = read_curves(Path("r/curves.csv"))
    tags = {f"error/{error}": f"mean_{error}_error" for error in ERRORS}
    for tag, key in (tags | {"error/gain": "gain_error", "error/cost_gap": "cost_gap"}).items():
        values = column(result, key)
        np.testing.assert_allclose(curves[key][curves["samples"] == 5000], values, rtol=1e-7)
        band = scipy.stats.t.interval(0.95, 4, values.mean(), scipy.stats.sem(values))
        names = tag, f"seed_band/{tag}/lower", f"seed_band/{tag}/upper"
        last = [events.Scalars(name)[-1] for name in names]
        assert [event.value for event in last] == pytest.approx([values.mean(), *band], rel=1e-5)
        assert last[0].step == 5000
    assert events.Scalars("run/samples_per_second")[-1].value > 0
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert (
        parse_session_start_info_plugin_data(start).hparams["algo.actor_step"].number_value == 0.005
    )


@pytest.mark.parametrize(
    "algo", ["single_timescale", "preconditioned", "lspi", "certainty_equivalence"]
)
def test_the_saved_state_does_not_grow_with_the_samples(algo):
    sizes = []
    for samples in (20_000, 200_000):
        learn(plant(), algo, samples, output=str(samples), measurements=1)
        sizes.append(Path(str(samples), "checkpoint.pt").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], abs=200)
