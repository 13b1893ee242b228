"""What a run found, as it goes into summary.json."""

import dataclasses
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from torchlqr import __version__
from torchlqr.checks.judge import judge
from torchlqr.checks.verdict import LEVELS, Finding, Verdict
from torchlqr.formats import COLUMNS, FORMATS, SUMMARY, WORST_OBJECTIVE, strict
from torchlqr.linalg import Array
from torchlqr.problems.illustrations import robustness
from torchlqr.problems.logs import LogProblem
from torchlqr.problems.problem import Outcome, Problem
from torchlqr.runs.models import model_record
from torchlqr.training.config import RunConfig
from torchlqr.training.metrics import Curves, measure
from torchlqr.training.session import Session

_MEASURES = ("spectral_radius", "gain_error", "cost_gap")  # of the last gain, on a known plant
_AVERAGES = (*COLUMNS[:3], "regret")
_FINDINGS = ("poles", "evidence", "message", "verdict", "controller")

Record = dict[str, Any]


def of_training(
    problem: Problem, session: Session, curves: Curves, *, ended: bool, for_page: bool
) -> Record:
    """`for_page` adds what only the run's page shows, which takes further designs."""
    seeds = _seeds(session, curves, session.active.actor.K.double().cpu().numpy())
    facts: Record = {
        "algo": session.algo,
        "engine": session.engine,
        "sampler": session.sampler,
        "train_seconds": session.train_seconds,
        "first_gain_samples": session.offset,
        "notes": session.learner.notes(),
    }
    if not ended:
        return _summary(problem, session.config, facts, seeds)

    def judged(i: int, again: bool = False) -> tuple[Outcome, Verdict]:
        outcome = problem.outcome(session, i, again)
        _settle_status(session, seeds[i], outcome)
        return outcome, _judge(problem, seeds[i], outcome)

    found = [judged(i) for i in range(len(seeds))]
    best, reason = _choose(seeds)
    i = 0 if best is None else session.config.seeds.index(best)
    if problem.varies and len(seeds) > 1:  # the luck that made it win must not flatter it
        found[i] = judged(i, again=True)
    facts |= {"best_seed": best, "best_seed_reason": reason} | _of_chosen(
        problem, *found[i], for_page
    )
    return _summary(problem, session.config, facts, seeds)


def of_fit(problem: LogProblem, config: RunConfig, *, for_page: bool) -> Record:
    """Of a run that trains nothing. Every seed then has the same controller."""
    start, samples = time.perf_counter(), problem.budget(config.samples)
    outcome = problem.fitted_outcome(samples)
    record = {"status": "ok", "samples": samples, "K": None}
    record |= dict.fromkeys((*_MEASURES, *_AVERAGES, *_FINDINGS))
    verdict = _judge(problem, record, outcome)
    facts: Record = {
        "algo": config.algo.get("name") or "CertaintyEquivalence",
        "engine": "torch",
        "sampler": "trajectory",
        "train_seconds": time.perf_counter() - start,
        "first_gain_samples": 0,
        "notes": [],
        "best_seed": config.seed,
        "best_seed_reason": "every seed gives the same fit of a log",
    }
    seeds = [{"seed": seed} | record for seed in config.seeds]
    return _summary(problem, config, facts | _of_chosen(problem, outcome, verdict, for_page), seeds)


def _summary(problem: Problem, config: RunConfig, facts: Record, seeds: list[Record]) -> Record:
    rejected = "verdict" in facts and facts["verdict"]["level"] == "rejected"
    summary = {
        "format": FORMATS[SUMMARY],
        "torchlqr": __version__,
        "plant": problem.name,
        "plant_digest": problem.digest,
        "objective": WORST_OBJECTIVE if rejected else np.mean([_score(seed) for seed in seeds]),
        "K_optimal": problem.plant.optimum[0] if problem.plant else None,
        "dt": problem.goal.dt,
        "mended": problem.cleaning,
        "config": dataclasses.asdict(config),
    }
    summary |= dict.fromkeys(("best_seed", "best_seed_reason", "verdict", "model", "checked_model"))
    return strict(summary | facts | {"seeds": seeds})


