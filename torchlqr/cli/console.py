"""The closing table of a run."""

from typing import Any

from torchlqr.control.margins import describe
from torchlqr.formats import remarks
from torchlqr.runs.costs import in_words
from torchlqr.runs.models import model_from

_SHOWN = 20  # seeds, and poles
_COLUMNS = {
    "gain_error": "gain error",
    "cost_gap": "cost gap",
    "spectral_radius": "radius",
    "mean_cost_error": "mean cost err",
    "mean_critic_error": "mean critic err",
    "mean_actor_error": "mean actor err",
}


def closing_report(summary: dict[str, Any]) -> str:
    seeds = summary["seeds"]
    lines = (
        _fit(summary) if seeds[0]["K"] is None and summary.get("free_run") else _training(summary)
    )

    best = next((seed for seed in seeds if seed["seed"] == summary["best_seed"]), None)
    if best:
        lines += ["", *_controller(best, summary)]
        if best["evidence"]:
            heading, costs = in_words(best["evidence"])
            lines += ["", heading, *(f"  {label}: {text}" for label, text in costs.items())]
    for remark in remarks(summary):
        lines += ["", remark]
    verdict = summary["verdict"]
    if verdict["margins"]:
        found = describe(verdict["margins"], summary["dt"])
        lines += [
            "",
            f"Margins at the input: {'; '.join(' '.join(each) for each in found.items())}",
        ]
    lines += ["", f"Verdict: {verdict['level']}", *(f"  - {each}" for each in verdict["reasons"])]
    return "\n".join(lines)


def _training(summary: dict[str, Any]) -> list[str]:
    lines = [
        f"{summary['algo']} on {summary['plant']}: {summary['engine']} engine, "
        f"{summary['sampler']} sampler, {summary['train_seconds']:.2f} s of training"
    ]
    if summary["first_gain_samples"]:
        lines += [f"{summary['first_gain_samples']:,} of the samples found a first gain."]
    return [*lines, "", *_seed_table(summary["seeds"])]


def _fit(summary: dict[str, Any]) -> list[str]:
    run, names = summary["free_run"], summary["seeds"][0]["controller"]["y_names"]
    fits = [f"{name} to {fit or 0:.1f}%" for name, fit in zip(names, run["fit"], strict=False)]
    model = str(model_from(summary["model"])).splitlines()[:_SHOWN]
    return [*model, f"In {run['kind']} it fits {_some(fits)}."]


def _controller(best: dict[str, Any], summary: dict[str, Any]) -> list[str]:
    c, seed = best["controller"], f"(seed {best['seed']}: {summary['best_seed_reason']})"
    seed = seed if len(summary["seeds"]) > 1 else ""
    moved = any(c["y0"]) or any(c["u0"])
    if best["K"] is None:
        lines = [f"Designed an observer-based controller with {len(c['A'])} states {seed}".strip()]
    else:
        law = "u = u0 - K(x - y0)" if moved else "u = -Kx"
        lines = [f"Learned K, for {law} {seed}".strip(), *_matrix(best["K"])]
    if moved:
        point = zip(c["y_names"] + c["u_names"], c["y0"] + c["u0"], strict=True)
        lines += [f"Operating point: {_some([f'{name} = {value:.5g}' for name, value in point])}"]
    if c["track"]:
        lines += [f"It follows a reference for {_some([c['y_names'][i] for i in c['track']])}."]
    if best["poles"]:
        poles = [f"{a:.4g}{b:+.4g}j" if b else f"{a:.4g}" for a, b in best["poles"]]
        lines += ["Optimal K", *_matrix(summary["K_optimal"]), f"Closed-loop poles: {_some(poles)}"]
    return lines


def _some(items: list[str]) -> str:
    return ", ".join(items[:_SHOWN]) + ", ..." * (len(items) > _SHOWN)


def _seed_table(seeds: list[dict[str, Any]]) -> list[str]:
    keys = [key for key in _COLUMNS if any(seed[key] is not None for seed in seeds)]
    rows = [["seed", "status", "samples", *(_COLUMNS[key] for key in keys)]]
    for seed in seeds[:_SHOWN]:
        numbers = [_number(seed[key]) for key in keys]
        rows.append([str(seed["seed"]), seed["status"], f"{seed['samples']:,}", *numbers])
    if len(seeds) > _SHOWN:
        rows.append(["...", *[""] * (len(keys) + 2)])
    good = [seed for seed in seeds if seed["status"] == "ok"]
    if len(good) > 1 and keys:
        columns = [[seed[key] for seed in good] for key in keys]
        means = [None if None in column else sum(column) / len(column) for column in columns]
        rows.append(["mean", f"{len(good)} ok", "", *map(_number, means)])
    return aligned(rows)


def _matrix(rows: list[list[float]]) -> list[str]:
    if len(rows[0]) > 12:
        return [f"  {len(rows)}x{len(rows[0])}: see summary.json"]
    return ["  " + line for line in aligned([[f"{x + 0.0:.5g}" for x in row] for row in rows])]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"


def aligned(rows: list[list[str]]) -> list[str]:
    """Rows of cells as right-aligned lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
