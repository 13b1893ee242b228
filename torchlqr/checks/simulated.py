"""The check of controllers on a simulator."""

from typing import Any

import numpy as np
import torch

from torchlqr.checks.verdict import Check, Finding, cost_record
from torchlqr.control.controller import Controller
from torchlqr.envs.gym import TRIAL_EPISODE, GymEnv
from torchlqr.intervals import mean_and_margin

BATCHES = 20  # steps are correlated, so an interval comes from the means of long stretches
RUNAWAY = 1e4  # growth of the cost from the second batch to the last


def check(
    env: GymEnv,
    K0: torch.Tensor,
    gains: torch.Tensor,
    controllers: list[Controller],
    samples: int,
    start: str,
) -> list[Check]:
    """For each seed, the average cost of the starting gain and of the learned one."""
    steps = max(samples // BATCHES, 1)
    before, after = _measure(env, K0, steps, start), _measure(env, gains, steps, "learned gain")
    head = {
        "kind": "measured",
        "method": f"{steps * BATCHES:,} more steps each, without exploration",
    }
    return [
        Check(controller, [_finding(b)], head | {"start": a, "learned": b})
        for controller, a, b in zip(controllers, before, after, strict=True)
    ]


def _finding(learned: dict[str, Any]) -> Finding:
    if learned["unstable"] or learned["terminations"]:
        return Finding("rejected", "The plant falls or runs away under the controller.")
    return Finding("trusted", "No episode of the trial terminated.")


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
            cost_record(
                label,
                means[i],
                means[i] - margins[i],
                means[i] + margins[i],
                episodes=episodes[i],
                terminations=ends[i],
            )
            for i in range(len(costs))
        ]
