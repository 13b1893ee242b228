"""Learning from Python. No Hydra run is involved, and no file is written unless asked."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.api.plants import PLANT_KEYS, problem_of
from torchlqr.api.result import Result
from torchlqr.api.runs import carry_out
from torchlqr.envs.recorded import Dataset
from torchlqr.errors import InputError, suggestion
from torchlqr.formats import CHECKPOINT, remarks
from torchlqr.problems.runs import check_first
from torchlqr.runs import checkpoint
from torchlqr.settings import build
from torchlqr.training.config import RunConfig, defaults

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

    plant_or_env: a bundled plant's name, the path of a plant file or a log, a `Plant`, a
        `StateSpace` of SciPy or python-control, a `Log`, a DataFrame or a dict of columns, a
        Gymnasium environment, or a function that makes one.
    algo: a method's name, or a subclass of `Learner`. `settings` holds its keys.
    output: a folder to store the run in. With `resume`, a run that is already there goes on, and
        more `samples` extend it.
    options: the keys under `plant`, such as Q, R, K0 and track, and the trainer's other keys,
        such as sampler, engine, device, dtype and threads.
    """
    if resume and output is None:
        raise InputError("resume=True needs the run's folder as output=.")
    path = None if output is None else Path(output)
    # A run goes on as it began, without the keys that a later release has added.
    began = (
        checkpoint.load(path)["config"] if path and resume and (path / CHECKPOINT).exists() else {}
    )
    given = {key: options.pop(key) for key in PLANT_KEYS if key in options}
    if "nonlinear" in began.get("plant", {}):
        given.setdefault("nonlinear", began["plant"]["nonlinear"])

    method = algo if isinstance(algo, type) and issubclass(algo, Learner) else None
    if method:
        chosen = {"_target_": f"{method.__module__}.{method.__qualname__}"}
    else:
        chosen = defaults("algo", str(algo))
    if began and began["algo"].get("_target_") == chosen["_target_"]:
        chosen = {key: value for key, value in chosen.items() if key in began["algo"]}
    values = {"samples": samples, "seed": seed, "num_seeds": num_seeds}
    config = _config(options, values | {"algo": chosen | dict(settings or {})})
    check_first(config, path, resume=resume, method=method)

    problem, plant = problem_of(plant_or_env, given)
    if samples is None:
        kind = "data" if isinstance(problem.source, Dataset) else "gym"
        usual = began or (defaults() if problem.plant else defaults("plant", kind))
        config = replace(config, samples=usual["samples"])
    config = replace(config, plant=plant)
    result = Result(
        *carry_out(problem, config, path, method, resume=resume, extend=True, progress=progress)
    )
    for remark in remarks(result.summary):
        log.warning(remark)
    if result.verdict.level != "trusted":
        log.warning(result.verdict)
    return result


def _config(options: Mapping[str, Any], chosen: dict[str, Any]) -> RunConfig:
    values = defaults()
    del values["resume"], values["hydra"]
    for key, value in options.items():
        if key not in values:
            advice = suggestion(key, {*values, *PLANT_KEYS} - {"plant"})
            raise InputError(f"There is no setting '{key}'. {advice}")
        # torch.float32 and torch.device("cuda") serve as well as their names.
        values[key] = str(value).removeprefix("torch.") if key in ("device", "dtype") else value
    return build(RunConfig, values | chosen)
