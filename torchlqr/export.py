"""Write a run's controller as JSON and C, and its gain as JSON, CSV, NPY, MAT and C."""

import argparse
from pathlib import Path

from torchlqr.errors import command


def main() -> None:
    parser = argparse.ArgumentParser("python -m torchlqr.export", description=__doc__)
    parser.add_argument("run", metavar="RUN", type=Path, help="the folder of one run")
    parser.add_argument("--seed", type=int, help="default: the run's best seed")
    parser.add_argument("--name", default="gain", help="of the files and C symbols (default: gain)")
    parser.add_argument("--force", action="store_true", help="export a rejected controller too")
    parser.add_argument(
        "--float32", action="store_true", help="C in floats, compared with doubles in closed loop"
    )
    parser.add_argument("-o", "--output", type=Path, help="default: export/ in RUN")
    arguments = parser.parse_args()
    output = arguments.output or arguments.run / "export"
    with command():
        from torchlqr.runs.exports import Export

        export = Export.of(arguments.run, arguments.seed, arguments.force)
        paths = export.write(output, arguments.name, arguments.float32)
        print(f"Exported seed {export.record['seed']}: {export.reason}.\n{export.verdict}")
        print(*paths, sep="\n")


if __name__ == "__main__":
    main()
