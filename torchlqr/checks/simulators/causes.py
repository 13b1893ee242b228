"""What a simulator's samples tell of why a controller fails on it. Each cause may be empty."""

from typing import Any

import numpy as np

from torchlqr.identification.local.fit import SIGNIFICANT
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array

CURVED = 0.2  # the share of a signal's change in a step that is curvature, far from the goal
NEAR = 0.4  # of each entry's usual distance from the goal


def listed(values: Any, which: Array | slice = slice(None), digits: int = 4) -> str:
    chosen = np.array(values)[which].tolist()
    return ", ".join(each if isinstance(each, str) else f"{each:.{digits}g}" for each in chosen)


def no_effect(survey: Survey) -> str:
    if survey.fit.effective.any():
        return ""
    return (
        "No input showed any effect on the observation. Check that step uses its action. If it "
        "does, raise plant.max_exploration or samples."
    )


def far_from_linear(survey: Survey) -> str:
    fit = survey.declared_fit  # earlier samples would take up the curvature
    curved = (fit.curvature_share > CURVED) & ~fit.idle
    if not curved.any():
        return ""
    return (
        f"The episodes never come near enough to the goal: where they go, the plant is far from "
        f"linear in {listed(survey.goal.y_names, curved)}. Check that plant.y0, which is "
        f"[{listed(survey.goal.y0)}], is an equilibrium, and make reset start near it."
    )


def never_near(survey: Survey) -> str:
    y, goal, used = survey.rows.y, survey.goal, ~survey.fit.idle
    distances = np.nan_to_num(np.abs(y) / survey.fit.sizes[: len(used)], nan=np.inf) * used
    # Among so many entries, even samples that surround the goal are seldom near it in all.
    if distances.max(1).min() < max(NEAR, (20 / len(y)) ** (1 / max(used.sum(), 1))):
        return ""
    nearest = y[distances.max(1).argmin()] + goal.y0
    return (
        f"The episodes never come near the goal plant.y0=[{listed(goal.y0)}]; the nearest sample "
        f"is [{listed(nearest)}]. Give an equilibrium as plant.y0, and make reset start near it."
    )


def no_equilibrium(survey: Survey) -> str:
    goal, fit, regulator = survey.goal, survey.fit, survey.regulator
    if not regulator or goal.y0 is None:
        return ""
    needed = regulator.equilibrium_input(survey.guess)
    beyond = (needed < goal.u_min) | (needed > goal.u_max)
    if beyond.any():
        return (
            f"No input can hold the goal: it needs {listed(goal.u_names, beyond)} at about "
            f"{listed(needed, beyond)}, beyond the limits. Choose another plant.y0, or widen them."
        )
    offset, error = regulator.offset(needed), np.sqrt(fit.S.diagonal()) * fit.drift_error(needed)
    sure = (np.abs(fit.drift_at(needed)) > 4 * SIGNIFICANT * error).any()
    # An offset must also show in the four digits that are printed.
    large = np.abs(offset) > np.maximum(survey.spread / 2, 1e-3 * np.abs(goal.y0))
    if not (sure and (large & (survey.Q.diagonal() > 0)).any()):
        return ""
    return (
        f"No input can hold the goal plant.y0=[{listed(goal.y0)}]. The nearest equilibrium is "
        f"about [{listed(offset + goal.y0)}]: give that, or another one."
    )
