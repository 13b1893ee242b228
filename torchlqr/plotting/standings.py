"""The leaderboard's tables and figure, from its runs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchlqr.control.plant import Plant
from torchlqr.formats import write_atomically
from torchlqr.plotting import figures, tables
from torchlqr.plotting.groups import Group, load_groups
from torchlqr.training.config import defaults

GOOD_GAP = 0.01
STEPS = ("actor_step", "critic_step")
GIVEN = {
    "model": "A, B, Q, R",
    "weights": "Q, R",
    "noise_covariance": "D0",
    "reset": "resets",
    "stationary": "stationary states",
}
Board = dict[str, list[Group]]  # for each method, its group on each plant


def write_leaderboard(root: Path, names: Sequence[str], given: Mapping[str, set[str]]) -> str:
    """`names` are the folders `budget/method/plant` below `root`. Returns the Markdown.

    `given` holds each method's capabilities and its sampler.
    """
    boards: dict[str, Board] = {}
    for name in names:
        budget, method, _ = name.split("/")
        (group,), _ = load_groups([root / name])
        group.label = method
        boards.setdefault(budget, {}).setdefault(method, []).append(group)

    text, details = "", []
    for budget, board in boards.items():
        ranked = dict(sorted(board.items(), key=lambda entry: _rank(entry[1])))
        rows = [_standing(method, groups, given[method]) for method, groups in ranked.items()]
        text += f"{int(budget):,} samples\n\n{tables.markdown(rows)}\n"
        everything = [group for groups in ranked.values() for group in groups]
        for group, row in zip(everything, tables.result_rows(everything), strict=True):
            steps = {key: group.settings.get(f"algo.{key}") for key in STEPS}
            details.append({"budget": int(budget)} | row | steps)
        with figures.styled():
            _grid(ranked, f"Median cost gap after {int(budget):,} samples", root / f"gaps_{budget}")
    columns = dict.fromkeys(key for row in details for key in row)
    details = [columns | row for row in details]
    tables.write_csv(root / "details.csv", details)
    write_atomically(root / "leaderboard.md", f"{text}{tables.markdown(details)}".encode())
    return text


def _gaps(groups: Sequence[Group]) -> list[float]:
    return [max(group.median("cost_gap"), 0.0) for group in groups]


def _rank(groups: Sequence[Group]) -> tuple[float, ...]:
    """Dependability first: stable seeds, then plants within 1%, the samples that took, the gap."""
    diverged = sum(group.count("diverged") for group in groups)
    needed = np.median([group.samples_to("cost_gap", GOOD_GAP) for group in groups])
    gaps = _gaps(groups)
    return diverged, -sum(gap < GOOD_GAP for gap in gaps), float(needed), float(np.median(gaps))


def _standing(method: str, groups: Sequence[Group], given: set[str]) -> tables.Row:
    diverged, good, needed, gap = _rank(groups)
    regrets = np.array([group.finals("regret") / _optimal_cost(group) for group in groups])
    if given & {"reset", "model"}:  # it learns without paying
        regrets[:] = np.nan
    return {
        "method": method,
        "given": ", ".join(words for key, words in GIVEN.items() if key in given) or "costs",
        "seeds stable": f"{1 - diverged / sum(len(group.seeds) for group in groups):.0%}",
        "plants within 1%": f"{-good} of {len(groups)}",
        "median cost gap": gap if np.isfinite(gap) else "diverged",
        "median samples to 1%": round(needed) if np.isfinite(needed) else "not reached",
        "median regret": _regret_cell(np.median(np.median(regrets, 1))),
        "worst regret": _regret_cell(regrets.max()),
        "median seconds": float(np.median([group.seconds() for group in groups])),
    }


def _optimal_cost(group: Group) -> float:
    values = defaults("plant", group.settings["plant"])
    plant = Plant(**{key: values[key] for key in ("A", "B", "Q", "R", "D0")})
    return float(np.trace(plant.optimum[1] @ plant.D0))


def _regret_cell(regret: float) -> float | str | None:
    if not np.isfinite(regret):
        return "diverged" if regret > 0 else None
    return round(float(f"{regret:.3g}")) if regret < 1e7 else float(regret)


def _grid(board: Mapping[str, list[Group]], title: str, stem: Path) -> None:
    gaps = np.array([_gaps(groups) for groups in board.values()])
    plants = [group.plant_label for group in next(iter(board.values()))]
    size = 2.4 + 0.55 * len(plants) + 1.0 * (len(plants) < 6), 1.5 + 0.3 * len(board)
    figure = Figure(figsize=size, layout="constrained")
    panel = figure.add_subplot(facecolor="0.85")
    shades = np.where(np.isinf(gaps), np.nan, gaps.clip(1e-6, 1e2))
    panel.imshow(shades, cmap="RdBu_r", norm=LogNorm(1e-8, 1e4), aspect="auto")
    panel.set_xticks(range(len(plants)), plants, rotation=30, ha="right", rotation_mode="anchor")
    panel.set_yticks(range(len(board)), list(board))
    panel.grid(False)
    panel.set_title(f"{title}\nblue: within 1%; \N{MULTIPLICATION SIGN}k: k seeds diverged")
    for row, groups in enumerate(board.values()):
        for column, (group, gap) in enumerate(zip(groups, gaps[row], strict=True)):
            words = [] if np.isinf(gap) else ["0" if gap < figures.FLOOR else f"{gap:.0e}"]
            if count := group.count("diverged"):
                words.append(f"\N{MULTIPLICATION SIGN}{count}")
            text = "\n".join(words).replace("e-0", "e-").replace("e+0", "e")
            panel.text(column, row, text, ha="center", va="center", fontsize=8, linespacing=0.9)
    figures.save(figure, stem)