def _seeds(session: Session, curves: Curves, gains: Array) -> list[Record]:
    """Each seed's record as training left it."""
    learner, plant = session.active, session.task.plant
    alive, used = learner.alive.tolist(), learner.samples_alive.tolist()
    offset = session.offset if learner is session.learner else 0
    final, history = measure(plant, gains), curves.by_name()
    seeds = []
    for i, seed in enumerate(session.config.seeds):
        record = {
            "seed": seed,
            "status": "interrupted",
            "samples": offset + used[i] * learner.draws_samples,
            "K": gains[i] if session.task.goal.is_state else None,
        }
        for name in _MEASURES:
            record[name] = final[name][i] if name in final else None
        for name in _AVERAGES:
            record[name] = history[name][-1, i] if len(curves.samples) else None
        record |= dict.fromkeys(_FINDINGS)
        if plant and math.isfinite(final["spectral_radius"][i]):
            poles = np.linalg.eigvals(plant.A - plant.B @ gains[i])
            record["poles"] = [[p.real, p.imag] for p in sorted(poles, key=abs, reverse=True)]
        if not alive[i]:
            _diverged(session, record, "The gain went unstable or its update overflowed.")
        seeds.append(strict(record))
    return seeds


def _diverged(session: Session, record: Record, cause: str) -> None:
    record |= {"status": "diverged", "message": f"{cause} {session.active.divergence_advice}"}


def _settle_status(session: Session, record: Record, outcome: Outcome) -> None:
    """A seed that trained to the end has still diverged if its last gain is unstable."""
    if record["status"] != "interrupted":
        return
    record["status"], radius, costs = "ok", record["spectral_radius"], outcome.costs
    if session.task.plant and (radius is None or radius >= 1):
        _diverged(session, record, "The final gain does not stabilise the plant.")
    elif costs and costs["kind"] == "measured" and costs["learned"]["unstable"]:
        _diverged(session, record, "The final gain is unstable, by its measured cost.")


def _judge(problem: Problem, record: Record, outcome: Outcome) -> Verdict:
    """Hand all that is known of a seed to the judge, and enter the result in its record."""
    design, evidence = outcome.design, outcome.evidence
    failures = [Finding("rejected", each) for each in (record["message"], design.failure) if each]
    evidence = replace(
        evidence,
        findings=[*evidence.findings, *failures],
        doubts=[*problem.doubts, *evidence.doubts],
        remarks=[*design.remarks, *evidence.remarks],
    )
    verdict = judge(design.controller, outcome.goal, evidence)
    record["K"] = strict(outcome.gain)
    record["evidence"] = strict(outcome.costs)
    record["verdict"] = verdict.record()
    record["controller"] = design.controller.record()
    return verdict


def _of_chosen(problem: Problem, outcome: Outcome, verdict: Verdict, for_page: bool) -> Record:
    """The chosen seed's verdict and models. A known plant's own matrices are in the checkpoint."""
    checked = outcome.evidence.model
    is_fitted = checked and outcome.fitted and checked.A is outcome.fitted.A
    return {
        "verdict": verdict.record() | {"margins": verdict.margins},
        "model": model_record(outcome.fitted),
        "checked_model": None if is_fitted or problem.plant else model_record(checked),
        "free_run": problem.free_run(outcome),
        "robustness": robustness(outcome) if for_page else None,
    }


def _score(seed: Record) -> float:
    """Lower is better: the cost gap, or what stands in for it."""
    if seed["status"] != "ok" or seed["verdict"]["level"] == "rejected":
        return WORST_OBJECTIVE
    if seed["evidence"]:
        score = seed["evidence"]["learned"]["cost"]
    else:
        score = seed["gain_error"] if seed["cost_gap"] is None else seed["cost_gap"]
    return WORST_OBJECTIVE if score is None else min(score, WORST_OBJECTIVE)


def _choose(seeds: list[Record]) -> tuple[int | None, str | None]:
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

    def rank(seed: Record) -> tuple[int, int, float]:
        # An episode that ends in failure may be short and cheap, so failures count before cost.
        falls = seed["evidence"]["learned"]["terminations"] or 0
        return falls, LEVELS.index(seed["verdict"]["level"]), _score(seed)

    best = min(good, key=rank)
    kind = best["evidence"]["kind"]
    first = "the fewest terminations, " if kind == "measured" else ""
    return best["seed"], f"it has {first}the best verdict and then the lowest {kind} cost {among}"
