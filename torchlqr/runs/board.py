"""Writes TensorBoard's event file: mean curves, their bands, and how the run ended.

`SummaryWriter` makes one record for each scalar and checksums it in Python, which would take
longer than the training. Here one record holds all scalars of a step.
"""

import json
import struct
import textwrap
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import summary_v2

from torchlqr.intervals import band_edges, mean_and_margin
from torchlqr.linalg import Array

# The hyperparameter table shows the first five tags in alphabetical order: those under error/.
TAGS = {
    "mean_cost_error": "error/cost",
    "mean_critic_error": "error/critic",
    "mean_actor_error": "error/actor",
    "gain_error": "error/gain",
    "cost_gap": "error/cost_gap",
    "cost_error": "latest/cost",
    "critic_error": "latest/critic",
    "actor_error": "latest/actor",
    "spectral_radius": "policy/spectral_radius",
    "gain_norm": "policy/gain_norm",
    "observed_cost": "policy/observed_cost",
    "regret": "policy/regret",
}
SPEED, RUNNING = "run/samples_per_second", "run/seeds_running"
ENDING = "ending"  # sorts before error/, so the default view opens with it
STEPS_A_DECADE = 1000  # of samples, on the step axis of log_log/


def opening(measured: list[str]) -> bytes:
    """The records that start a file. `measured` lists the keys of TAGS that this run has."""
    now = time.time()
    events = [
        Event(wall_time=now, file_version="brain.Event:2"),
        # A TensorBoard that is already open drops what it has read of an earlier attempt.
        Event(wall_time=now, session_log=SessionLog(status=SessionLog.START)),
        _band_layout(now, [tag for name, tag in TAGS.items() if name in measured]),
    ]
    return b"".join(map(_record, events))


def scalars(samples: Array, measures: Mapping[str, Array], extras: Mapping[str, Array]) -> bytes:
    """Records for the `measures`, each (points, seeds), and for the series `extras`."""
    mean, margin = mean_and_margin(np.stack(list(measures.values()), -1), axis=1)
    margin = np.nan_to_num(margin)  # one seed has no band
    names = [TAGS[name] for name in measures]
    tags = [*names, *(_edge(tag, side) for side in ("lower", "upper") for tag in names), *extras]
    # TensorBoard has no logarithmic step axis, so the curves that have a rate are written twice.
    rated = [i for i, tag in enumerate(names) if tag.startswith(("error/", "policy/regret"))]
    with np.errstate(all="ignore"):
        table = np.column_stack([mean, *band_edges(mean, margin), *extras.values()])
        logarithms = np.log10(mean[samples > 0][:, rated])
    log_steps = np.round(STEPS_A_DECADE * np.log10(samples[samples > 0])).astype(int)
    log_tags = [f"log_log/{names[i].partition('/')[2]}" for i in rated]
    return _series(samples, tags, table) + _series(log_steps, log_tags, logarithms)


def closing(name: str, settings: Mapping[str, Any], summary: Mapping[str, Any]) -> bytes:
    """The records that end a file: how the run went, and its row of the hyperparameter table.

    TensorBoard keeps the first row that it reads of a run, so none is written before the end.
    """
    now, seeds = time.time(), summary["seeds"]
    verdict = summary.get("verdict") or {}
    counts = Counter(seed["status"] for seed in seeds)
    status = ", ".join(word if n == len(seeds) else f"{n} {word}" for word, n in counts.items())

    # The default view shows only scalars, so each word is a chart that lists the runs it fits.
    event = Event(wall_time=now, step=max(seed["samples"] for seed in seeds))
    for word, count in counts.items():
        if word != "ok":
            event.summary.value.add(tag=f"{ENDING}/seeds_{word}", simple_value=count)
    if verdict:
        event.summary.value.add(tag=f"{ENDING}/{verdict['level']}", simple_value=1)
    lines = [f"status: {status}"]
    lines += [f"verdict: {verdict['level']}", *verdict["reasons"]] if verdict else []
    # Indented, Markdown shows a user's names as they are.
    text = textwrap.indent("\n".join(textwrap.fill(line, 100) for line in lines), "    ")
    _add_string(event, ENDING, "text", text.encode())
    if "interrupted" in counts:  # its row would hide the one that the resumed run writes
        return _record(event)

    # The table sorts its columns by name, capitals first, and shows five at the start.
    cells = {"Status": status, "Verdict": verdict.get("level"), **settings}
    row = {
        key: value if isinstance(value, bool | int | float | str) else json.dumps(value)
        for key, value in cells.items()
        if value is not None
    }
    # No list of columns is written: TensorBoard would use one run's list for a whole sweep.
    table = summary_v2.hparams_pb(row, trial_id=name, start_time_secs=now)
    return _record(event) + _record(Event(wall_time=now, summary=table))


def _series(steps: Array, tags: list[str], table: Array) -> bytes:
    """A record for each step, with the finite values in its row of `table`."""
    with np.errstate(all="ignore"):
        table = table.astype(np.float32)
    now, records = time.time(), []
    events: dict[bytes, tuple[Event, list[Any]]] = {}  # filling an event is cheaper than making it
    for step, row, finite in zip(steps.tolist(), table, np.isfinite(table), strict=True):
        if not finite.any():
            continue
        if finite.tobytes() not in events:
            event = Event(wall_time=now)
            slots = [event.summary.value.add(tag=tags[i]) for i in np.flatnonzero(finite)]
            events[finite.tobytes()] = event, slots
        event, slots = events[finite.tobytes()]
        event.step = step
        for slot, value in zip(slots, row[finite].tolist(), strict=True):
            slot.simple_value = value
        records.append(_record(event))
    return b"".join(records)


def _edge(tag: str, side: str) -> str:
    return f"seed_band/{tag}/{side}"


def _band_layout(now: float, tags: list[str]) -> Event:
    layout = layout_pb2.Layout()
    category = layout.category.add(title="Mean over seeds, with its 95% band")
    for tag in reversed(tags):  # TensorBoard shows the last chart first
        chart = category.chart.add(title=tag)
        chart.margin.series.add(value=tag, lower=_edge(tag, "lower"), upper=_edge(tag, "upper"))
    event = Event(wall_time=now)
    _add_string(event, "custom_scalars__config__", "custom_scalars", layout.SerializeToString())
    return event


def _add_string(event: Event, tag: str, plugin: str, content: bytes) -> None:
    value = event.summary.value.add(tag=tag)
    value.metadata.plugin_data.plugin_name = plugin
    value.tensor.dtype = "DT_STRING"
    value.tensor.string_val.append(content)


def _record(event: Event) -> bytes:
    """An event in the TFRecord framing."""
    data = event.SerializeToString()
    length = struct.pack("<Q", len(data))
    return length + _masked_crc(length) + data + _masked_crc(data)


def _masked_crc(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
