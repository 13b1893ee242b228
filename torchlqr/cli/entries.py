"""Who takes part in the leaderboard."""

import math
from dataclasses import dataclass, replace

from torchlqr.training.config import bundled

FACTORS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # the grid, for each step size, times its default


@dataclass(frozen=True)
class Entry:
    overrides: tuple[str, ...]  # the trainer's arguments
    tuned: tuple[str, ...] = ()  # the keys under `algo` that are chosen for each plant
    most_samples: float = math.inf  # a larger budget is slow, and runs only if asked for by name


def _entries() -> dict[str, Entry]:
    entries = {name: Entry((f"algo={name}",)) for name in bundled("algo")}
    entries["deepo"] = replace(entries["deepo"], most_samples=10_000)  # it has no kernel
    variants = {
        # Version 2 splits its budget between the iterations, so it takes few.
        "lspi_v2": ("algo=lspi", "algo.version=2", "algo.iterations=5"),
        "ce_doubling": ("algo=certainty_equivalence", "algo.epochs=doubling"),
        "ce_from_costs": ("algo=certainty_equivalence", "algo.weights=fitted"),
        "recursive_as_agent": ("algo=recursive", "algo.tolerance=0.008"),
    }
    entries |= {name: Entry(overrides) for name, overrides in variants.items()}
    steps: dict[str, tuple[str, ...]] = dict.fromkeys(("zeroth_order", "deepo"), ("actor_step",))
    for name in "single_timescale", "two_timescale", "double_loop", "lstd_actor_critic":
        steps[name] = "actor_step", "critic_step"
    return entries | {f"{name}_tuned": replace(entries[name], tuned=steps[name]) for name in steps}


ENTRIES = _entries()
