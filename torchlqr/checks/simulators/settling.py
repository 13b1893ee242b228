"""Whether the episodes of a trial end where the local fit expects them to."""

from dataclasses import replace

import numpy as np

from torchlqr.checks.evidence import Measure
from torchlqr.checks.simulators.causes import listed, never_near
from torchlqr.checks.simulators.trial import Trial, late
from torchlqr.checks.verdict import percent
from torchlqr.control.loop import Loop
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array

DEVIATIONS = 3.0  # times the error that the fit expects: it is linear, and the trial is short
NEARER = 0.5  # an error counts from this share of the starts' distance from the goal
# A goal is slightly off an equilibrium within this share of its own value. Where that is zero, the
# offset may draw this share of an input's range from the gain, and cost what CHEAP of it would.
SLIGHT, CHEAP = 0.05, 0.15
WORTH_TELLING = 0.05  # the share of the steps at a limit


def saturation(trial: Trial) -> Measure:
    """The share of the late steps at a limit or at the top rate. Early ones do no harm."""
    c, limited = trial.controller, []
    for each in trial.episodes:
        at_limit = np.isclose(each.u, c.u_min, 1e-6, 0) | np.isclose(each.u, c.u_max, 1e-6, 0)
        at_rate = np.abs(np.diff(each.u, axis=0, prepend=c.u0[None])) > 0.999 * c.u_step
        limited.append((at_limit | at_rate) & (c.u_min < c.u_max))
    overall, lasting = np.vstack(limited).mean(0), np.vstack([*map(late, limited)]).mean(0)
    reason = (
        f"The input {c.u_names[lasting.argmax()]} is still saturated in {percent(lasting.max())} "
        "of the steps late in the episodes, so the linear design and its margins do not hold. "
        "Raise R, or widen the limits."
    )
    remark = (
        f"The input {c.u_names[overall.argmax()]} is saturated in {percent(overall.max())} of the "
        "steps, but seldom late in an episode."
    )
    told = remark if overall.max() > WORTH_TELLING else ""
    return Measure("saturation", lasting.max(), reason, told)


def late_errors(trial: Trial, survey: Survey) -> list[Measure]:
    c, weighted = trial.controller, (survey.Q.diagonal() > 0) & ~survey.fit.idle
    if not (trial.standing and weighted.any()):
        return []
    ends = np.vstack([late(each.y) for each in trial.standing])
    starts = _rms(np.array([each.y[0] for each in trial.standing]))
    tolerance = NEARER * np.minimum(survey.spread, np.where(starts > 0, starts, np.inf))
    allowed = (DEVIATIONS * _expected(trial, survey) + tolerance).clip(min=1e-300)
    if never_near(survey):  # the fit then knows nothing of the goal, and excuses no error
        allowed = np.minimum(allowed, np.where(starts > 0, NEARER * starts, np.inf))

    offset, remark = ends.mean(0), ""
    if c.track:  # it holds these at the price of the others
        ends = ends - offset * ~np.isin(np.arange(len(offset)), c.track)
    elif (slight := weighted & (_rms(ends) > allowed) & _slight(offset, starts, survey)).any():
        ends = ends - offset * slight
        remark = (
            f"plant.y0 is not quite an equilibrium: the plant settles {listed(offset, slight, 2)} "
            f"from it in {listed(c.y_names, slight)}."
        )
    measured = _rms(ends) * weighted
    off = measured > allowed
    reason = (
        "The plant does not settle at the goal: late in the episodes, it is still off by "
        f"{listed(measured, off)} in {listed(c.y_names, off)}."
    )
    return [
        Measure("late_error", (measured / allowed).max(), reason, remark),
        Measure("lost", (measured / np.maximum(NEARER * starts, 2 * allowed)).max(), reason),
    ]


def _slight(offset: Array, starts: Array, survey: Survey) -> Array:
    """The entries whose offset is small, if the fit finds that the goal is no equilibrium."""
    goal, regulator, K, W, p = survey.goal, survey.regulator, survey.gain, survey.W, len(offset)
    if regulator is None or K is None or W is None:
        return np.zeros(p, bool)
    foreseen, cost = regulator.offset(survey.u0), offset @ survey.Q @ offset
    explained = DEVIATIONS**2 * foreseen @ survey.Q @ foreseen > cost
    small = np.abs(offset) < np.maximum(NEARER * starts, SLIGHT * np.abs(goal.y0 + offset))

    ranges = goal.u_max - goal.u_min
    ranges = np.where(np.isfinite(ranges), ranges, 2 * np.abs(survey.u0))
    weak = (np.abs(K[:, :p] * offset) <= SLIGHT * ranges[:, None]).all(0)
    cheap = cost <= W.diagonal()[p:] @ (CHEAP * ranges) ** 2
    return explained & (small | (weak & cheap))


@np.errstate(all="ignore")
def _expected(trial: Trial, survey: Survey) -> Array:
    """The root mean square of y in the second half of the same episodes, on the fit with the
    input's limits. It is zero if the loop is unstable there."""
    c, fit = trial.controller, survey.fit
    loop, p = Loop(replace(fit.model(), S=survey.calm_noise), c.linear()), len(fit.S)
    if not loop.stable:
        return np.zeros(p)
    noise = np.abs(loop.covariance.diagonal()[:p])
    if fit.lags and not len(c.A) and survey.gain is not None:
        # Earlier samples take a limit cycle for a resonance under noise. The best gain has none.
        best = Loop(loop.model, replace(c, D=survey.gain[:, :p]).linear())
        noise = np.minimum(noise, best.covariance.diagonal()[:p]) if best.stable else noise

    (A, B), transients = fit.matrices, []
    for episode in trial.standing:
        x, ys = fit.start @ episode.y[0], np.empty_like(episode.y)
        for y in ys:
            y[:] = x[:p]
            x = A @ x + B @ (c.step(y + c.y0) - c.u0)
        c.reset()
        transients.append(ys[len(ys) // 2 :])
    return np.nan_to_num(np.sqrt(_rms(np.vstack(transients)) ** 2 + noise), posinf=0.0)


def _rms(rows: Array) -> Array:
    return np.sqrt((rows**2).mean(0))
