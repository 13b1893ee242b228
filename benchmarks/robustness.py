"""The robust design beside the best PI and PID: `python -m benchmarks.robustness [SET ...]`.

The sets are batch, machines, drawn and times. Our controller sees only a log. The PI and the PID
are tuned on the true plant, within the same bounds on the sensitivity's peak and on the noise.
"""

import logging
import sys
import time
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

import torchlqr
from benchmarks.linear_rigs import Linear
from benchmarks.processes import (
    BATCH,
    EXPERIMENTS,
    FREQUENCIES,
    MACHINES,
    Process,
    Sampled,
    drawn,
    loop_figures,
)
from torchlqr.linalg import Array

PEAK, NOISE = 1.6, 0.1  # the design's own bounds, for a tolerable effort of 1
WISHES = {"max_error": 0.2, "max_effort": 1, "track": "y"}
DRAWN = range(7000, 7024)


class Row(NamedTuple):
    name: str
    trusted: bool
    peak: float
    noise: float
    over_pi: float  # our load error over the PI's; NaN where no PI keeps the bounds
    over_pid: float


def best_pid(plant: Sampled, peak: float, derivative: bool) -> tuple[Linear, bool]:
    """One for each input, and whether they keep the bounds. If not, they come as near as found."""
    P, m, z = plant.response, len(plant.delays), np.exp(1j * FREQUENCIES)[:, None]
    middle = np.abs(P[np.searchsorted(FREQUENCIES, 1 / plant.time)].diagonal())
    signs = np.sign((plant.C @ plant.B).diagonal())  # or of the steady gain, if there is one
    poles = np.linalg.eigvals(plant.A)
    if np.abs(poles).max() < 1 - 1e-9:
        signs = np.sign(P[0].real.diagonal())
    open_loop = np.prod(1 - poles / z, 1) * (1 - 1 / z[:, 0]) ** m

    def terms(logs: Array) -> tuple[Array, ...]:
        """Proportional, integral and derivative gains, and the filter's pole: (tunings, 1, m)."""
        gain, reset, lead, lag = np.moveaxis(10 ** logs.T.reshape(-1, 4, 1, m), 1, 0)
        gain = signs * gain / middle
        pole = np.exp(-1 / (lag * plant.time)) * derivative
        return gain, gain / (reset * plant.time), gain * lead * plant.time * derivative, pole

    def scores(logs: Array) -> Array:
        kp, ki, kd, pole = terms(logs)
        K = (kp + ki / (1 - 1 / z) + kd * (1 - 1 / z)) * (1 - pole) / (1 - pole / z)
        peaks, noises, S = loop_figures(K[..., None] * np.eye(m), P)
        closed = open_loop / (np.linalg.det(S) if m > 1 else S[..., 0, 0])
        unstable = np.abs(np.angle(closed[:, 1:] / closed[:, :-1]).sum(1)) > 1.5
        steps = np.abs((P @ S if m > 1 else P * S) / (z - 1)[..., None])
        excess = np.log(np.maximum(peaks / peak, 1) * np.maximum(noises / NOISE, 1))
        return np.log(steps.max(1).sum((1, 2))) + 20 * (excess > 0) + 50 * excess + 500 * unstable

    ranges = np.repeat([(-2.5, 2.5), (-2, 1.5), (-2.5, 0.5), (-3, 0)], m, 0)
    options = {"popsize": 8, "maxiter": 40 * (1 + derivative), "tol": 1e-4, "polish": False}
    best = scipy.optimize.differential_evolution(
        scores, ranges, seed=0, vectorized=True, updating="deferred", **options
    )
    loops = []
    for kp, ki, kd, pole in zip(*(each[0, 0] for each in terms(best.x)), strict=True):
        numerator = (pole - 1) * np.array([kp + ki + kd, -kp - 2 * kd, kd])
        loops.append(scipy.signal.tf2ss(numerator, np.polymul([1, -1], [1, -pole])))
    a, b, c, d = (scipy.linalg.block_diag(*each) for each in zip(*loops, strict=True))
    found, _, noise = plant.figures((a, b, c, d))
    return (a, b, c, d), found <= 1.001 * peak and noise <= 1.001 * NOISE


