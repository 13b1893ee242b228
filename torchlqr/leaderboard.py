"""Run every method on every bundled plant at equal sample budgets."""

import argparse
from pathlib import Path

from torchlqr.cli.entries import ENTRIES
from torchlqr.errors import command
from torchlqr.training.config import bundled, defaults


def main() -> None:
    plants = [name for name in bundled("plant") if "A" in defaults("plant", name)]
    parser = argparse.ArgumentParser("python -m torchlqr.leaderboard", description=__doc__)
    budgets = [3000, 10**5, 10**6]
    parser.add_argument("--samples", type=_count, nargs="+", default=budgets, metavar="N")
    parser.add_argument("--seeds", type=_count, default=10, help="for each run (default: 10)")
    parser.add_argument("--plants", nargs="+", choices=plants, default=plants, metavar="NAME")
    parser.add_argument("--methods", nargs="+", choices=ENTRIES, metavar="NAME")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs", "leaderboard"))
    arguments = parser.parse_args()
    with command():
        from torchlqr.cli.contest import hold_contest

        methods = {
            samples: arguments.methods
            or [name for name, entry in ENTRIES.items() if samples <= entry.most_samples]
            for samples in arguments.samples
        }
        print(hold_contest(methods, arguments.plants, arguments.seeds, arguments.output))
        print(f"Each method on each plant, and the figures, are in {arguments.output}")


def _count(text: str) -> int:
    if not (float(text) >= 1 and float(text).is_integer()):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number, 1 or more")
    return int(float(text))


if __name__ == "__main__":
    main()
