"""Redo the experiments of Chen, Duan and Zhao (IJCAI 2024), and test their Theorem 1."""

import argparse
from pathlib import Path

from torchlqr.errors import command

CRITIC_STEP = 0.01  # the paper's


def experiments(quick: bool) -> dict[str, list[str]]:
    """Each run's folder, and its arguments for the trainer."""
    horizons = (2e6, 4e6) if quick else (2e6, 4e6, 8e6, 16e6)
    ratios = (
        (0.05, 5, 50, 50_000) if quick else (0.005, 0.05, 0.15, 1.5, 5, 15, 50, 500, 5000, 50_000)
    )
    runs: dict[str, list[str]] = {}
    for example, zeroth_order_budget in (("ex1", 2e7), ("ex2", 1e8)):
        zeroth_order, double_loop = ["algo=zeroth_order"], ["algo=double_loop"]
        if quick:
            zeroth_order += ["algo.rollouts=null", "algo.updates=1000"]
            zeroth_order += [f"samples={zeroth_order_budget}"]
            double_loop += ["samples=1e7"]
        plan = {
            "compare/{}/single_timescale": [],
            "compare/{}/zeroth_order": zeroth_order,
            "compare/{}/double_loop": double_loop,
            "compare/{}/double_loop_reset": [*double_loop, "algo.carry_critic=none"],
        }
        plan |= {f"rate/{{}}/{T:.0f}": [f"samples={T}"] for T in horizons}
        plan |= {f"ratio/{{}}/{r}": [f"algo.actor_step={r * CRITIC_STEP:g}"] for r in ratios}
        common = [f"+experiment={example}", *["num_seeds=4"] * quick]
        runs |= {name.format(example): common + own for name, own in plan.items()}
    return runs


def main() -> None:
    parser = argparse.ArgumentParser("python -m torchlqr.reproduce", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 seeds and small budgets")
    parser.add_argument("-o", "--output", type=Path, help="default: outputs/paper[_quick]")
    arguments = parser.parse_args()
    root = arguments.output or Path("outputs", "paper_quick" if arguments.quick else "paper")
    with command():
        from torchlqr.cli.batch import run_all
        from torchlqr.plotting.paper import write_reproduction

        run_all(experiments(arguments.quick), root)
        print(write_reproduction(root))
        print(f"Figures and tables are in {root}")


if __name__ == "__main__":
    main()
