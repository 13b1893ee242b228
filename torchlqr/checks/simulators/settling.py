"""Whether the episodes of a trial end where the local fit expects them to."""

from dataclasses import replace

import numpy as np

from torchlqr.checks.evidence import Measure
from torchlqr.checks.simulators.causes import listed
from torchlqr.checks.simulators.trial import Trial, late
from torchlqr.checks.verdict import percent
from torchlqr.control.loop import Loop
from torchlqr.identification.local.survey import Survey
from torchlqr.linalg import Array

DEVIATIONS = 3.0  # times the error that the fit expects: it is linear, and the trial is short
NEARER = 0.5  # an error counts from this share of the starts' distance from the goal
# A goal is slightly off an equilibrium within this share of its own value, or where the gain turns
# the offset into this share of the input's range.
SLIGHT = 0.05
WORTH_TELLING = 0.05  # the share of the steps at a limit


def limited_shares(trial: Trial) -> tuple[Array, Array]:
    """For each input, the share of the steps at a limit or at its top rate: of all, of the late."""
    c, episodes = trial.controller, []
    for each in trial.episodes:
        at_limit = np.isclose(each.u, c.u_min, 1e-6, 0) | np.isclose(each.u, c.u_max, 1e-6, 0)
        at_rate = np.abs(np.diff(each.u, axis=0, prepend=c.u0[None])) > 0.999 * c.u_step
        episodes.append((at_limit | at_rate) & (c.u_min < c.u_max))
    return np.vstack(episodes).mean(0), np.vstack([*map(late, episodes)]).mean(0)


def saturation(trial: Trial) -> Measure:
    """An input that leaves its limits on the way to the goal does no harm."""
    names, (overall, lasting) = trial.controller.u_names, limited_shares(trial)
    reason = (
        f"The input {names[lasting.argmax()]} is still saturated in {percent(lasting.max())} of "
        "the steps late in the episodes, so the linear design and its margins do not hold. Raise "
        "R, or widen the limits."
    )
    remark = (
        f"The input {names[overall.argmax()]} is saturated in {percent(overall.max())} of the "
        f"steps, and in {percent(lasting[overall.argmax()])} of those late in the episodes."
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
    goal, regulator, K = survey.goal, survey.regulator, survey.gain
    if regulator is None or K is None or goal.y0 is None:
        return np.zeros(len(offset), bool)
    foreseen = regulator.offset(survey.u0)
    explained = DEVIATIONS**2 * foreseen @ survey.Q @ foreseen > offset @ survey.Q @ offset
    widths = goal.u_max - goal.u_min
    widths = np.where(np.isfinite(widths), widths, 2 * np.abs(survey.u0))
    weak = (np.abs(K[:, : len(offset)] * offset) <= SLIGHT * widths[:, None]).all(0)
    small = np.abs(offset) < np.maximum(NEARER * starts, SLIGHT * np.abs(goal.y0))
    return explained & (weak | small)


@np.errstate(all="ignore")
def _expected(trial: Trial, survey: Survey) -> Array:
    """The root mean square of y in the second half of the same episodes, on the fit with the
    input's limits. It is zero if the loop is unstable there."""
    c, fit = trial.controller, survey.fit
    loop, p = Loop(replace(fit.model(), S=survey.calm_noise), c.linear()), len(fit.S)
    if not loop.stable:
        return np.zeros(p)
    (A, B), transients = fit.matrices, []
    for episode in trial.standing:
        x, ys = fit.start @ episode.y[0], np.empty_like(episode.y)
        for y in ys:
            y[:] = x[:p]
            x = A @ x + B @ (c.step(y + c.y0) - c.u0)
        c.reset()
        transients.append(ys[len(ys) // 2 :])
    variance = _rms(np.vstack(transients)) ** 2 + loop.covariance.diagonal()[:p]
    return np.nan_to_num(np.sqrt(variance), posinf=0.0)


def _rms(rows: Array) -> Array:
    return np.sqrt((rows**2).mean(0))
