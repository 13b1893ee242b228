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
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "0.55"


def web_style() -> Any:
    plain = {"font.family": "sans-serif", "svg.fonttype": "none", "text.parse_math": False}
    return matplotlib.rc_context(styled.args[0] | plain | {"axes.formatter.useoffset": False})


def held_out(record: Mapping[str, Any], c: Controller) -> str:
    pairs = [*zip(record["measured"], record["predicted"], strict=True)][:MOST_OUTPUTS]
    figure, axes = _stacked(c.y_names[: len(pairs)], c.dt, 8.6)
    for panel, (measured, predicted) in zip(axes, pairs, strict=True):
        time = np.arange(len(measured)) * (c.dt or 1)
        panel.plot(time, np.array(measured, float), color=GREY, linewidth=2.2, label="measured")
        panel.set_ylim(panel.get_ylim())  # a model that runs away must not flatten the data
        panel.plot(time, np.array(predicted, float), color=BLUE, linewidth=1, label="model")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return _svg(figure)


def response(found: Response, c: Controller) -> str:
    """The measured signals with their goals, then the inputs with the limits that are near."""
    p = len(c.y0)
    outputs = [*c.track, *(i for i in range(p) if i not in c.track)][:MOST_OUTPUTS]
    columns = [*outputs, *range(p, p + min(len(c.u0), MOST_INPUTS))]
    figure, axes = _stacked([(c.y_names + c.u_names)[i] for i in columns], c.dt, 4.3)
    time = np.arange(len(found.z)) * (c.dt or 1)
    for panel, i in zip(axes, columns, strict=True):
        signal = found.z[:, i]
        if i < p:
            panel.plot(time, signal, color=BLUE)
            lines = [found.goal[i]]
        else:
            panel.step(time, signal, where="post", color=ORANGE)
            limits = c.u_min[i - p], c.u_max[i - p]
            lines = [each for each in limits if np.abs(signal - each).min() <= np.ptp(signal)]
        for level in filter(np.isfinite, lines):
            panel.axhline(level, color=GREY, linestyle="--", linewidth=1)
    return _svg(figure)


def poles(open_loop: Array, closed_loop: Array) -> str:
    """All poles, and beside them those near 1, where a quickly sampled plant has its slow ones."""
    figure = Figure(figsize=(8.6, 3.9), layout="constrained")
    both = np.concatenate([open_loop, closed_loop])
    near = np.sort(np.abs(both - 1))
    reach = min(1.3 * near[: min(len(open_loop), 4) * 2].max() + 1e-9, 0.5)
    circle = np.exp(1j * np.pi * np.linspace(-1, 1, 601) ** 3)
    for panel in (axes := figure.subplots(1, 2)):
        panel.plot(circle.real, circle.imag, color=GREY, linewidth=1)
        panel.plot(open_loop.real, open_loop.imag, "o", mfc="none", color=ORANGE, label="plant")
        panel.plot(closed_loop.real, closed_loop.imag, "x", color=BLUE, label="closed loop")
        panel.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    axes[1].set(xlim=(1 - reach, 1 + reach), ylim=(-reach, reach), title="near 1")
    axes[1].locator_params(nbins=5)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return _svg(figure)


def _stacked(names: Sequence[str], dt: float | None, width: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, 0.55 + 1.25 * len(names)), layout="constrained")
    axes = [*figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]]
    for panel, name in zip(axes, names, strict=True):
        panel.set_title("".join(filter(str.isprintable, name))[:50], loc="left")
    axes[-1].set_xlabel("seconds" if dt else "samples")
    return figure, axes


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]
