"""Takes a problem through to its summary, and stores the run if there is a folder for it."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from torchlqr import formats
from torchlqr.algorithms.certainty_equivalence import CertaintyEquivalence
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.modules import Actor, Critic
from torchlqr.problems.logs import LogProblem
from torchlqr.problems.problem import Problem
from torchlqr.problems.summary import of_fit, of_training
from torchlqr.runs import board, checkpoint
from torchlqr.runs.folder import locked, refuse_to_overwrite
from torchlqr.training import recorder
from torchlqr.training.config import RunConfig
from torchlqr.training.loop import train
from torchlqr.training.metrics import Curves
from torchlqr.training.session import Session, device_named, locate_method, settings_of


class Run(NamedTuple):
    summary: dict[str, Any]
    curves: dict[str, Array]  # "samples", and each column as (points, seeds)
    actor: Actor
    critic: Critic | None


def check_first(
    config: RunConfig, folder: Path | None, *, resume: bool, method: type[Learner] | None = None
) -> None:
    """Refuse what can be refused without the plant, which may take minutes to read and solve."""
    settings_of(method or locate_method(config.algo), config.algo)
    device_named(config.device)
    if folder and not resume:
        refuse_to_overwrite(folder)


def carry_out(
    problem: Problem,
    config: RunConfig,
    folder: Path | None,
    method: type[Learner] | None = None,
    *,
    resume: bool,
    progress: bool,
    extend: bool = False,
    for_page: bool = False,
) -> Run:
    """With `resume`, a run in the folder is taken up, and with `extend` it may get more samples."""
    method = method or locate_method(config.algo)
    finished = _finished(folder, problem, config) if resume else None
    if isinstance(problem, LogProblem) and not problem.is_replayed:
        if method is not CertaintyEquivalence:
            raise InputError(
                f"algo={config.algo.get('name') or method.__name__} needs the whole state, as "
                "plant.states, at the log's own rate and without plant.disturbances. For "
                "plant.outputs and those keys, use algo=certainty_equivalence."
            )
        return _fit(
            problem, config, folder, finished, resume=resume, extend=extend, for_page=for_page
        )
    session = Session(problem, config, method)

    def summarise(curves: Curves, *, ended: bool) -> dict[str, Any]:
        return finished or of_training(problem, session, curves, ended=ended, for_page=for_page)

    summary, curves = train(
        session, summarise, folder, resume=resume, extend=extend, progress=progress
    )
    columns = {"samples": curves.samples} | curves.by_name()
    return Run(summary, columns, session.learner.actor, session.learner.critic)


def _finished(folder: Path | None, problem: Problem, config: RunConfig) -> dict[str, Any] | None:
    """The summary of a run with nothing left to do. Its controller may be in use, so it stays."""
    with contextlib.suppress(InputError):
        summary = formats.read_summary(folder) if folder else {}
        if summary.get("verdict") and summary["config"]["samples"] == config.samples:
            return summary if summary["plant_digest"] == problem.digest else None
    return None


def _fit(
    problem: LogProblem,
    config: RunConfig,
    folder: Path | None,
    finished: dict[str, Any] | None,
    *,
    resume: bool,
    extend: bool,
    for_page: bool,
) -> Run:
    """Identify, design and check. Nothing is trained, so the curves hold only the logged cost."""
    rows, seeds = problem.budget(config.samples), config.num_seeds
    values = np.full((2, seeds, len(formats.COLUMNS)), np.nan)
    values[1, :, formats.COLUMNS.index("observed_cost")] = problem.source.costs()[:rows].mean()
    samples = np.array([0, rows])
    curves = dict(zip(formats.COLUMNS, np.moveaxis(values, -1, 0), strict=True))
    curves["regret"] = np.full((2, seeds), np.nan)

    with locked(folder) if folder else contextlib.nullcontext(), threadpool_limits(1, "blas"):
        if folder and resume and (folder / formats.CHECKPOINT).exists():
            recorder.require_same_run(folder, checkpoint.load(folder), problem, config, extend)
        elif folder:
            refuse_to_overwrite(folder)
        summary = finished or of_fit(problem, config, for_page=for_page)
        if folder:
            recorder.save(folder, problem, config, session={}, curves={})
            lines = formats.curve_rows(samples, config.seeds, values, np.ones((2, seeds), bool))
            formats.write_atomically(
                folder / formats.CURVES, (formats.CURVES_HEADER + lines).encode()
            )
            events = board.opening(["observed_cost"]) + board.scalars(samples, curves, {})
            recorder.new_events(folder).write_bytes(events + recorder.closing(folder, summary))
            formats.write_json(folder / formats.SUMMARY, summary)

    gain = summary["seeds"][0]["K"] or np.zeros(
        (len(problem.goal.u_names), len(problem.goal.y_names))
    )
    actor = Actor(np.tile(gain, (seeds, 1, 1)))
    return Run(summary, {"samples": samples} | curves, actor, None)
