"""How far a stable loop is from instability, broken at the plant's input."""

from typing import Any

import numpy as np

from torchlqr.control.loop import Loop
from torchlqr.linalg import Array

ZOOMS, SPLIT = 4, 16  # each look divides the intervals that hold a margin


def margins(loop: Loop) -> dict[str, Any] | None:
    """The worst of each margin over the inputs, one at a time with the others closed.

    gain_low, gain_high: the factors on the gain between which the loop stays stable.
    phase: in degrees. delay: in samples. disk: the size of the balanced disk.
    sensitivity: its peak, which takes all inputs at once.
    """
    if not loop.stable:
        return None
    each = [_one_input(loop, i) for i in range(len(loop.model.u0))]
    worst = {key: min(one[key] for one in each) for key in each[0]}
    return worst | {"gain_low": max(one["gain_low"] for one in each), "sensitivity": loop.peak}


def _one_input(loop: Loop, i: int) -> dict[str, float]:
    """From T = L / (1 + L), whose poles are the loop's: |L| = 1 where the real part of T is 1/2."""
    w, entry = loop.frequencies(), (slice(loop.p + i, loop.p + i + 1), slice(i, i + 1))
    T = -loop.responses(w, *entry).ravel()
    for _ in range(ZOOMS):
        peak = np.abs(T - 0.5).argmax()
        ends = [*_crossings(T.real - 0.5), *_crossings(T.imag[1:-1]) + 1, peak - 1, peak]
        left = np.unique(np.clip(ends, 0, len(w) - 2))
        more = np.linspace(w[left], w[left + 1], SPLIT + 1)[1:-1].ravel()
        order = np.append(w, more).argsort()
        w = np.append(w, more)[order]
        T = np.append(T, -loop.responses(more, *entry).ravel())[order]

    with np.errstate(divide="ignore"):
        gains = 1 - 1 / T.real[[0, *_crossings(T.imag[1:-1]) + 1, -1]]
    unit = _crossings(T.real - 0.5)
    lags = np.angle(T[unit] / (T[unit] - 1)) % (2 * np.pi)  # those that turn L into -1
    return {
        "gain_low": float(gains[gains < 1].max(initial=0.0)),
        "gain_high": float(gains[gains > 1].min(initial=np.inf)),
        "phase": float(np.degrees(np.minimum(lags, 2 * np.pi - lags)).min(initial=np.inf)),
        "delay": float((lags / w[unit + 1]).min(initial=np.inf)),
        "disk": float(1 / np.abs(T - 0.5).max()),
    }


def _crossings(values: Array) -> Array:
    """The places after which the sign changes."""
    return np.flatnonzero(np.diff(values > 0))


def describe(found: dict[str, Any], dt: float | None) -> dict[str, str]:
    """Each margin in words. As stored, one that has no limit is None, and the peak may lack."""

    def limit(key: str, unit: str, factor: float = 1.0) -> str:
        value = np.inf if found[key] is None else found[key] * factor
        return f"{value:.3g}{unit}" if np.isfinite(value) else "any"

    low = found["gain_low"] if found["gain_low"] > 1e-6 else 0
    seconds = f" ({limit('delay', ' s', dt)})" if dt and limit("delay", "") != "any" else ""
    peak = {"sensitivity": limit("sensitivity", "")} if "sensitivity" in found else {}
    return {
        "gain": f"{low:.3g} to {limit('gain_high', '')} times",
        "phase": limit("phase", " degrees"),
        "delay": limit("delay", " samples") + seconds,
        "disk": limit("disk", ""),
        **peak,
    }
