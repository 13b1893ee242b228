"""The report on any runs: a figure for each metric, and one table."""

from collections.abc import Sequence
from pathlib import Path

from torchlqr.formats import write_atomically
from torchlqr.plotting import figures, tables
from torchlqr.plotting.groups import load_groups


def write_report(roots: Sequence[Path], output: Path) -> str:
    """Write the report into `output`, and return its Markdown."""
    groups, problems = load_groups(roots)
    output.mkdir(parents=True, exist_ok=True)
    for metric in figures.TITLES:
        figures.curves(groups, metric, output / metric)
    rows = tables.result_rows(groups)
    text = tables.markdown(rows)
    if problems:
        text += "\nRuns without a result:\n\n"
        text += "".join(f"- {tables.escaped(f'{path}: {why}')}\n" for path, why in problems.items())
    failed = [{"plant": str(path), "failure": why} for path, why in problems.items()]
    columns = dict.fromkeys(key for row in rows + failed for key in row)
    tables.write_csv(output / "table.csv", [columns | row for row in rows + failed])
    write_atomically(output / "table.md", text.encode())
    return text
