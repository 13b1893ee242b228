"""Sets the verdict on blemished logs beside the controller's true cost, and tries its advice.

python -m benchmarks.verdicts [SEED] [PATTERN FOR THE BLEMISHES]
"""

import logging
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import torchlqr
from benchmarks.blemishes import BLEMISHES, Case, clean, logs
from torchlqr.checks.judge import judge
from torchlqr.checks.logs.check import evidence_of
from torchlqr.checks.thresholds import THRESHOLDS
from torchlqr.checks.verdict import Verdict
from torchlqr.control.goal import Goal
from torchlqr.control.matrices import cost_matrix

GOOD, BAD = 0.05, 0.5  # true cost gaps


class Result(NamedTuple):
    verdict: Verdict
    gap: float
    is_fragile: bool  # it has an observer, and a peak on the true rig that is doubted by design


def result_of(case: Case, **keys: Any) -> Result:
    """What `learn` does with Q and R, without its run. `keys` are those of `Log`."""
    weights = {"Q": case.truth.Q, "R": case.truth.R}
    try:
        log = torchlqr.Log(case.columns, inputs="u", **{case.key: "y"}, **keys)
        model = torchlqr.identify(log)
        c = torchlqr.design(model, **weights)
    except ValueError as refusal:
        return Result(Verdict("rejected", [str(refusal)]), np.inf, False)
    given = {"own_weights": True, "y0": model.y0, "u0": model.u0}
    W = cost_matrix(weights, len(model.y0), len(model.u0))
    goal = Goal.of(given, log.y_names, log.u_names, W, [], is_state=log.is_state)
    verdict = judge(c, goal, evidence_of(log, model, goal, c).evidence)
    a, b, gain, direct = c.linear()
    linear = a, b[:, : len(model.y0)], gain, direct[:, : len(model.y0)]
    gap = case.truth.gap(linear)
    fragile = gap <= GOOD and len(a) > 0 and case.truth.peak(linear) > THRESHOLDS["peak"].doubtful
    return Result(verdict, gap, fragile)


def with_columns(case: Case, y: Any, u: Any) -> Result:
    return result_of(case._replace(columns={"y": y, "u": u}))


def record_again(case: Case, _: str) -> Result:
    return with_columns(case, *clean(case.truth, np.random.default_rng(0))[1:])


def shift(case: Case, _: str) -> Result:
    return with_columns(case, case.columns["y"][:-1], case.columns["u"][1:])


def reverse(case: Case, _: str) -> Result:
    return with_columns(case, case.columns["y"][::-1], case.columns["u"][::-1])


def keep_later_part(case: Case, reason: str) -> Result:
    start = len(case.columns["y"]) * int(re.findall(r"about (\d+)%", reason)[0]) // 100
    return with_columns(case, case.columns["y"][start:], case.columns["u"][start:])


def give_limits(case: Case, reason: str) -> Result:
    number, levels = re.findall(r"for u(\d*) near (.*), while", reason)[0]
    u = case.columns["u"].copy()
    column = u[:, int(number or 1) - 1]
    for level in map(float, levels.split(" and ")):
        column[:] = (np.minimum if level > np.median(column) else np.maximum)(column, level)
    return with_columns(case, case.columns["y"], u)


class Advice(NamedTuple):
    words: str  # by which its reason is known
    right_for: str  # a pattern for the blemishes
    follow: Callable[[Case, str], Result]


ADVICE = {
    "pure feedback": Advice("pure feedback", "feedback alone", record_again),
    "one sine": Advice("is one sine", "one sine", record_again),
    "an input barely shows": Advice("barely shows", "rows|tenth|sine|feedback", record_again),
    "shifted rows": Advice("shift the input", "logged late", shift),
    "newest row first": Advice("newest first", "newest", reverse),
    "thinned rows": Advice("between the rows", "every third", record_again),
    "not the whole state": Advice(
        "not the whole state",
        "delay|lag|noise|noisy|sensors|hum|drifting|left out",
        lambda case, _: result_of(case._replace(key="outputs")),
    ),
    "a column left out": Advice(
        "plant.disturbances", "left out", lambda case, _: result_of(case, disturbances="w")
    ),
    "saturation": Advice("seems to saturate", "saturation|soft actuator", give_limits),
    "a dead zone": Advice("dead zone", "dead zone|coarse actuator", record_again),
    "a change": Advice("plant seems to have changed", "plant changes", keep_later_part),
}


def advice_counts(case: Case, result: Result) -> dict[str, list[str]]:
    """Advice is followed where the controller is not already good and trusted."""
    counts = {}
    for name, advice in ADVICE.items():
        for reason in [each for each in result.verdict.reasons if advice.words in each][:1]:
            right = re.search(advice.right_for, case.blemish)
            counts[name] = ["given", *["right"] * bool(right)]
            if not right:
                print(f"{case.blemish}, {case.rig}: wrongly, {name}", file=sys.stderr)
            if result.gap > GOOD or result.verdict.level != "trusted":
                after = advice.follow(case, reason)
                helped = after.gap <= max(GOOD, min(result.gap / 2, BAD))
                counts[name] += ["followed", *["helped"] * helped]
    return counts


def print_table(heads: dict[str, str], rows: list[str], counts: dict[str, Counter[str]]) -> None:
    print(f"| | {' | '.join(heads.values())} |\n{'| --- ' * (1 + len(heads))}|")
    for row in filter(counts.get, rows):
        print(f"| {row} | {' | '.join(str(counts[row][key]) for key in heads)} |")
    print()


def main() -> None:
    logging.disable(logging.WARNING)
    seed, only = int(sys.argv[1]) if sys.argv[1:] else 300, "".join(sys.argv[2:])
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    advice: dict[str, Counter[str]] = defaultdict(Counter)
    for case in logs(seed, only):
        result = result_of(case)
        (level, reasons), gap = result.verdict.record().values(), result.gap
        quality = "good" if gap <= GOOD else "bad" if gap > BAD else "other"
        quality = "fragile" if result.is_fragile else quality
        for row in case.blemish, "all":
            counts[row].update(["logs", quality, f"{quality} {level}"])
        if (quality, level == "trusted") in (("good", False), ("bad", True), ("fragile", True)):
            told = f"{quality} but {level} at {gap:.1%}. {reasons[0][:170]}"
            print(f"{case.blemish}, {case.rig}: {told}", file=sys.stderr)
        for name, marks in advice_counts(case, result).items():
            advice[name].update(marks)
    heads = {"logs": "logs", "good": "good", "good trusted": "trusted", "fragile": "fragile"}
    print_table(heads | {"bad": "bad", "bad trusted": "trusted"}, [*BLEMISHES, "all"], counts)
    print_table({key: key for key in ("given", "right", "followed", "helped")}, [*ADVICE], advice)


if __name__ == "__main__":
    main()
