"""The verdict on a controller that was tried on a simulator: what happened, and why."""

from dataclasses import replace

import numpy as np

from torchlqr.checks.simulators.causes import COSTLY, causes, listed
from torchlqr.checks.simulators.trial import Trial
from torchlqr.checks.verdict import Finding, Level, Verdict, percent
from torchlqr.control.loop import Loop
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array, lyapunov

SATURATED = 0.25  # the share of the steps that an input may spend at its limits
SETTLED = 0.5  # an offset, as a share of the signal's spread
ASTRAY = 1e4  # times the size of the run's very first samples
OBSERVED = 2.0  # times the cost without an observer's first steps
ADVICE = (
    "Check that plant.y0 is a point of rest, and that episodes start near enough to it for the "
    "inputs' limits. If so, raise samples, or try another algo."
)


def findings_of(trial: Trial, starts: Trial, K: Array, survey: Survey | None) -> list[Finding]:
    """`starts` holds more, short episodes. K is the gain that the controller is built on.

    A run with next to no samples has no survey.
    """
    found = [*_failures(trial, starts), *_saturation(trial)]
    if survey is None:
        reason = "The run holds too few samples to tell how good the gain is. Raise samples."
        return [*found, Finding("doubtful", reason)]
    if not trial.runs_away:
        found += _unsettled(trial, survey)
    beneath = causes(survey, K, failed=bool(found))
    if found:  # a cause is as grave as what it leads to, and goes first
        level = Verdict.of(found + beneath).level
        advice = [] if beneath else _unconverged(K, survey) or [Finding(level, ADVICE)]
        found = [each._replace(level=level) for each in beneath] + found + advice
    else:
        found = beneath
    found = found or _unconverged(K, survey)
    found = found or _poorly_observed(trial, survey) or _poorly_observed(starts, survey)
    found = found or [_held(trial, starts)]
    return found + _left_out(survey, Verdict.of(found).level)


def _held(trial: Trial, starts: Trial) -> Finding:
    count = len(trial.episodes) + len(starts.episodes)
    reason = f"Tried from {count} starts that learning never saw, it held the plant every time."
    return Finding("trusted", reason)


def _failures(trial: Trial, starts: Trial) -> list[Finding]:
    found = []
    if falls := trial.falls + starts.falls:
        count = len(trial.episodes) + len(starts.episodes)
        reason = f"The plant falls: {falls} of {count} episodes terminated under the controller."
        ends = {len(each.cost) for each in trial.episodes if each.fell}
        if trial.falls > 1 and len(ends) == 1 and min(ends) > 20:
            reason += " They are equally long: if that is a time limit, return it as truncated."
        found.append(Finding("rejected", reason))
    if trial.runs_away:
        reason = "The plant runs away under the controller: its cost grows until the episode ends."
        found.append(Finding("rejected", reason))
    return found


def _saturation(trial: Trial) -> list[Finding]:
    c, u = trial.controller, np.concatenate([each.u for each in trial.episodes])
    at_limit = np.isclose(u, c.u_min, 1e-6, 0) | np.isclose(u, c.u_max, 1e-6, 0)
    shares = at_limit.mean(0) * (c.u_min < c.u_max)
    if shares.max() <= SATURATED:
        return []
    reason = (
        f"The input {c.u_names[shares.argmax()]} is saturated in {percent(shares.max())} of the "
        "steps, so the linear design and its margins do not hold. Raise R, or widen the limits."
    )
    return [Finding("doubtful", reason)]


