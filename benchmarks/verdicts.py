"""Sets the verdict on blemished logs beside the controller's true cost.

python -m benchmarks.verdicts [SEED]
"""

import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.signal

import torchlqr
from benchmarks.linear_rigs import MEASURED, WHOLE, Rig
from torchlqr.linalg import Array

ROWS = 3000
Random = np.random.Generator
Logged = tuple[Rig, Array, Array]  # the plant that the controller will meet, y and u
Blemish = Callable[[Rig, Random], Logged]


def clean(rig: Rig, random: Random, rows: int = ROWS, size: float = 1.0, **more: object) -> Logged:
    return rig, *rig.record(random, size * rig.test_signal(random, rows), **more)


def edited(edit: Callable[[Array, Array, Random], tuple[Array, Array]]) -> Blemish:
    """A fault of the logger alone."""
    return lambda rig, random: (rig, *edit(*clean(rig, random)[1:], random))


def driven(shape: Callable[[Array, Random], Array]) -> Blemish:
    """Another test signal, of the same size."""

    def blemish(rig: Rig, random: Random) -> Logged:
        signal = shape(rig.test_signal(random, ROWS), random)
        return rig, *rig.record(random, signal * rig.drive / signal.std(0))

    return blemish


def actuated(felt: Callable[[int, Array], Array]) -> Blemish:
    """`felt` works in units of the test signal."""
    return lambda rig, random: clean(
        rig, random, actuator=lambda t, u: rig.drive * felt(t, u / rig.drive)
    )


def noisy(share: float) -> Blemish:
    def blemish(rig: Rig, random: Random) -> Logged:
        steps = np.diff(clean(rig, random)[1], axis=0).std(0)
        return clean(replace(rig, noise=np.hypot(rig.noise, share * steps)), random)

    return blemish


def weakened(rig: Rig, random: Random) -> Logged:
    """The drive doubles its strength for the last two fifths of the log, and stays so."""
    y, u = rig.record(
        random, rig.test_signal(random, ROWS), actuator=lambda t, u: u * (1 + (t > 0.6 * ROWS)) / 2
    )
    return rig, y, u


def rounded(signal: Array, share: float) -> Array:
    step = share * np.diff(signal, axis=0).std(0)
    return (signal / step).round() * step


def glitched(y: Array, u: Array, random: Random) -> tuple[Array, Array]:
    y[random.integers(len(y), size=3), 0] += 20 * y[:, 0].std()
    return y, u


def dropped(y: Array, u: Array, random: Random) -> tuple[Array, Array]:
    kept = random.random(len(y)) > 0.01
    return y[kept], u[kept]


def frozen(y: Array, u: Array, _: Random) -> tuple[Array, Array]:
    y[1000:1200] = y[1000]
    return y, u


def sines(signal: Array, random: Random, count: int) -> Array:
    rates = np.geomspace(0.02, 1.5, count)[:, None, None] * random.uniform(
        0.8, 1.2, signal.shape[1]
    )
    return np.sin(rates * np.arange(len(signal))[:, None] + random.uniform(0, 7, rates.shape)).sum(
        0
    )


BLEMISHES: dict[str, Blemish] = {
    "none": clean,
    "500 rows": lambda rig, random: clean(rig, random, 500),
    "150 rows": lambda rig, random: clean(rig, random, 150),
    "a tenth of the test signal": lambda rig, random: clean(rig, random, size=0.1),
    "feedback alone, rounded": lambda rig, random: (
        rig,
        *(rounded(each, 0.05) for each in clean(rig, random, size=0.0, closed=True)[1:]),
    ),
    "a step of delay": lambda rig, random: clean(rig.lagged(0.0), random),
    "actuator lag": lambda rig, random: clean(rig.lagged(0.6), random),
    "slight sensor noise": noisy(0.03),
    "heavy sensor noise": noisy(1.0),
    "offsets": edited(lambda y, u, _: (y + 30 * y.std(0), u - 10 * u.std(0))),
    "coarse sensors": edited(lambda y, u, _: (rounded(y, 0.1), u)),
    "glitches": edited(glitched),
    "input logged late": edited(lambda y, u, _: (y[1:], u[:-1])),
    "saturation": actuated(lambda _, u: u.clip(-1.5, 1.5)),
    "smooth test signal": driven(
        lambda s, _: scipy.signal.lfilter([1], [1, -1.6, 0.64], s, axis=0)
    ),
    "long steps": driven(lambda s, _: s[::100].repeat(100, 0)),
    "twelve sines": driven(lambda s, random: sines(s, random, 12)),
    "one sine": driven(lambda s, random: sines(s, random, 1)),
    "plant changes": weakened,
    "dead zone": actuated(lambda _, u: u - u.clip(-0.3, 0.3)),
    "mains hum": edited(
        lambda y, u, _: (y + 0.2 * np.diff(y, axis=0).std(0) * np.sin(1.9 * np.c_[: len(y)]), u)
    ),
    "lost rows": edited(dropped),
    "frozen sensors": edited(frozen),
    "newest row first": edited(lambda y, u, _: (y[::-1], u[::-1])),
    # Neither the reader nor the checks were designed for the last five.
    "drifting load": actuated(lambda t, u: u + t / ROWS),
    "noisy input column": edited(lambda y, u, r: (y, u + 0.2 * u.std(0) * r.normal(size=u.shape))),
    "soft actuator": actuated(lambda _, u: 2.5 * np.tanh(u / 2.5)),
    "coarse actuator": actuated(lambda _, u: (2 * u).round() / 2),
    "clipping sensors": edited(lambda y, u, _: (y.clip(*np.quantile(y, [0.02, 0.98], axis=0)), u)),
}


def outcomes(seed: int) -> Iterator[tuple[str, str, str, float, list[str]]]:
    """For each log: its blemish, its rig, the verdict, the true cost gap and the reasons."""
    for key, rigs in ("states", WHOLE), ("outputs", MEASURED):
        for i, (name, blemish) in enumerate(BLEMISHES.items()):
            for j, (title, rig) in enumerate(rigs.items()):
                with np.errstate(all="ignore"):
                    truth, y, u = blemish(rig, np.random.default_rng([seed, i, j]))
                if not np.abs(u / rig.drive).max() < 100:  # the rig fell: nobody has that log
                    continue
                try:
                    log = torchlqr.Log({"y": y, "u": u}, **{key: "y"})
                    result = torchlqr.learn(log, Q=rig.Q, R=rig.R)
                except ValueError as refusal:
                    yield name, f"{title} ({key})", "refused", np.nan, [str(refusal)]
                    continue
                verdict, gap = result.verdict, truth.gap(result.controller.linear())
                yield name, f"{title} ({key})", verdict.level, gap, verdict.reasons


def main() -> None:
    logging.disable(logging.WARNING)
    seed = int(sys.argv[1]) if sys.argv[1:] else 300
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for blemish, rig, level, gap, reasons in outcomes(seed):
        quality = "good" if gap <= 0.05 else "bad" if gap > 0.5 else "other"
        for row in blemish, "all":
            counts[row].update(["logs", quality, f"{quality} {level}"])
        if (quality, level == "trusted") in (("good", False), ("bad", True)):
            print(f"{blemish}, {rig}: {level} at {gap:.1%}. {reasons[0][:170]}", file=sys.stderr)
    print("| blemish | logs | within 5% | trusted | unstable or 50% above | trusted |")
    print("| --- " * 6 + "|")
    for row in [*BLEMISHES, "all"]:
        cells = (counts[row][key] for key in ("logs", "good", "good trusted", "bad", "bad trusted"))
        print(f"| {row} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
