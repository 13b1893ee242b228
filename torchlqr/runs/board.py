"""Writes TensorBoard's event file: mean curves, their bands and the hyperparameters.

`SummaryWriter` makes one record for each scalar and checksums it in Python, which would take
longer than the training. Here one record holds all scalars of a step.
"""

import json
import struct
import time
from collections.abc import Mapping
from typing import Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import summary_v2

from torchlqr.intervals import band_edges, mean_and_margin
from torchlqr.linalg import Array
from torchlqr.runs.formats import COLUMNS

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
}
SPEED, RUNNING = "run/samples_per_second", "run/seeds_running"


def opening(name: str, settings: Mapping[str, Any], measured: list[str]) -> bytes:
    """The records that start a file. `measured` lists the COLUMNS that this run has."""
    now = time.time()
    hyperparameters = {
        key: value if isinstance(value, bool | int | float | str) else json.dumps(value)
        for key, value in settings.items()
        if value is not None
    }
    # No list of columns is written: TensorBoard would use one run's list for a whole sweep.
    table = summary_v2.hparams_pb(hyperparameters, trial_id=name, start_time_secs=now)
    events = [
        Event(wall_time=now, file_version="brain.Event:2"),
        # A TensorBoard that is already open drops what it has read of an earlier attempt.
        Event(wall_time=now, session_log=SessionLog(status=SessionLog.START)),
        Event(wall_time=now, summary=table),
        _band_layout(now, [tag for column, tag in TAGS.items() if column in measured]),
    ]
    return b"".join(map(_record, events))


def scalars(samples: Array, values: Array, extras: Mapping[str, Array]) -> bytes:
    """A record for each point of `values`, (points, seeds, COLUMNS), and of the series `extras`."""
    mean, margin = mean_and_margin(values, axis=1)
    margin = np.nan_to_num(margin)  # one seed has no band
    names = [TAGS[column] for column in COLUMNS]
    tags = [*names, *(_edge(tag, side) for side in ("lower", "upper") for tag in names), *extras]
    with np.errstate(all="ignore"):
        table = np.column_stack([mean, *band_edges(mean, margin), *extras.values()])
        table = table.astype(np.float32)

    now, records = time.time(), []
    events: dict[bytes, tuple[Event, list[Any]]] = {}  # filling an event is cheaper than making it
    for step, row, finite in zip(samples.tolist(), table, np.isfinite(table), strict=True):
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
    value = event.summary.value.add(tag="custom_scalars__config__")
    value.metadata.plugin_data.plugin_name = "custom_scalars"
    value.tensor.dtype = "DT_STRING"
    value.tensor.string_val.append(layout.SerializeToString())
    return event


def _record(event: Event) -> bytes:
    """An event in the TFRecord framing."""
    data = event.SerializeToString()
    length = struct.pack("<Q", len(data))
    return length + _masked_crc(length) + data + _masked_crc(data)


def _masked_crc(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
