"""The figures of a run's page, as SVG in which text stays text."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlqr.control.controller import Controller
from torchlqr.control.responses import Response
from torchlqr.linalg import Array
from torchlqr.plotting.figures import COLOURS, styled

MOST_OUTPUTS, MOST_INPUTS = 6, 3  # that are drawn
BLUE, ORANGE, GREEN, GREY = *COLOURS[:3], "0.6"
DESIGNS: dict[str, dict[str, Any]] = {
    "gentler": {"color": GREEN, "linewidth": 1.0},
    "chosen": {"color": BLUE, "linewidth": 2.0, "zorder": 3},
    "bolder": {"color": ORANGE, "linewidth": 1.0},
}
DASHED: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 1}
WIDE, NARROW = 8.6, 4.3  # inches


def web_style() -> Any:
    plain = {"font.family": "sans-serif", "svg.fonttype": "none", "text.parse_math": False}
    return matplotlib.rc_context(styled.args[0] | plain | {"axes.formatter.useoffset": False})


def free_run(record: Mapping[str, Any], c: Controller, figure: Figure | None = None) -> Figure:
    """Each output with the model's run through the log, then the inputs and the disturbances."""
    p = len(record["fit"])
    outputs = [*zip(c.y_names, record["fit"], record["measured"], record["model"], strict=False)]
    inputs = [*zip(c.u_names + c.y_names[p:], record["inputs"], strict=False)][:MOST_INPUTS]
    titles = [f"{_title(name)}: the model fits to {fit or 0:.1f}%" for name, fit, *_ in outputs]
    figure, axes = _stacked([*titles, *(_title(name) for name, _ in inputs)], c.dt, WIDE, figure)
    time = record["step"] * np.arange(len(record["measured"][0]))
    for panel, (*_, measured, model) in zip(axes, outputs, strict=False):
        panel.plot(time, np.array(measured, float), color=GREY, linewidth=2.2, label="measured")
        panel.set_ylim(panel.get_ylim())  # a model that runs away must not flatten the data
        panel.plot(time, np.array(model, float), color=BLUE, linewidth=1, label="model")
    for panel, (_, signal) in zip(axes[len(outputs) :], inputs, strict=True):
        panel.step(time, np.array(signal, float), where="post", color="0.25", linewidth=1)
    _legend(axes[0])
    return figure


def responses(found: Mapping[str, Response], c: Controller) -> Figure:
    """For each design the outputs with their goals, then the inputs with the limits nearby."""
    chosen = found["chosen"]
    p = len(chosen.goal)
    outputs = [*c.track, *(i for i in range(p) if i not in c.track)][:MOST_OUTPUTS]
    columns = [*outputs, *range(p, p + min(len(c.u0), MOST_INPUTS))]
    names = c.y_names[:p] + c.u_names
    figure, axes = _stacked([_title(names[i]) for i in columns], c.dt, NARROW)
    steps = min(max(len(each.z) for each in found.values()), 2 * len(chosen.z))
    time = np.arange(steps) * (c.dt or 1)
    for panel, i in zip(axes, columns, strict=True):
        for label, response in found.items():
            signal = response.z[np.minimum(np.arange(steps), len(response.z) - 1), i]
            drawstyle = "default" if i < p else "steps-post"
            panel.plot(time, signal, drawstyle=drawstyle, label=label, **DESIGNS[label])
        signal = chosen.z[:, i]
        levels = [chosen.goal[i]] if i < p else [c.u_min[i - p], c.u_max[i - p]]
        for level in filter(np.isfinite, levels):
            if i < p or np.abs(signal - level).min() <= np.ptp(signal):
                panel.axhline(level, **DASHED)
    if len(found) > 1:
        _legend(axes[0])
    return figure


def sensitivity(
    best: Array, plausible: Sequence[Any], bound: float | None, dt: float | None
) -> Figure:
    """Each curve holds frequencies in radians a sample, and the sensitivity at each."""
    figure, (panel,) = _stacked(["sensitivity"], dt, WIDE, height=1.9)
    unit = 2 * np.pi * (dt or 1)
    for i, (frequencies, sizes) in enumerate(np.array(each, float) for each in plausible):
        label = None if i else "plausible models"
        panel.plot(frequencies / unit, sizes, color=GREY, linewidth=0.8, label=label)
    panel.plot(best[0] / unit, best[1], label="best model", **DESIGNS["chosen"])
    if bound:
        panel.axhline(bound, label=f"bound, {bound:g}", **DASHED)
    # Far below the crossover nothing happens.
    start = best[0][np.argmax(np.abs(best[1] - best[1][0]) > 0.03)]
    panel.set(xscale="log", xlim=(min(start, 0.03) / unit, np.pi / unit), ylim=(0, None))
    panel.set_xlabel("Hz" if dt else "cycles a sample")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.minorticks_off()
    _legend(panel)
    return figure


def svg(figure: Figure) -> str:
    text = io.StringIO()
    metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(text, format="svg", metadata=metadata)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _title(name: str) -> str:
    return "".join(filter(str.isprintable, name))[:50]


def _legend(panel: Axes) -> None:
    """In one row, beside the title."""
    tight = {"borderpad": 0, "handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8}
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, **tight)


def _stacked(
    titles: Sequence[str],
    dt: float | None,
    width: float,
    figure: Figure | None = None,
    height: float = 1.05,
) -> tuple[Figure, list[Axes]]:
    """Panels of this height over one time axis. Fixed margins draw twice as fast as fitted ones."""
    gap, below, left = 0.33, 0.48, 0.7  # inches
    whole = below + len(titles) * (height + gap)
    figure = figure or Figure()
    figure.set_size_inches(width, whole)
    margins = {"left": left / width, "right": 0.98, "top": 1 - gap / whole, "bottom": below / whole}
    grid = margins | {"hspace": gap / height}
    axes = [*figure.subplots(len(titles), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0]]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, loc="left", y=1, parse_math=False)
        panel.locator_params(axis="y", nbins=4)
    axes[-1].set_xlabel("seconds" if dt else "samples")
    return figure, axes
