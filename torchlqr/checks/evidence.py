"""How good a gain is where there is no oracle: measured on a simulator, or estimated from a log."""

from typing import Any

import numpy as np
import torch

from torchlqr.control.regression import Costs, Dynamics
from torchlqr.envs.gym import TRIAL_EPISODE, GymEnv
from torchlqr.envs.recorded import Dataset
from torchlqr.intervals import mean_and_margin
from torchlqr.linalg import Array, lyapunov

BATCHES = 20  # steps are correlated, so an interval comes from the means of long stretches
PARTS = 10  # of a log, each with its own model
RUNAWAY = 1e4  # growth of the cost from the second batch to the last


def measured(
    env: GymEnv, K0: torch.Tensor, gains: torch.Tensor, samples: int, start: str
) -> list[dict[str, Any]]:
    """For each seed, the average cost of the starting gain and of the learned one."""
    steps = max(samples // BATCHES, 1)
    before, after = _measure(env, K0, steps, start), _measure(env, gains, steps, "learned gain")
    method = f"{steps * BATCHES:,} more steps each, without exploration"
    pairs = zip(before, after, strict=True)
    return [{"kind": "measured", "method": method, "start": a, "learned": b} for a, b in pairs]


def estimated(data: Dataset, K0: Array | None, gains: Array) -> list[dict[str, Any]]:
    """The same from a log, beside the cost as logged if there is no starting gain."""
    models = _models(data)
    batches = np.array_split(data.costs(), min(BATCHES, len(data.recording.z)))
    logged = np.array([batch.mean() for batch in batches])
    as_logged = _result("as logged, with its excitation", *mean_and_margin(logged, 0))
    start = as_logged if K0 is None else _estimate(models, K0, "starting gain")
    method = "from a linear model fitted to the log; not tried on the plant"
    head = {"kind": "estimated", "method": method, "start": start}
    return [head | {"learned": _estimate(models, K, "learned gain")} for K in gains]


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
    z, x_next = (torch.tensor(each)[None] for each in (data.recording.z, data.recording.x_next))
    fits, W, d = [_fit(z, x_next)], data.W, z.shape[2]
    if z.shape[1] >= 5 * PARTS * d:
        fits += map(_fit, z.tensor_split(PARTS, 1), x_next.tensor_split(PARTS, 1))
    if W is None:
        some = slice(None, None, max(z.shape[1] // max(2 * d * d, Costs.rows_wanted(d)), 1))
        costs = Costs(z, d)
        costs.observe(z[:, some], torch.tensor(data.costs())[None, some])
        W = costs.weights()[0].numpy()
    return np.array([AB for AB, _ in fits]), np.array([D0 for _, D0 in fits]), W


def _fit(z: torch.Tensor, x_next: torch.Tensor) -> tuple[Array, Array]:
    dynamics = Dynamics(z, x_next.shape[2], z.shape[2] - x_next.shape[2])
    dynamics.add(z, x_next)
    return dynamics.solve()[0][0, :, :-1].numpy(), dynamics.covariance()[0].numpy()


def _estimate(models: tuple[Array, Array, Array], K: Array, label: str) -> dict[str, Any]:
    AB, D0, W = models
    M = np.vstack([np.eye(K.shape[1]), -K])
    with np.errstate(all="ignore"):
        costs = (lyapunov((AB @ M).mT, M.T @ W @ M) * D0).sum((1, 2))
    known = len(costs) > 1 and np.isfinite(costs).all()
    return _result(label, costs[0], mean_and_margin(costs[1:], 0)[1] if known else np.nan)