def measure(name: str, process: Process, experiment: str, seed: int) -> Row:
    plant = process.sampled(experiment)
    unstable = np.abs(np.linalg.eigvals(plant.A)).max() > 1 + 1e-6
    feedback = best_pid(plant, 1.4, unstable)[0] if unstable or experiment == "pi" else None
    log = torchlqr.Log(plant.record(experiment, feedback, seed), outputs="y", inputs="u")
    try:
        controller = torchlqr.design(torchlqr.identify(log), **WISHES)
    except torchlqr.InputError:
        return Row(name, False, np.inf, np.inf, np.inf, np.inf)
    verdict = torchlqr.check(controller, log)
    peak, error, noise = plant.figures(controller.linear())
    bound = max(PEAK, (verdict.margins or {}).get("sensitivity", PEAK))
    others = (best_pid(plant, bound, derivative) for derivative in (False, True))
    ratios = [error / plant.figures(pid)[1] if kept else np.nan for pid, kept in others]
    return Row(name, verdict.level == "trusted", peak, noise, *ratios)


def summarise(label: str, rows: list[Row]) -> None:
    trusted = [row for row in rows if row.trusted]
    _, _, peaks, noises, over_pi, over_pid = map(np.array, zip(*trusted or rows, strict=True))
    wins = ", ".join(f"{row.name} ({row.over_pid:.2f})" for row in trusted if row.over_pid > 1.1)
    print(
        f"{label}: {len(trusted)} of {len(rows)} trusted. Of those: peak {np.median(peaks):.2f} "
        f"(most {peaks.max():.2f}, {(peaks > 2).sum()} above 2), most noise {noises.max():.3f}, "
        f"load error over the PI's {np.nanmedian(over_pi):.2f} (most {np.nanmax(over_pi):.2f}) and "
        f"over the PID's {np.nanmedian(over_pid):.2f}.\n  The PID wins by a tenth or more: {wins}"
        f"\n  Not trusted: {', '.join(f'{r.name} ({r.peak:.2f})' for r in rows if not r.trusted)}",
        flush=True,
    )


def times() -> None:
    """Of one design from a known system."""
    random = np.random.default_rng(0)
    systems = {"a delay of 500 samples": scipy.signal.dlti([0.01], [1, -0.99, *[0] * 500], dt=0.05)}
    for n, m, p in (10, 1, 1), (10, 2, 2), (24, 4, 12):
        A = 0.05 * random.standard_normal((n, n)) - np.diag(np.geomspace(0.3, 8, n))
        B, C = random.standard_normal((n, m)), random.standard_normal((p, n))
        label = f"{n} states, {m} inputs, {p} outputs"
        systems[label] = scipy.signal.StateSpace(A, B, C, np.zeros((p, m)))
    for label, system in systems.items():
        track, start = [f"y{i + 1}" for i in range(system.inputs)], time.process_time()
        torchlqr.design(system, dt=0.05, max_error=1, max_effort=1, track=track)
        print(f"{label}: {time.process_time() - start:.2f} s")


def main(sets: list[str]) -> None:
    logging.disable(logging.WARNING)
    experiments = [*EXPERIMENTS]
    for experiment in experiments * ("batch" in sets):
        plants = enumerate(BATCH.items())
        summarise(experiment, [measure(*each, experiment, seed) for seed, each in plants])
    if "machines" in sets:
        for seed, (name, process) in enumerate(MACHINES.items()):
            _, trusted, *figures = measure(name, process, "prbs", seed)
            text = "peak {:.2f}, noise {:.3f}, over the PI's {:.2f} and the PID's {:.2f}"
            print(f"{name}: {'not ' * (not trusted)}trusted, {text.format(*figures)}", flush=True)
    if "drawn" in sets:
        cases = [(seed, experiments[seed % len(experiments)]) for seed in DRAWN]
        summarise("drawn", [measure(f"{s} {kind}", drawn(s), kind, s) for s, kind in cases])
    if "times" in sets:
        times()


if __name__ == "__main__":
    main(sys.argv[1:] or ["batch", "machines", "drawn", "times"])
