"""Figures and a table from runs or sweeps, and report.html for each DIR that is one run."""

import argparse
import contextlib
from pathlib import Path

from torchlqr.errors import InputError, command


def main() -> None:
    parser = argparse.ArgumentParser("python -m torchlqr.report", description=__doc__)
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="runs, or sweeps")
    parser.add_argument("-o", "--output", type=Path, help="default: report/ in the first DIR")
    arguments = parser.parse_args()
    output = arguments.output or arguments.folders[0] / "report"
    with command():
        from torchlqr.formats import SUMMARY
        from torchlqr.plotting.overview import write_report
        from torchlqr.plotting.page import write_page

        print(write_report(arguments.folders, output))
        print(f"Figures and tables are in {output}")
        for run in (folder for folder in arguments.folders if (folder / SUMMARY).exists()):
            with contextlib.suppress(InputError):  # the table says why a run has no result
                page = write_page(run, arguments.output if len(arguments.folders) == 1 else None)
                print(f"The controller's page is {page}")


if __name__ == "__main__":
    main()
