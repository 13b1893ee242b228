"""The figure of a result in Python. It belongs to pyplot, so that `plt.show()` shows it."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from torchlqr.control.controller import Controller
from torchlqr.formats import chosen
from torchlqr.linalg import Array
from torchlqr.plotting import charts, figures
from torchlqr.plotting.groups import Group, Seed

_WITH_ORACLE = {key: figures.TITLES[key] for key in ("gain_error", "cost_gap")}
_WITHOUT = {"observed_cost": figures.TITLES["observed_cost"], "gain_norm": "norm of the gain"}


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> None:
        """A notebook shows a cell's value, and then every figure that is still open."""
        if "inline" in plt.get_backend():
            plt.close(self)


def plot(summary: Mapping[str, Any], curves: Mapping[str, Array]) -> Figure:
    """The learning curves. A fit of a log has none, and shows the log beside its model."""
    if np.count_nonzero(curves["samples"]) < 2 and summary.get("free_run"):
        controller = Controller.from_record(chosen(summary)["controller"])
        return charts.free_run(summary["free_run"], controller, plt.figure(FigureClass=_ShownOnce))
    figure = plt.figure(figsize=(8.6, 3.4), layout="constrained", FigureClass=_ShownOnce)
    title = f"{summary['algo']} on {summary['plant']}: {summary['verdict']['level']}"
    figure.suptitle(title, parse_math=False)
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
