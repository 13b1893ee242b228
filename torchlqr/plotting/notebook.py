"""The figure of a result in Python. It belongs to pyplot, so that `plt.show()` shows it."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from torchlqr.linalg import Array
from torchlqr.plotting import charts, figures
from torchlqr.plotting.groups import Group, Seed
from torchlqr.runs.controllers import chosen

_WITH_ORACLE = {key: figures.TITLES[key] for key in ("gain_error", "cost_gap")}
_WITHOUT = {"observed_cost": figures.TITLES["observed_cost"], "gain_norm": "norm of the gain"}


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        """A notebook shows a cell's value, and then every figure that is still open."""
        if "inline" in plt.get_backend():
            plt.close(self)


def plot(summary: Mapping[str, Any], curves: Mapping[str, Array]) -> Figure:
    """The learning curves. A log of outputs has none, and shows its model against unseen data."""
    figure = plt.figure(figsize=(8.6, 3.4), layout="constrained", FigureClass=_ShownOnce)
    verdict = summary["verdict"]
    figure.suptitle(
        f"{summary['algo']} on {summary['plant']}: {verdict['level']}", parse_math=False
    )
    if np.count_nonzero(curves["samples"]) < 2 and verdict.get("held_out"):
        _held_out(figure, verdict["held_out"], chosen(summary)["controller"]["y_names"])
    else:
        _learning(figure, summary, curves)
    return figure


def _learning(figure: Figure, summary: Mapping[str, Any], curves: Mapping[str, Array]) -> None:
    group, line = Group({}), figures.style(0)
    for i, record in enumerate(summary["seeds"]):
        own = {name: each[:, i] if each.ndim == 2 else each for name, each in curves.items()}
        group.seeds.append(Seed(record, own, 0.0))
    titles = _WITHOUT if summary["K_optimal"] is None else _WITH_ORACLE
    shown = [key for key in titles if np.nan_to_num(curves[key], posinf=0).any()] or [*titles][:1]
    for panel, key in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        # Minus a reward can have either sign.
        negative = key == "observed_cost" and (curves[key] <= 0).any()
        panel.set(xscale="log", yscale="symlog" if negative else "log")
        panel.set(xlabel="samples", ylabel=titles[key])
        panel.tick_params("x", which="minor", labelbottom=False)
        panel.grid(color="0.9")
        figures.draw(panel, group, key, line)
        if key == "gain_norm":
            panel.set_yscale("linear")
            panel.axhline(0, **figures.GUIDE)
        figures.note_divergence(panel, [group], {group.label: line})
        if not panel.has_data():  # a log axis cannot be drawn without limits
            panel.set(xscale="linear", yscale="linear")


def _held_out(figure: Figure, record: Mapping[str, Any], names: list[str]) -> None:
    rows = [*zip(names, record["measured"], record["predicted"], strict=True)][
        : charts.MOST_OUTPUTS
    ]
    figure.set_figheight(1.6 + 1.3 * len(rows))
    axes = figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
    for panel, (name, measured, predicted) in zip(axes, rows, strict=True):
        panel.plot(np.array(measured, float), color=charts.GREY, linewidth=2.2, label="measured")
        panel.set_ylim(panel.get_ylim())  # a model that runs away must not flatten the data
        panel.plot(np.array(predicted, float), color=charts.BLUE, linewidth=1, label="model")
        panel.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel("samples that the model has not seen")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
