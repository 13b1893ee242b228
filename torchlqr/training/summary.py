"""What a run found, as it goes into summary.json."""

import dataclasses
import math
from typing import Any

import numpy as np

from torchlqr import __version__
from torchlqr.checks import evidence
from torchlqr.envs.gym import GymEnv
from torchlqr.runs.formats import COLUMNS, FORMATS, SUMMARY, WORST_OBJECTIVE, strict
from torchlqr.training.metrics import Curves, measure
from torchlqr.training.session import Session


def summarise(session: Session, curves: Curves, *, finished: bool) -> dict[str, Any]:
    seeds = _seeds(session, curves, finished)
    best, reason = _choose(seeds)
    plant = session.problem.plant
    summary = {
        "format": FORMATS[SUMMARY],
        "torchlqr": __version__,
        "plant": session.problem.name,
        "plant_digest": session.problem.digest,
        "algo": session.algo,
        "engine": session.engine,
        "sampler": session.sampler,
        "train_seconds": session.train_seconds,
        "first_gain_samples": session.offset,
        "objective": float(np.mean([_score(seed) for seed in seeds])),
        "best_seed": best,
        "best_seed_reason": reason,
        "K_optimal": plant.optimum[0] if plant else None,
        "dt": session.problem.dt,
        "notes": session.learner.notes(),
        "config": dataclasses.asdict(session.config),
        "seeds": seeds,
    }
    return strict(summary)


def _seeds(session: Session, curves: Curves, finished: bool) -> list[dict[str, Any]]:
    learner, plant = session.active, session.problem.plant
    gains = learner.actor.K.double().cpu().numpy()
    alive, used = learner.alive.tolist(), learner.samples_alive.tolist()
    offset = session.offset if learner is session.learner else 0
    final, history = measure(plant, gains), curves.values()
    proof: list[Any] = _evidence(session) if finished and plant is None else [None] * len(gains)
    seeds = []
    for i, seed in enumerate(session.config.seeds):
        record = {
            "seed": seed,
            "status": "ok" if finished else "interrupted",
            "samples": offset + used[i] * learner.draws_samples,
            "K": gains[i],
        }
        for name in ("spectral_radius", "gain_error", "cost_gap"):
            record[name] = final[name][i] if name in final else None
        for column, name in enumerate(COLUMNS[:3]):
            record[name] = history[-1, i, column] if len(history) else None
        record |= {"poles": None, "evidence": proof[i], "message": None}
        if plant and math.isfinite(final["spectral_radius"][i]):
            poles = np.linalg.eigvals(plant.A - plant.B @ gains[i])
            record["poles"] = [[p.real, p.imag] for p in sorted(poles, key=abs, reverse=True)]

        cause = None
        if not alive[i]:
            cause = "The gain went unstable or its update overflowed."
        elif finished and plant and not final["spectral_radius"][i] < 1:
            cause = "The final gain does not stabilise the plant."
        elif proof[i] and proof[i]["learned"]["unstable"]:
            cause = f"The final gain is unstable, by its {proof[i]['kind']} cost."
        if cause:
            record |= {"status": "diverged", "message": f"{cause} {learner.divergence_advice}"}
        seeds.append(strict(record))
    return seeds


def _evidence(session: Session) -> list[dict[str, Any]]:
    gains, env, problem = session.learner.actor.K, session.env, session.problem
    if isinstance(env, GymEnv):
        start = "starting gain" if problem.K0 is not None else "first gain found"
        return evidence.measured(env, session.K0, gains, session.config.evaluation_samples, start)
    return evidence.estimated(problem.source, problem.K0, gains.double().cpu().numpy())


def _score(seed: dict[str, Any]) -> float:
    """Lower is better: the cost gap, or what stands in for it."""
    if seed["status"] != "ok":
        return WORST_OBJECTIVE
    if seed["evidence"]:
        score = seed["evidence"]["learned"]["cost"]
    else:
        score = seed["gain_error"] if seed["cost_gap"] is None else seed["cost_gap"]
    return WORST_OBJECTIVE if score is None else min(score, WORST_OBJECTIVE)


def _choose(seeds: list[dict[str, Any]]) -> tuple[int | None, str | None]:
    """The seed whose gain to use, and why."""
    good = [seed for seed in seeds if seed["status"] == "ok"]
    if not good:
        return None, None
    if len(good) == 1:
        return good[0]["seed"], "it is the only seed that finished"
    among = f"of the {len(good)} seeds that finished"
    if not good[0]["evidence"]:
        measure = "gain error" if good[0]["cost_gap"] is None else "true cost gap"
        return min(good, key=_score)["seed"], f"it has the lowest {measure} {among}"
    # An episode that ends in failure may be short and cheap, so failures count before cost.
    best = min(good, key=lambda s: (s["evidence"]["learned"]["terminations"] or 0, _score(s)))
    kind = best["evidence"]["kind"]
    first = "the fewest terminations, then " if kind == "measured" else ""
    return best["seed"], f"it has {first}the lowest {kind} cost {among}"
