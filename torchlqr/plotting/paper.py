"""The paper's figures, the fitted rate and the step-ratio sweep, from a reproduction's folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.formats import write_atomically
from torchlqr.linalg import Array
from torchlqr.plotting import figures, tables
from torchlqr.plotting.figures import AVERAGES, GUIDE, TITLES
from torchlqr.plotting.groups import Group, load_groups

EXAMPLES = {"ex1": "Example 1", "ex2": "Example 2"}
METHODS = {
    "single_timescale": "single-timescale actor-critic",
    "zeroth_order": "zeroth-order",
    "double_loop": "double loop, critic carried over",
    "double_loop_reset": "double loop, critic reset",
}
_AVERAGE_STYLES = {TITLES[metric]: figures.style(i) for i, metric in enumerate(AVERAGES)}


def write_reproduction(root: Path) -> str:
    """Write all figures and tables into `root`, and return the tables' Markdown."""
    compared = [_method(root, example, name) for example in EXAMPLES for name in METHODS]
    main = compared[:: len(METHODS)]
    horizons = [
        _series(root / "rate" / e, g, "samples") for e, g in zip(EXAMPLES, main, strict=True)
    ]
    ratios = [
        _series(root / "ratio" / e, g, "algo.actor_step")
        for e, g in zip(EXAMPLES, main, strict=True)
    ]
    with figures.styled():
        _learning(main, root / "figure1a")
        slopes = _rate(horizons, root / "rate")
        _ratio(ratios, main[0], root / "step_ratio")
    figures.curves(compared, "gain_error", root / "figure1b", start=1e3)

    sections = {
        "comparison": tables.result_rows(compared),
        "rate": slopes,
        "step_ratio": [_ratio_row(groups) for groups in zip(*ratios, strict=True)],
    }
    for name, rows in sections.items():
        tables.write_csv(root / f"{name}.csv", rows)
    text = "\n".join(tables.markdown(rows) for rows in sections.values())
    write_atomically(root / "tables.md", text.encode())
    return text


def _method(root: Path, example: str, name: str) -> Group:
    (group,), _ = load_groups([root / "compare" / example / name])
    group.plant_label, group.label = EXAMPLES[example], METHODS[name]
    return group


def _series(folder: Path, main: Group, key: str) -> list[Group]:
    """The runs in `folder` and the paper's own, in the order of one setting."""
    return sorted([main, *load_groups([folder])[0]], key=lambda group: group.settings[key])


def _learning(groups: Sequence[Group], stem: Path) -> None:
    figure, axes = figures.panels(list(EXAMPLES.values()), "samples", "running average")
    for group, panel in zip(groups, axes, strict=True):
        for metric in AVERAGES:
            figures.draw(panel, group, metric, _AVERAGE_STYLES[TITLES[metric]], start=1e3)
    figures.legend(figure, _AVERAGE_STYLES)
    figures.save(figure, stem)


def slope(x: Array, y: Array) -> float:
    """Of the least-squares line through (log x, log y)."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if np.isfinite(y).all() else np.nan


def _rate(series: Sequence[list[Group]], stem: Path) -> list[tables.Row]:
    figure, axes = figures.panels(list(EXAMPLES.values()), "horizon T", "average over the run")
    rows = []
    for title, groups, panel in zip(EXAMPLES.values(), series, axes, strict=True):
        T = np.array([group.settings["samples"] for group in groups])
        row: tables.Row = {"plant": title, "from T": int(T[0]), "to T": int(T[-1])}
        for metric in AVERAGES:
            values = np.array([group.finals(metric) for group in groups]).T
            line, means = _AVERAGE_STYLES[TITLES[metric]], values.mean(0)
            row[f"slope of {TITLES[metric]}"] = fitted = slope(T, means)
            figures.band(panel, T, values, marker="o", markersize=3, **line)
            text = f"{fitted:.3f}".replace("-", "\N{MINUS SIGN}")
            place: dict[str, Any] = {
                "xytext": (4, 0),
                "textcoords": "offset points",
                "va": "center",
            }
            below = metric == AVERAGES[1] and means[-1] < np.mean(groups[-1].finals(AVERAGES[0]))
            place |= {"xytext": (4, -5)} if below else {}
            panel.annotate(text, (T[-1], means[-1]), color=line["color"], fontsize=8.5, **place)
        panel.plot(T, 2.2 * means[0] * (T / T[0]) ** -0.5, **GUIDE)
        panel.set_xlim(T[0] / 1.15, T[-1] * 1.7)
        rows.append(row)
    figures.legend(figure, _AVERAGE_STYLES | {"slope \N{MINUS SIGN}1/2": GUIDE})
    figures.save(figure, stem)
    return rows


def _step_ratio(group: Group) -> float:
    return group.settings["algo.actor_step"] / group.settings["algo.critic_step"]


def _ratio_row(groups: Sequence[Group]) -> tables.Row:
    row: tables.Row = {"actor step / critic step": f"{_step_ratio(groups[0]):g}"}
    for title, result in zip(EXAMPLES.values(), tables.result_rows(groups), strict=True):
        row |= {f"{title}: {key}": result[key] for key in ("diverged", "median gain error")}
    return row


def _ratio(series: Sequence[list[Group]], paper: Group, stem: Path) -> None:
    titles = list(EXAMPLES.values())
    figure, axes = figures.panels(titles, "actor step / critic step", "final relative gain error")
    mean = figures.style(0) | {"marker": "o", "markersize": 3}
    failed: dict[str, Any] = {"color": figures.COLOURS[1], "marker": "x", "linestyle": "none"}
    for groups, panel in zip(series, axes, strict=True):
        ratios = np.array([_step_ratio(group) for group in groups])
        errors = np.array([group.finals("gain_error") for group in groups]).T
        failures = np.isinf(errors)
        hidden = failures | (failures.mean(0) > 0.5)  # a few survivors would flatter the mean
        figures.band(panel, ratios, np.where(hidden, np.nan, errors), **mean)
        panel.axvline(_step_ratio(paper), **GUIDE)
        top = panel.get_xaxis_transform()
        for ratio, group in zip(ratios, groups, strict=True):
            if count := group.count("diverged"):
                panel.plot(ratio, 0.95, transform=top, **failed)
                look: dict[str, Any] = {"color": failed["color"], "ha": "center", "fontsize": 8}
                panel.text(ratio, 0.86, str(count), transform=top, **look)
        panel.set_xlim(ratios[0] / 1.6, ratios[-1] * 1.6)
    labels = (
        "mean, where most seeds converged",
        f"seeds that diverged, of {len(paper.seeds)}",
        "the paper's ratio",
    )
    figures.legend(figure, dict(zip(labels, (mean, failed, GUIDE), strict=True)), columns=3)
    figures.save(figure, stem)
