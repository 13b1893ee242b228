"""How good a gain is where there is no oracle: measured on a simulator, or estimated from a log."""

from typing import Any

import numpy as np
import torch

from torchlqr.envs.gym import TRIAL_EPISODE, GymEnv
from torchlqr.envs.recorded import Dataset
from torchlqr.linalg import Array, lyapunov, smat, svec
from torchlqr.training.session import Session
from torchlqr.training.statistics import mean_and_margin

BATCHES = 20  # steps are correlated, so an interval comes from the means of long stretches
PARTS = 10  # of a log, each with its own model
RUNAWAY = 1e4  # growth of the cost from the second batch to the last


def gather(session: Session) -> list[dict[str, Any]]:
    """For each seed, the average cost of the starting gain and of the learned one."""
    gains, env = session.learner.actor.K, session.env
    if isinstance(env, GymEnv):
        steps = max(session.config.evaluation_samples // BATCHES, 1)
        start = "starting gain" if session.problem.K0 is not None else "first gain found"
        before = _measure(env, session.K0, steps, start)
        after = _measure(env, gains, steps, "learned gain")
        kind, method = "measured", f"{steps * BATCHES:,} more steps each, without exploration"
    else:
        data = session.problem.source
        models, K0 = _models(data), session.problem.K0
        logged = np.array(
            [
                batch.mean()
                for batch in np.array_split(data.costs(), min(BATCHES, len(data.recording.z)))
            ]
        )
        as_logged = _result("as logged, with its excitation", *mean_and_margin(logged, 0))
        before = [as_logged if K0 is None else _estimate(models, K0, "starting gain")] * len(gains)
        after = [_estimate(models, K, "learned gain") for K in gains.double().cpu().numpy()]
        kind, method = "estimated", "from a linear model fitted to the log; not tried on the plant"
    pairs = zip(before, after, strict=True)
    return [{"kind": kind, "method": method, "start": a, "learned": b} for a, b in pairs]


def _result(label: str, cost: Any, margin: Any, **more: Any) -> dict[str, Any]:
    interval = {"cost": cost, "low": cost - margin, "high": cost + margin}
    rest = {"unstable": not np.isfinite(cost), "episodes": None, "terminations": None}
    return {"label": label} | interval | rest | more


def _measure(env: GymEnv, K: torch.Tensor, steps: int, label: str) -> list[dict[str, Any]]:
    env.begin_trial()
    batches = [env.rollout(K, 0.0, steps).cost.double().mean(1) for _ in range(BATCHES)]
    costs = torch.stack(batches, 1).nan_to_num(torch.inf, torch.inf, torch.inf).cpu().numpy()
    means, margins = mean_and_margin(costs, 1)
    sizes = np.abs(costs)
    growing = (sizes[:, -1] > RUNAWAY * sizes[:, 1]) & (sizes[:, -1] > 10 * sizes[:, BATCHES // 2])
    episodes, ends = (env.episodes - TRIAL_EPISODE).tolist(), env.terminations.tolist()
    means = np.where(growing & (np.array(episodes) == 1), np.inf, means)
    with np.errstate(invalid="ignore"):
        return [
            _result(label, means[i], margins[i], episodes=episodes[i], terminations=ends[i])
            for i in range(len(costs))
        ]


def _models(data: Dataset) -> tuple[Array, Array, Array]:
    """[A B] and D0 fitted to the whole log and then to each of its parts, and the weights."""
    z, x_next, W = data.recording.z, data.recording.x_next, data.W
    fits = [_fit(z, x_next)]
    if len(z) >= 5 * PARTS * z.shape[1]:
        fits += map(_fit, np.array_split(z, PARTS), np.array_split(x_next, PARTS))
    if W is None:
        d = z.shape[1]
        some = slice(None, None, max(len(z) // max(2 * d * d, 10**8 // d**4), 1))
        terms = np.hstack([svec(z[some, None] * z[some, :, None]), z[some]])
        W = smat(_fit(terms, data.costs()[some, None])[0][0, :-d])
    return np.array([AB for AB, _ in fits]), np.array([D0 for _, D0 in fits]), W


def _fit(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """Least squares with a constant: the other coefficients, and the residual covariance."""
    inputs, targets = inputs - inputs.mean(0), targets - targets.mean(0)
    scale = np.maximum(np.linalg.norm(inputs, axis=0), 1e-300)
    fit = np.linalg.lstsq(inputs / scale, targets)[0].T / scale
    residual = targets - inputs @ fit.T
    return fit, residual.T @ residual / (len(inputs) - inputs.shape[1])


def _estimate(models: tuple[Array, Array, Array], K: Array, label: str) -> dict[str, Any]:
    AB, D0, W = models
    M = np.vstack([np.eye(K.shape[1]), -K])
    with np.errstate(all="ignore"):
        costs = (lyapunov((AB @ M).mT, M.T @ W @ M) * D0).sum((1, 2))
    known = len(costs) > 1 and np.isfinite(costs).all()
    return _result(label, costs[0], mean_and_margin(costs[1:], 0)[1] if known else np.nan)
