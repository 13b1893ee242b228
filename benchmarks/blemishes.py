"""Logs of the linear rigs, each with one blemish."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.signal

from benchmarks.linear_rigs import MEASURED, WHOLE, Rig
from torchlqr.linalg import Array

ROWS = 3000
Random = np.random.Generator
Logged = tuple  # the plant that the controller will meet, y, u, and perhaps a spare column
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


def weather(rig: Rig, random: Random) -> Logged:
    """A spare column acts on the plant, and the first input has been set to offset most of it."""
    outdoor = scipy.signal.lfilter([0.14], [1, -0.99], random.standard_normal(ROWS))
    load = np.outer(outdoor, rig.drive * (np.arange(len(rig.drive)) == 0))
    signal = 0.3 * rig.test_signal(random, ROWS) - 0.7 * load
    return rig, *rig.record(random, signal, actuator=lambda t, u: u + load[t]), outdoor


def thinned(rig: Rig, random: Random) -> Logged:
    _, y, u = clean(rig, random)
    return rig.slowed(3), y[::3], u[::3]


def spare(column: Callable[[Array, Array, Array, Random], Array]) -> Blemish:
    """A column that does not act on the plant, made from y, u and the test signal."""

    def blemish(rig: Rig, random: Random) -> Logged:
        signal = rig.test_signal(random, ROWS)
        y, u = rig.record(random, signal)
        return rig, y, u, column(y[:, -1], u[:, 0], signal[:, 0], random)

    return blemish


def second_sensor(y: Array, _: Array, __: Array, random: Random) -> Array:
    return y + 0.01 * np.diff(y).std() * random.standard_normal(len(y))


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
    "drifting load": actuated(lambda t, u: u + t / ROWS),
    "noisy input column": edited(lambda y, u, r: (y, u + 0.2 * u.std(0) * r.normal(size=u.shape))),
    "soft actuator": actuated(lambda _, u: 2.5 * np.tanh(u / 2.5)),
    "coarse actuator": actuated(lambda _, u: (2 * u).round() / 2),
    "clipping sensors": edited(lambda y, u, _: (y.clip(*np.quantile(y, [0.02, 0.98], axis=0)), u)),
    "curved actuator": actuated(lambda _, u: u + 0.1 * u * u),
    "disturbance left out": weather,
    "test signal as a spare column": spare(lambda y, u, signal, _: signal),
    "second sensor as a spare column": spare(second_sensor),
    "every third row": thinned,
}


class Case(NamedTuple):
    blemish: str
    rig: str
    key: str  # "states" or "outputs"
    truth: Rig
    columns: dict[str, Array]


def logs(seed: int, only: str = "") -> Iterator[Case]:
    """`only` is a pattern for the blemishes."""
    for key, rigs in ("states", WHOLE), ("outputs", MEASURED):
        for i, (name, blemish) in enumerate(BLEMISHES.items()):
            for j, (title, rig) in enumerate(rigs.items() if re.search(only, name) else ()):
                with np.errstate(all="ignore"):
                    truth, y, u, *more = blemish(rig, np.random.default_rng([seed, i, j]))
                if np.abs(u / rig.drive).max() < 100:  # else the rig fell: nobody has that log
                    columns = {"y": y, "u": u} | dict(zip(["w"], more, strict=False))
                    yield Case(name, f"{title} ({key})", key, truth, columns)
