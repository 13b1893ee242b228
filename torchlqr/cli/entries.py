"""Who takes part in the leaderboard."""

import math
from dataclasses import dataclass, replace

from torchlqr.training.config import bundled

FACTORS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)  # an axis of the grid, times the default


@dataclass(frozen=True)
class Entry:
    overrides: tuple[str, ...]  # the trainer's arguments
    tuned: tuple[tuple[str, ...], ...] = ()  # for each axis of the grid, the keys that it scales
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
    actor, critic = ("actor_step",), ("critic_step",)
    steps: dict[str, tuple[tuple[str, ...], ...]] = {
        "single_timescale": (actor, critic),
        "two_timescale": (actor, critic),
        "double_loop": (actor, critic),
        "lstd_actor_critic": (actor + critic,),  # its authors keep the two equal
        "zeroth_order": (actor,),
        "deepo": (actor,),
    }
    return entries | {f"{name}_tuned": replace(entries[name], tuned=steps[name]) for name in steps}


ENTRIES = _entries()