def _unsettled(trial: Trial, survey: Survey) -> list[Finding]:
    """Compares the ends of the episodes with what the fit expects of the same starts."""
    episodes, c, fit = trial.whole_episodes(), trial.controller, survey.fit
    if not episodes:
        return []
    late = np.concatenate([each.y[3 * len(each.y) // 4 :] for each in episodes])
    if c.track:  # it holds these at the price of the others
        late = late - late.mean(0) * ~np.isin(np.arange(len(c.y0)), c.track)
    measured = np.sqrt((late**2).mean(0))
    steps = int(np.median([len(each.y) for each in episodes]))
    first = np.array([each.y[0] for each in episodes])
    loop = Loop(replace(fit.model(), S=survey.calm_noise), c.linear())
    allowed = np.minimum(3 * _expected(loop, first, steps) + _tolerance(survey), _utmost(survey))
    off = (measured > allowed) & survey.weighted & ~fit.idle
    if not off.any():
        return []
    lost = (measured > np.maximum(np.sqrt((first**2).mean(0)) / 2, 2 * allowed))[off].any()
    reason = (
        "The plant does not settle at the goal: late in the episodes, it is still off by "
        f"{listed(measured, off)} in {listed(c.y_names, off)}."
    )
    return [Finding("rejected" if lost else "doubtful", reason)]


def _tolerance(survey: Survey) -> Array:
    """A share of how far y moved while learning, but not of more than the starts lie off."""
    starts = np.sqrt((survey.starts**2).mean(0))
    tolerance = SETTLED * np.minimum(survey.spread, np.where(starts > 0, starts, np.inf))
    if not survey.holding:
        return tolerance
    # A goal that lies just beside the point of rest, as rounded numbers do, is as good as it.
    beside = np.abs(survey.holding.offset(survey.u0))
    return tolerance + beside * (beside < SETTLED * survey.starts.std(0))


def _utmost(survey: Survey) -> Array:
    """A bound on y that owes nothing to the fit, which a run gone astray has spoilt too."""
    p = len(survey.centre)
    prices = np.ones(p) if survey.W is None else survey.W.diagonal()[:p].clip(min=1e-300)
    early = np.nan_to_num(survey.rows.y_next[: 4 * p], posinf=0.0, neginf=0.0)
    return ASTRAY * np.sqrt((early**2 @ prices).max() or np.inf) / np.sqrt(prices)


def _expected(loop: Loop, first: Array, steps: int) -> Array:
    """The root mean square of y in the second half of episodes; zero if the loop is unstable."""
    p, S = loop.p, loop.model.S
    if not loop.stable:
        return np.zeros(p)
    H, power = loop.H[:p], np.linalg.matrix_power(loop.F, max(steps // 16, 1))
    v = np.linalg.matrix_power(loop.F, steps // 2) @ loop.G @ first.T
    left = [((H @ (v := power @ v)) ** 2).mean(1) for _ in range(8)]
    noise = H @ lyapunov(loop.F, loop.G @ S @ loop.G.T) @ H.T + S
    return np.sqrt(np.mean(left, 0) + np.nan_to_num(noise.diagonal()))


def _unconverged(K: Array, survey: Survey) -> list[Finding]:
    gap = survey.open_gap()
    if survey.holding and survey.goal.is_state:
        gap = max(gap, survey.gap(survey.holding, K))
    if gap <= COSTLY:
        return []
    much = f"about {percent(gap)} more than" if np.isfinite(gap) else "far more than"
    reason = (
        f"Learning has not converged: by a fit of the samples, the controller may cost {much} the "
        "best one. Raise samples, or try another algo."
    )
    return [Finding("doubtful", reason)]


def _poorly_observed(trial: Trial, survey: Survey) -> list[Finding]:
    if survey.goal.is_state or not survey.holding:
        return []
    first = np.array([each.y[0] for each in trial.episodes])
    ideal = survey.holding.cost(survey.holding.gain, first.T @ first / len(trial.costs))
    if trial.costs.mean() <= OBSERVED * ideal:
        return []
    reason = (
        f"The controller costs {trial.costs.mean() / ideal:.3g} times what the fit promises with a "
        "settled observer, as when the first measurements kick the input into its limits. Measure "
        "more of the state, or start nearer to the goal."
    )
    return [Finding("doubtful", reason)]


def _left_out(survey: Survey, level: Level) -> list[Finding]:
    fit, names = survey.fit, survey.goal.y_names
    if not fit.redundant.any() or fit.redundant.all():
        return []
    key = "states" if survey.goal.is_state else "outputs"
    kept = listed(names, ~fit.redundant).replace(" ", "")
    astray = (np.abs(survey.centre) > 3 * survey.spread + 1e-9) & fit.idle & survey.weighted
    reason = (
        f"Near the goal, {listed(names, fit.redundant)} is constant or follows from the other "
        f"entries, so the fit leaves it out. Drop it with plant.{key}=[{kept}]."
    )
    if astray.any():
        reason += f" No input brings {listed(names, astray)} to plant.y0."
    return [Finding("doubtful" if astray.any() and level == "trusted" else level, reason)]
