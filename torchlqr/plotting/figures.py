"""Learning curves with 95% bands, in one style that is fit to print."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchlqr.intervals import band_edges, mean_and_margin
from torchlqr.linalg import Array
from torchlqr.plotting.groups import Group, Seed

# Okabe and Ito's colours, which colour-blind readers can tell apart; the dashes survive grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (7, 2)))
TITLES = {
    "gain_error": "relative gain error",
    "cost_gap": "relative cost gap",
    "mean_cost_error": "cost error",
    "mean_critic_error": "critic error",
    "mean_actor_error": "actor error",
    "observed_cost": "observed cost a step",
}
AVERAGES = ("mean_cost_error", "mean_critic_error", "mean_actor_error")
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1.0}
FLOOR = 1e-12  # below it a metric is rounding error

styled = functools.partial(
    matplotlib.rc_context,
    {
        "font.family": "STIXGeneral",
        "mathtext.fontset": "stix",
        "font.size": 9.5,
        "axes.titlesize": 10,
        "axes.grid": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "figure.constrained_layout.wspace": 0.06,
        "grid.color": "0.9",
        "grid.linewidth": 0.5,
        "lines.linewidth": 1.4,
        "legend.frameon": False,
        "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
        "savefig.dpi": 220,
    },
)


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def panels(titles: Sequence[str], xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """A figure with a log-log panel for each title; two of them span a printed page."""
    columns = min(len(titles), 2 if len(titles) <= 4 else 3)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(max(3.5 * columns, 5), 2.7 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
        panel.set_title(_literal(title, 48))
    return figure, axes


def legend(figure: Figure, styles: dict[str, dict[str, Any]], columns: int | None = None) -> None:
    """One legend below all panels. The figure grows to make room for it."""
    labels = [_literal(label, 80) for label in styles]
    fitting = max(int(figure.get_figwidth() * 15 / (max(map(len, labels)) + 8)), 1)
    columns = columns or min(fitting, len(labels))
    figure.set_figheight(figure.get_figheight() + 0.21 * math.ceil(len(labels) / columns) + 0.1)
    handles = [Line2D([], [], **each) for each in styles.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def _literal(text: str, longest: int) -> str:
    """A user's text, safe from being read as a formula or a hidden label."""
    text = text if len(text) <= longest else f"{text[:15]}...{text[18 - longest :]}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def save(figure: Figure, stem: Path) -> None:
    figure.savefig(stem.with_suffix(".png"))
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def band(panel: Axes, x: Array, values: Array, **line: Any) -> None:
    """The mean of `values`, (seeds, points), and its 95% band."""
    mean, margin = mean_and_margin(values, axis=0)
    if panel.get_yscale() == "log":
        mean = np.maximum(mean, FLOOR)
    lower, upper = band_edges(mean, margin)
    panel.plot(x, mean, **line)
    panel.fill_between(x, lower, upper, color=line["color"], alpha=0.2, linewidth=0)


def draw(panel: Axes, group: Group, metric: str, line: dict[str, Any], start: float = 1) -> None:
    """The mean of the seeds that did not diverge; the others one by one, ending in a cross."""
    kept = [seed for seed in group.seeds if seed.record["status"] != "diverged"]
    x = np.unique(np.concatenate([seed.curves["samples"] for seed in group.seeds]))
    x = x[x >= start]
    if kept and len(x):
        band(panel, x, np.array([_at(seed, metric, x) for seed in kept]), **line)
    for seed in group.seeds:
        samples, y = seed.curves["samples"], seed.curves[metric]
        shown = np.isfinite(y) & (samples >= start)
        if seed.record["status"] == "diverged" and shown.any():
            # Cut where it has clearly left, so that it does not flatten the other curves.
            y = np.minimum(y[shown], 10 * np.abs(y[np.isfinite(y)][0]))
            end = int(np.argmax(y)) + 1 if y.max() < seed.curves[metric][shown].max() else len(y)
            look: dict[str, Any] = {
                "color": line["color"],
                "linewidth": 0.5,
                "alpha": 0.6,
                "markersize": 4,
            }
            panel.plot(samples[shown][:end], y[:end], marker="x", markevery=[end - 1], **look)


def _at(seed: Seed, metric: str, x: Array) -> Array:
    values = np.full(len(x), np.nan)
    _, places, rows = np.intersect1d(x, seed.curves["samples"], return_indices=True)
    values[places] = seed.curves[metric][rows]
    return values


def note_divergence(panel: Axes, groups: Sequence[Group], styles: dict[str, Any]) -> None:
    """Say in the panel's corner, in each curve's colour, how many of its seeds diverged."""
    failed = [group for group in groups if group.count("diverged")]
    for row, group in enumerate(reversed(failed)):
        text = f"\N{MULTIPLICATION SIGN} {group.count('diverged')} of {len(group.seeds)} diverged"
        place: dict[str, Any] = {
            "xy": (0, 0),
            "xycoords": "axes fraction",
            "textcoords": "offset points",
        }
        colour = styles[group.label]["color"]
        panel.annotate(text, xytext=(4, 4 + 9 * row), color=colour, fontsize=8, **place)


def curves(groups: Sequence[Group], metric: str, stem: Path, start: float = 1) -> bool:
    """A panel for each plant and a curve for each group. False if no group has this metric."""
    groups = [g for g in groups if any(np.isfinite(s.curves[metric]).any() for s in g.seeds)]
    if not groups:
        return False
    plants = list(dict.fromkeys(group.plant_label for group in groups))
    styles = {label: style(i) for i, label in enumerate(dict.fromkeys(g.label for g in groups))}
    with styled():
        ylabel = TITLES[metric] + ", running average" * (metric in AVERAGES)
        figure, axes = panels(plants, "samples", ylabel)
        for plant, panel in zip(plants, axes, strict=True):
            members = [group for group in groups if group.plant_label == plant]
            if metric == "observed_cost":  # minus a reward can have either sign
                panel.set_yscale("symlog" if _has_negative(members, metric) else "log")
            if change := members[0].settings.get("plant.change_at"):
                panel.set_xscale("linear")
                panel.axvline(change, **GUIDE)
            for group in members:
                draw(panel, group, metric, styles[group.label], start)
            note_divergence(panel, members, styles)
        legend(figure, styles)
        save(figure, stem)
    return True


def _has_negative(groups: Sequence[Group], metric: str) -> bool:
    return any((seed.curves[metric] <= 0).any() for group in groups for seed in group.seeds)
