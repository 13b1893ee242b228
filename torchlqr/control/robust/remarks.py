"""What a robust design gave up, in words."""

from collections.abc import Iterator

import numpy as np

from torchlqr.control.robust.scaled import Scaled
from torchlqr.control.robust.scores import plausible_bound
from torchlqr.control.robust.search import Choice

BINDING = 0.97  # a figure above this share of its bound is what holds the design back
DEARER, NOISY = 1.005, 1.05  # ratios below these would be told as no difference


def broken_bounds(best: Choice, scaled: Scaled) -> Iterator[str]:
    """Each bound that no candidate could keep."""
    if best.peak > scaled.bound:
        why = ", as is usual for an unstable plant" * scaled.model_is_unstable
        yield (
            f"No controller was found that keeps plant.max_sensitivity={scaled.bound:g}{why}. This "
            f"one has about the lowest peak found, {best.peak:.3g}. Less delay, faster sampling or "
            "another sensor would lower it."
        )
    if best.noise > NOISY and scaled.goal.track:
        yield (
            f"Sensor noise moves the input {best.noise:.2g} times as much as was aimed for: a "
            "tenth of plant.max_effort, and half of plant.u_rate. A quieter loop had a higher peak."
        )
    if best.failures:
        yield (
            "The input's limits or plant.u_rate are tight for this plant, so a large step or load "
            "can start an oscillation that does not die out. Change the set point gradually."
        )


def given_up(best: Choice, optimum: Choice | None, scaled: Scaled) -> Iterator[str]:
    """What the bounds cost beside the textbook's `optimum`, and which of them binds."""
    if optimum and best.error > DEARER * optimum.error > 0:
        yield (
            f"The controller costs {best.error / optimum.error - 1:.0%} more than the textbook "
            f"optimum, whose sensitivity peak is {optimum.peak:.3g}."
        )
    if limit := _limit(best, scaled):
        yield limit


def _limit(best: Choice, scaled: Scaled) -> str | None:
    """What holds the design back, and the key that moves it."""
    goal = scaled.goal
    what = "How fast a load is taken up" if goal.track else "The controller's gain"
    if best.peak > scaled.bound:
        return None
    if best.peak > BINDING * scaled.bound:
        return f"{what} is limited by plant.max_sensitivity={scaled.bound:g}."
    if best.others.max(initial=0) > BINDING * plausible_bound(scaled):
        return (
            f"{what} is limited by the other models that the log allows. A longer log or a larger "
            "test signal would allow a bolder controller."
        )
    if best.noise > BINDING:
        assumed = (scaled.measured_noise < scaled.noise_floor).all()
        noise = "the least noise that any sensor is taken to have" if assumed else "sensor noise"
        return f"{what} is limited by {noise}. A larger plant.max_effort lets more through."
    return f"{what} is limited by plant.u_rate." if np.isfinite(goal.u_step).any() else None
