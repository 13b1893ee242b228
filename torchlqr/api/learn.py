"""Learning from Python. No Hydra run is involved, and no file is written unless asked."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.api.result import Result
from torchlqr.api.runs import carry_out
from torchlqr.control.goal import GOAL_KEYS
from torchlqr.envs.recorded import Dataset
from torchlqr.envs.simulator import Simulator
from torchlqr.errors import InputError
from torchlqr.runs import checkpoint
from torchlqr.runs.formats import CHECKPOINT, remarks, strict
from torchlqr.settings import build
from torchlqr.training.config import RunConfig, defaults
from torchlqr.training.session import Session
from torchlqr.training.sources import OBJECT_KEYS, from_object

log = logging.getLogger(__name__)


def learn(
    plant_or_env: Any,
    algo: str | type[Learner] = "certainty_equivalence",
    samples: float | None = None,
    seed: int = 0,
    num_seeds: int = 1,
    *,
    settings: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Learn a gain from `samples` samples for each of the seeds `seed` to `seed + num_seeds - 1`.

    plant_or_env: a `Plant`, a `Log`, a python-control `StateSpace`, a Gymnasium environment, or a
        function that makes such an environment.
    algo: a method's name, or a subclass of `Learner`. `settings` holds its keys.
    output: a folder to store the run in. With `resume`, a run that is already there goes on.
    options: the keys under `plant`, such as Q, R, K0 and track, and the trainer's other keys,
        such as sampler, engine, device, dtype and threads.
    """
    given = {key: options.pop(key) for key in OBJECT_KEYS if key in options}
    path = None if output is None else Path(output)
    # A run goes on as it began, without the keys that a later release has added.
    began = (
        checkpoint.load(path)["config"] if path and resume and (path / CHECKPOINT).exists() else {}
    )
    if "nonlinear" in began.get("plant", {}):
        given.setdefault("nonlinear", began["plant"]["nonlinear"])
    problem = from_object(plant_or_env, given)
    if isinstance(algo, type) and issubclass(algo, Learner):
        method, chosen = algo, {"_target_": f"{algo.__module__}.{algo.__qualname__}"}
    else:
        method, chosen = None, defaults("algo", str(algo))
    if resume and output is None:
        raise InputError("resume=True needs the run's folder as output=.")

    values = defaults() | {"seed": seed, "num_seeds": num_seeds}
    del values["resume"], values["hydra"]
    if problem.plant is None:
        kind = "data" if isinstance(problem.source, Dataset) else "gym"
        values["samples"] = defaults("plant", kind)["samples"]
    values |= {} if samples is None else {"samples": samples}
    values |= {key: _by_name(key, value) for key, value in options.items()}
    goal = {key: strict(given[key]) for key in GOAL_KEYS if key in given}
    if isinstance(problem.source, Simulator):
        goal["nonlinear"] = problem.source.nonlinear
    values |= {"plant": {"name": problem.name, "kind": "python"} | goal}
    if began and began["algo"].get("_target_") == chosen["_target_"]:
        chosen = {key: value for key, value in chosen.items() if key in began["algo"]}
    values |= {"algo": chosen | dict(settings or {})}
    session = Session(problem, build(RunConfig, values), method)
    summary, curves = carry_out(session, path, resume=resume, progress=progress)
    for remark in remarks(summary):
        log.warning(remark)
    columns, learner = {"samples": curves.samples} | curves.by_name(), session.learner
    result = Result(summary, columns, learner.actor, learner.critic)
    if result.verdict.level != "trusted":
        log.warning(result.verdict)
    return result


def _by_name(key: str, value: Any) -> Any:
    """Accepts torch.float32 and torch.device("cuda") beside their names."""
    return str(value).removeprefix("torch.") if key in ("device", "dtype") else value
