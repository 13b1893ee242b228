"""A model in an engineer's terms: gains, time constants, resonances and dead times."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchlqr.linalg import Array

if TYPE_CHECKING:
    from torchlqr.control.model import Model

NEAR_ZERO = 1e-9  # the rate, per sample, at which a steady gain is read
SLOWEST_RATE = 1e-7  # per sample. A slower pole is an integrator
FASTEST_POLE = 1e-4  # a smaller one is a sample of delay
# A mode is shown if it makes up this share of some response at its own frequency. Others are noise.
LEAST_SHARE = 0.1
MOST_SHOWN = 4  # modes of a kind
OSCILLATES = 0.9  # a pair with more damping overshoots by under 0.2%, and is shown as two lags


def dynamics(model: "Model") -> dict[str, Any]:
    """See `Model.dynamics`."""
    core, dt, m = model.undelayed(), model.dt or 1.0, len(model.u0)
    near, twice = core.transfer(1 + NEAR_ZERO * np.array([1.0, 2.0]))
    # With k integrators the response at 1 + s goes as gain / s^k.
    ratio = np.abs(near / np.where(twice == 0, np.inf, twice)).clip(min=1)
    integrators = np.rint(np.log2(ratio)).astype(int)
    gains = near * (NEAR_ZERO / dt) ** integrators
    delays = np.zeros((len(model.y0), m)) + (model.delays or 0)

    poles, shares = modal_shares(core)
    rates = np.log(poles[(np.abs(poles) > FASTEST_POLE) & (shares > LEAST_SHARE)] + 0j) / dt
    rates = rates[np.argsort(np.abs(rates))]
    rates = rates[np.abs(rates) > SLOWEST_RATE / dt]
    damping = -rates.real / np.abs(rates)
    is_lag = damping >= OSCILLATES
    is_resonance = (np.abs(damping) < OSCILLATES) & (rates.imag > 0)
    return {
        "unit": "s" if model.dt else "samples",
        "gains": gains[:, :m].tolist(),
        "disturbance_gains": gains[:, m:].tolist(),
        "integrators": integrators.tolist(),
        "dead_times": (dt * (delays if model.dead_times is None else model.dead_times)).tolist(),
        "time_constants": (1 / np.abs(rates[is_lag])).tolist(),
        "resonances": np.column_stack([np.abs(rates), damping])[is_resonance].tolist(),
        "unstable": (1 / rates.real[damping <= -OSCILLATES]).tolist(),
    }


def modal_shares(core: "Model", lowest: float = SLOWEST_RATE) -> tuple[Array, Array]:
    """The poles, and each one's largest share of an input's effect near its own frequency.

    It is read at twice that frequency too, as a resonance next to it may hide it at its own.
    `lowest` is the least frequency to read it at.
    """
    poles, modes = np.linalg.eig(core.A)
    left, right = core.C @ modes, np.linalg.pinv(modes, rtol=1e-30) @ core.inputs()
    residues = np.abs(left.T[:, :, None] * right[:, None])
    upper = poles.real + 1j * np.abs(poles.imag)
    frequencies = np.abs(np.log(np.where(poles == 0, FASTEST_POLE, poles) + 0j))
    shares = []
    for multiple in 1, 2:
        z = (1 + NEAR_ZERO) * np.exp(1j * (multiple * frequencies).clip(lowest, np.pi))
        own = residues / np.abs(z - upper)[:, None, None]
        shares.append(own / np.abs(core.transfer(z)).clip(min=1e-300))
    return poles, np.max(shares, axis=(0, 2, 3))


def described(model: "Model") -> str:
    """A heading, a line for each pair of input and output, and one for each kind of mode."""
    facts, (p, m) = dynamics(model), (len(model.y0), len(model.u0))
    unit, one = facts["unit"], facts["unit"].replace("samples", "sample")
    outputs, inputs = _names(model.y_names, "y", p), _names(model.u_names, "u", m)
    inputs += _names(model.d_names, "d", model.inputs().shape[1] - m)
    sampled = f", sampled every {model.dt:.4g} s" if model.dt else ""
    lines = [f"Model of {model.structure()}{sampled}"]
    for i, output in enumerate(outputs):
        for j, gain in enumerate(facts["gains"][i] + facts["disturbance_gains"][i]):
            line = f"  {inputs[j]} -> {output}: gain {gain:.4g}"
            if count := facts["integrators"][i][j]:
                line += f" per {one}{f'^{count}' if count > 1 else ''} (integrating)"
            if j < m and facts["dead_times"][i][j] >= LEAST_SHARE * (model.dt or 1.0):
                line += f", dead time {facts['dead_times'][i][j]:.3g} {unit}"
            lines.append(line)
    modes = {
        "time constants": [f"{time:.4g} {unit}" for time in facts["time_constants"]],
        "resonances": [
            f"{frequency:.4g} rad/{one} with damping {damping:.2g}"
            for frequency, damping in facts["resonances"]
        ],
        "unstable, growing e-fold in": [f"{time:.4g} {unit}" for time in facts["unstable"]],
    }
    for kind, each in modes.items():
        more = f", and {len(each) - MOST_SHOWN} faster" * (len(each) > MOST_SHOWN)
        lines += [f"  {kind}: {', '.join(each[:MOST_SHOWN])}{more}"] if each else []
    return "\n".join(lines)


def _names(names: tuple[str, ...], letter: str, count: int) -> list[str]:
    return [*names] or [f"{letter}{i + 1}" for i in range(count)]
