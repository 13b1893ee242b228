"""Run every method, with its defaults, on every bundled plant at equal sample budgets."""

import argparse
from pathlib import Path

from torchlqr.errors import command
from torchlqr.training.config import bundled, defaults


def methods() -> dict[str, list[str]]:
    """Each entry's name, and its arguments for the trainer."""
    entries = {name: [f"algo={name}"] for name in bundled("algo")}
    # Version 2 splits its budget between the iterations, so it takes few.
    return entries | {"lspi_v2": ["algo=lspi", "algo.version=2", "algo.iterations=5"]}


def main() -> None:
    plants = [name for name in bundled("plant") if "A" in defaults("plant", name)]
    parser = argparse.ArgumentParser("python -m torchlqr.leaderboard", description=__doc__)
    parser.add_argument("--samples", type=_count, nargs="+", default=[10**5, 10**6], metavar="N")
    parser.add_argument("--seeds", type=_count, default=10, help="for each run (default: 10)")
    parser.add_argument("--plants", nargs="+", choices=plants, default=plants, metavar="NAME")
    parser.add_argument(
        "--methods", nargs="+", choices=methods(), default=methods(), metavar="NAME"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs", "leaderboard"))
    arguments = parser.parse_args()
    experiments = {
        f"{samples}/{method}/{plant}": [
            *methods()[method],
            f"plant={plant}",
            f"samples={samples}",
            f"num_seeds={arguments.seeds}",
        ]
        for samples in arguments.samples
        for plant in arguments.plants
        for method in arguments.methods
    }
    with command():
        from torchlqr.cli.batch import run_all
        from torchlqr.plotting.standings import write_leaderboard

        run_all(experiments, arguments.output)
        print(write_leaderboard(arguments.output, list(experiments)))
        print(f"Each method on each plant, and the figures, are in {arguments.output}")


def _count(text: str) -> int:
    if not (float(text) >= 1 and float(text).is_integer()):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number, 1 or more")
    return int(float(text))


if __name__ == "__main__":
    main()
