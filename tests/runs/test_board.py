from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from tensorboard.util.tensor_util import make_ndarray

from tests.helpers import plant
from torchlqr import learn
from torchlqr.runs import board


def series(events, tag):
    return [(each.step, make_ndarray(each.tensor_proto).item()) for each in events.Tensors(tag)]


def table_row(events):
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    row = parse_session_start_info_plugin_data(start).hparams
    return {key: value.string_value for key, value in row.items()}


def closed(statuses, **more):
    summary = {"seeds": [{"status": status, "samples": 7} for status in statuses]} | more
    content = board.opening([]) + board.closing("run", {"algo": "lspi"}, summary)
    Path("events.out.tfevents.0").write_bytes(content)
    return EventAccumulator(".").Reload()


def test_a_diverged_run_says_so_in_a_chart_and_in_the_table():
    learn(plant(), "single_timescale", 2000, num_seeds=3, settings={"critic_step": 100}, output="r")
    events = EventAccumulator("r").Reload()
    assert series(events, "ending/seeds_diverged")[0][1] == 3
    assert table_row(events)["Status"] == "diverged"


def test_the_verdict_and_its_reasons_are_shown_as_they_are():
    verdict = {"level": "doubtful", "reasons": ["Column <b>_x_ is noisy."]}
    events = closed(["ok", "diverged", "ok"], verdict=verdict)
    assert table_row(events) == {
        "Status": "2 ok, 1 diverged",
        "Verdict": "doubtful",
        "algo": "lspi",
    }
    assert series(events, "ending/doubtful") == [(7, 1)]
    assert b"\n    Column <b>_x_ is noisy." in series(events, "ending")[0][1]


def test_an_interrupted_run_leaves_its_row_to_the_resumed_one():
    events = closed(["interrupted"], verdict=None)
    assert series(events, "ending/seeds_interrupted") == [(7, 1)]
    assert "hparams" not in events.ActivePlugins()


def test_the_log_log_charts_hold_the_logarithms_of_both_axes():
    result = learn(plant(), "single_timescale", 5000, num_seeds=2, output="r")
    events = EventAccumulator("r", size_guidance={"tensors": 0}).Reload()
    steps, values = np.array(series(events, "log_log/actor")).T
    assert 10 ** (steps / 1000) == pytest.approx(result.curves["samples"][1:], rel=2e-3)
    assert 10**values == pytest.approx(result.curves["mean_actor_error"][1:].mean(1), rel=1e-5)
