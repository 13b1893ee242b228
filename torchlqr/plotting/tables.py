"""Tables of results, as Markdown and as CSV."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.formats import write_atomically
from torchlqr.plotting.groups import Group

Row = dict[str, Any]
GAIN_LEVELS = (0.3, 0.1, 0.03)


def result_rows(groups: Sequence[Group]) -> list[Row]:
    """One row for each group. Columns that no group can fill are left out."""
    rows = []
    for group in groups:
        row: Row = {"plant": group.plant_label, "method": group.label, "seeds": len(group.seeds)}
        row["diverged"] = group.count("diverged")
        row["interrupted"] = group.count("interrupted") or None
        row["samples"] = max(seed.record["samples"] for seed in group.seeds)
        row["median gain error"] = _or(group.median("gain_error"), "diverged")
        row["median cost gap"] = _or(group.median("cost_gap"), "diverged")
        for level in GAIN_LEVELS:
            row[f"samples to gain error {level}"] = samples_cell(group, "gain_error", level)
        row["samples to 1% cost gap"] = samples_cell(group, "cost_gap", 0.01)
        row["median regret"] = _or(group.median("regret"), "diverged")
        row |= _evidence(group)
        row["seconds"] = group.seconds()
        rows.append(row)
    names = dict.fromkeys(key for row in rows for key in row)
    filled = [key for key in names if any(row.get(key) is not None for row in rows)]
    return [{key: row.get(key) for key in filled} for row in rows]


def samples_cell(group: Group, metric: str, level: float) -> int | str | None:
    samples = _or(group.samples_to(metric, level), "not reached")
    return round(samples) if isinstance(samples, float) else samples


def _evidence(group: Group) -> Row:
    found = [seed.record["evidence"] for seed in group.seeds if seed.record["evidence"]]
    if not found:
        return {}
    costs = [np.inf if each["learned"]["unstable"] else each["learned"]["cost"] for each in found]
    return {f"median {found[0]['kind']} cost": _or(float(np.median(costs)), "diverged")}


def _or(value: float, if_infinite: str) -> float | str | None:
    return None if math.isnan(value) else if_infinite if math.isinf(value) else value


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [[_markdown_cell(value) for value in row.values()] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _markdown_cell(value: Any) -> str:
    if isinstance(value, str):
        return escaped(value)
    if isinstance(value, int):
        return f"{value:,}"
    if value is None:
        return "-"
    return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"


def escaped(text: str) -> str:
    """Text that Markdown shows as it is. An underscore inside a word is already safe."""
    return re.sub(r"[\\`*<>\[\]|&~$]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_csv_cell(value) for value in row.values()] for row in rows)
    write_atomically(path, buffer.getvalue().encode())


def _csv_cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
