"""Figures (PNG and PDF) and a table (Markdown and CSV) from runs or sweeps."""

import argparse
from pathlib import Path

from torchlqr.errors import command


def main() -> None:
    parser = argparse.ArgumentParser("python -m torchlqr.report", description=__doc__)
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="runs, or sweeps")
    parser.add_argument("-o", "--output", type=Path, help="default: report/ in the first DIR")
    arguments = parser.parse_args()
    output = arguments.output or arguments.folders[0] / "report"
    with command():
        from torchlqr.plotting.overview import write_report

        print(write_report(arguments.folders, output))
        print(f"Figures and tables are in {output}")


if __name__ == "__main__":
    main()
