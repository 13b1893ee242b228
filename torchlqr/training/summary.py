"""What a run found, as it goes into summary.json."""

import dataclasses
import math
from typing import Any

import numpy as np

from torchlqr import __version__
from torchlqr.checks.margins import margins
from torchlqr.checks.verdict import LEVELS, Check, Finding
from torchlqr.control.loop import Loop
from torchlqr.linalg import Array
from torchlqr.runs.controllers import controller_record, model_record
from torchlqr.runs.formats import COLUMNS, FORMATS, SUMMARY, WORST_OBJECTIVE, strict
from torchlqr.training.assessment import assess, confirm
from torchlqr.training.metrics import Curves, measure
from torchlqr.training.session import Session


def summarise(session: Session, curves: Curves, *, finished: bool) -> dict[str, Any]:
    problem, plant = session.problem, session.problem.plant
    gains = session.active.actor.K.double().cpu().numpy()
    seeds = _seeds(session, curves, gains)
    best, reason, outcome = None, None, dict.fromkeys(("verdict", "model", "checked_model"))
    if finished:
        checks = assess(session, gains, [seed["cost_gap"] for seed in seeds])
        checks = [_with_status(session, *each) for each in zip(seeds, checks, strict=True)]
        for seed, check in zip(seeds, checks, strict=True):
            seed |= _checked(session, check)
        best, reason = _choose(seeds)
        i = session.config.seeds.index(best) if best is not None else 0
        check = confirm(session, i, checks[i])
        seeds[i] |= _checked(session, check)
        outcome = _outcome(session, check)
    rejected = finished and seeds[i]["verdict"]["level"] == "rejected"
    summary = {
        "format": FORMATS[SUMMARY],
        "torchlqr": __version__,
        "plant": problem.name,
        "plant_digest": problem.digest,
        "algo": session.algo,
        "engine": session.engine,
        "sampler": session.sampler,
        "train_seconds": session.train_seconds,
        "first_gain_samples": session.offset,
        "objective": WORST_OBJECTIVE if rejected else np.mean([_score(seed) for seed in seeds]),
        "best_seed": best,
        "best_seed_reason": reason,
        "K_optimal": plant.optimum[0] if plant else None,
        "dt": problem.goal.dt,
        "notes": session.learner.notes(),
        "mended": problem.mended,
        "config": dataclasses.asdict(session.config),
    }
    return strict(summary | outcome | {"seeds": seeds})


def _seeds(session: Session, curves: Curves, gains: Array) -> list[dict[str, Any]]:
    """Each seed's record as training left it."""
    learner, plant = session.active, session.problem.plant
    alive, used = learner.alive.tolist(), learner.samples_alive.tolist()
    offset = session.offset if learner is session.learner else 0
    final, history = measure(plant, gains), curves.by_name()
    seeds = []
    for i, seed in enumerate(session.config.seeds):
        record = {
            "seed": seed,
            "status": "interrupted",
            "samples": offset + used[i] * learner.draws_samples,
            "K": gains[i] if session.problem.goal.is_state else None,
        }
        for name in ("spectral_radius", "gain_error", "cost_gap"):
            record[name] = final[name][i] if name in final else None
        for name in (*COLUMNS[:3], "regret"):
            record[name] = history[name][-1, i] if len(curves.samples) else None
        record |= dict.fromkeys(("poles", "evidence", "message", "verdict", "controller"))
        if plant and math.isfinite(final["spectral_radius"][i]):
            poles = np.linalg.eigvals(plant.A - plant.B @ gains[i])
            record["poles"] = [[p.real, p.imag] for p in sorted(poles, key=abs, reverse=True)]
        if not alive[i]:
            _diverged(session, record, "The gain went unstable or its update overflowed.")
        seeds.append(strict(record))
    return seeds


def _diverged(session: Session, record: dict[str, Any], cause: str) -> None:
    record |= {"status": "diverged", "message": f"{cause} {session.active.divergence_advice}"}


def _with_status(session: Session, record: dict[str, Any], check: Check) -> Check:
    """Settle a finished seed's status. One that diverged is rejected, whatever its last gain."""
    measured = check.evidence if check.evidence and check.evidence["kind"] == "measured" else None
    if record["status"] == "interrupted":
        record["status"] = "ok"
        radius = record["spectral_radius"]
        if session.problem.plant and (radius is None or radius >= 1):
            _diverged(session, record, "The final gain does not stabilise the plant.")
        elif measured and measured["learned"]["unstable"]:
            _diverged(session, record, "The final gain is unstable, by its measured cost.")
    if record["status"] == "ok":
        return check
    causes = [] if session.problem.plant else check.findings
    return dataclasses.replace(check, findings=[*causes, Finding("rejected", record["message"])])


def _checked(session: Session, check: Check) -> dict[str, Any]:
    controller = check.controller
    record = {
        "K": controller.D if session.problem.goal.is_state else None,
        "evidence": check.evidence,
        "verdict": dataclasses.asdict(check.verdict),
        "controller": controller_record(controller),
    }
    return strict(record)


def _outcome(session: Session, check: Check) -> dict[str, Any]:
    """The chosen seed's verdict and models. A known plant's own matrices are in the checkpoint."""
    found = margins(Loop(check.plant, check.controller.linear())) if check.plant else None
    other = check.plant is not check.fitted and not session.problem.plant
    return {
        "verdict": dataclasses.asdict(check.verdict) | {"margins": found} | check.details,
        "model": model_record(check.fitted),
        "checked_model": model_record(check.plant) if other else None,
    }


def _score(seed: dict[str, Any]) -> float:
    """Lower is better: the cost gap, or what stands in for it."""
    if seed["status"] != "ok" or seed["verdict"]["level"] == "rejected":
        return WORST_OBJECTIVE
    if seed["evidence"]:
        score = seed["evidence"]["learned"]["cost"]
    else:
        score = seed["gain_error"] if seed["cost_gap"] is None else seed["cost_gap"]
    return WORST_OBJECTIVE if score is None else min(score, WORST_OBJECTIVE)


def _choose(seeds: list[dict[str, Any]]) -> tuple[int | None, str | None]:
    """The seed whose controller to use, and why."""
    good = [seed for seed in seeds if seed["status"] == "ok"]
    if not good:
        return None, None
    if len(good) == 1:
        return good[0]["seed"], "it is the only seed that finished"
    among = f"of the {len(good)} seeds that finished"
    if not good[0]["evidence"]:
        measure = "gain error" if good[0]["cost_gap"] is None else "true cost gap"
        return min(good, key=_score)["seed"], f"it has the lowest {measure} {among}"

    def rank(seed: dict[str, Any]) -> tuple[int, int, float]:
        # An episode that ends in failure may be short and cheap, so failures count before cost.
        falls = seed["evidence"]["learned"]["terminations"] or 0
        return falls, LEVELS.index(seed["verdict"]["level"]), _score(seed)

    best = min(good, key=rank)
    kind = best["evidence"]["kind"]
    first = "the fewest terminations, " if kind == "measured" else ""
    return best["seed"], f"it has {first}the best verdict and then the lowest {kind} cost {among}"
