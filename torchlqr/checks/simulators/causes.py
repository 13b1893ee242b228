"""What a simulator's samples tell of why a controller fails on it."""

from typing import Any

import numpy as np

from torchlqr.checks.verdict import Finding
from torchlqr.identification.local.fit import SIGNIFICANT, LocalFit
from torchlqr.identification.local.holding import Holding
from torchlqr.identification.local.survey import MOST_LAGS, Survey
from torchlqr.linalg import Array

BENT = 0.2  # the share of a signal's change in a step that is curvature, in a plant far from linear
# Noise as a share of that change, and what earlier samples leave of it.
NOISY, FORETOLD = 0.01, 0.75
NEAR = 0.4  # of each entry's usual distance from the goal
COSTLY = 0.1  # a cost gap


def causes(survey: Survey, K: Array, failed: bool) -> list[Finding]:
    """What is amiss beneath the gain K. Some of it counts even if K did well in its trial."""
    if not failed:
        return _hidden(survey, K) or _wrong_input(survey)
    return (
        _deaf(survey)
        or _far(survey)
        or _hidden(survey, K)
        or [*_unheld(survey), *_away(survey)]
        or _wrong_input(survey)
    )


def listed(values: Any, which: Array | slice = slice(None)) -> str:
    chosen = np.array(values)[which].tolist()
    return ", ".join(each if isinstance(each, str) else f"{each:.4g}" for each in chosen)


def _doubt(reason: str) -> list[Finding]:
    return [Finding("doubtful", reason)]


def _deaf(survey: Survey) -> list[Finding]:
    if survey.fit.shown().any():
        return []
    return _doubt(
        "No input showed any effect on the next observation. Check that step uses its action; if "
        "that acts late, use plant.outputs=y. Otherwise raise plant.max_exploration or samples."
    )


def _far(survey: Survey) -> list[Finding]:
    bent = (survey.fit.bent > BENT) & ~survey.fit.idle
    if not bent.any():
        return []
    return _doubt(
        f"The episodes never come near enough to the goal: where they go, the plant is far from "
        f"linear in {listed(survey.goal.y_names, bent)}. Check that plant.y0, which is "
        f"[{listed(survey.goal.y0)}], is a point of rest, and make reset start near it."
    )


def _away(survey: Survey) -> list[Finding]:
    y, goal, used = survey.rows.y, survey.goal, ~survey.fit.idle
    distances = np.nan_to_num(np.abs(y) / survey.fit.sizes[: len(used)], nan=np.inf) * used
    # Among so many entries, even samples that surround the goal are seldom near it in all.
    if distances.max(1).min() < max(NEAR, (20 / len(y)) ** (1 / max(used.sum(), 1))):
        return []
    nearest = y[distances.max(1).argmin()] + goal.y0
    return _doubt(
        f"The episodes never come near the goal plant.y0=[{listed(goal.y0)}]; the nearest sample "
        f"is [{listed(nearest)}]. Give a point of rest as plant.y0, and make reset start near it."
    )


def _hidden(survey: Survey, K: Array) -> list[Finding]:
    fit, names = survey.fit, survey.goal.y_names
    if not survey.goal.is_state or not (fit.unexplained > NOISY).any():
        return []
    longer = LocalFit.of(survey.rows, fit.u0, MOST_LAGS)
    foretold = (longer.S.diagonal() < FORETOLD * fit.S.diagonal()) & (fit.unexplained > NOISY)
    holding = Holding.of(longer, survey.W) if longer.lags and foretold.any() else None
    if not holding or (gap := survey.gap(holding, K)) <= COSTLY:
        return []
    reason = (
        "The observation is not the whole state: earlier samples foretell "
        f"{listed(names, foretold)} much better, as with a delay, a hidden state or sensor noise. "
        f"Use plant.outputs=[{','.join(names)}] for a controller with an observer."
    )
    return [Finding("rejected" if gap > 1 else "doubtful", reason)]


def _unheld(survey: Survey) -> list[Finding]:
    goal, fit, holding = survey.goal, survey.fit, survey.holding
    if not holding:
        return []
    needed = holding.resting_input(survey.guess)
    beyond = (needed < goal.u_min) | (needed > goal.u_max)
    if beyond.any():
        return _doubt(
            f"No input can hold the goal: it needs {listed(goal.u_names, beyond)} at about "
            f"{listed(needed, beyond)}, beyond the limits. Choose another plant.y0, or widen them."
        )
    offset, error = holding.offset(needed), np.sqrt(fit.S.diagonal()) * fit.leverage(needed)
    sure = (np.abs(fit.drift_at(needed)) > 4 * SIGNIFICANT * error).any()
    if not (sure and ((np.abs(offset) > survey.spread / 2) & survey.weighted).any()):
        return []
    return _doubt(
        f"No input can hold the goal plant.y0=[{listed(goal.y0)}]. The nearest point of rest is "
        f"about [{listed(offset + goal.y0)}]: give that, or another one."
    )


def _wrong_input(survey: Survey) -> list[Finding]:
    """Where u0 was not found, but given or taken as zero."""
    holding, p = survey.holding, len(survey.centre)
    if not holding or survey.W is None:
        return []
    needed = holding.resting_input(survey.u0).clip(survey.goal.u_min, survey.goal.u_max)
    own, least = (y @ survey.W[:p, :p] @ y for y in map(holding.offset, (survey.u0, needed)))
    if own - least <= COSTLY * (least + holding.cost(holding.gain, survey.resets)):
        return []
    return _doubt(
        f"u0=[{listed(survey.u0)}] does not hold the goal, which needs about [{listed(needed)}]. "
        "Give that as plant.u0, or leave it out to have it found."
    )
