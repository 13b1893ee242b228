"""Write a run's gain as JSON, CSV, NPY, MAT and a C header, for u = -Kx."""

import argparse
import re
from pathlib import Path

from torchlqr.errors import InputError, command


def main() -> None:
    parser = argparse.ArgumentParser("python -m torchlqr.export", description=__doc__)
    parser.add_argument("run", metavar="RUN", type=Path, help="the folder of one run")
    parser.add_argument("--seed", type=int, help="default: the run's best seed")
    parser.add_argument("--name", default="gain", help="of the files and C symbols (default: gain)")
    parser.add_argument("-o", "--output", type=Path, help="default: export/ in RUN")
    arguments = parser.parse_args()
    output = arguments.output or arguments.run / "export"
    with command():
        from torchlqr.runs.gain_files import choose_gain, write_gain

        if not re.fullmatch(r"[A-Za-z]\w{0,39}", arguments.name, re.ASCII):
            raise InputError("--name must be a C identifier: a letter, then letters, digits or _.")
        gain = choose_gain(arguments.run, arguments.seed)
        paths = write_gain(gain, output, arguments.name)
        print(f"Exported seed {gain['seed']}: {gain['reason']}. The control law is u = -Kx.")
        print(*paths, sep="\n")


if __name__ == "__main__":
    main()
