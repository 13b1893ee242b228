"""Learning from Python. No Hydra run is involved, and no file is written unless asked."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.errors import InputError
from torchlqr.linalg import Array
from torchlqr.modules import Actor, Critic
from torchlqr.runs import checkpoint
from torchlqr.runs.formats import CHECKPOINT, COLUMNS, remarks
from torchlqr.settings import build
from torchlqr.training.config import RunConfig, defaults
from torchlqr.training.loop import train
from torchlqr.training.session import Session
from torchlqr.training.sources import from_object

log = logging.getLogger(__name__)

_PLANT_KEYS = ("Q", "R", "N", "D0", "K0", "dt", "max_exploration")


@dataclass(frozen=True)
class Result:
    """What `learn` returns."""

    summary: dict[str, Any] = field(repr=False)  # as in summary.json
    curves: dict[str, Array] = field(repr=False)  # "samples", and each column as (points, seeds)
    actor: Actor  # all seeds: its K is (seeds, m, n)
    critic: Critic | None

    @property
    def K(self) -> Array:
        """The best seed's gain, (m, n), for u = -Kx."""
        for seed in self.summary["seeds"]:
            if seed["seed"] == self.summary["best_seed"]:
                return np.array(seed["K"])
        raise InputError(f"Every seed diverged. {self.summary['seeds'][0]['message']}")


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

    plant_or_env: a `Plant`, a python-control `StateSpace`, a Gymnasium environment, or a function
        that makes such an environment.
    algo: a method's name, or a subclass of `Learner`. `settings` holds its keys.
    output: a folder to store the run in. With `resume`, a run that is already there goes on.
    options: Q, R, N, D0, K0, dt and max_exploration for the plant, and the trainer's other keys,
        such as sampler, engine, device, dtype and threads.
    """
    given = {key: options.pop(key) for key in _PLANT_KEYS if key in options}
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
        values["samples"] = defaults("plant", "gym")["samples"]
    values |= {} if samples is None else {"samples": samples}
    values |= {key: _by_name(key, value) for key, value in options.items()}
    values |= {"plant": {"name": problem.name, "kind": "python"}}
    path = None if output is None else Path(output)
    if path and resume and (path / CHECKPOINT).exists():
        # A run goes on as it began, without the keys that a later release has added.
        began = checkpoint.load(path)["config"]["algo"]
        if began.get("_target_") == chosen["_target_"]:
            chosen = {key: value for key, value in chosen.items() if key in began}
    values |= {"algo": chosen | dict(settings or {})}
    session = Session(problem, build(RunConfig, values), method)
    summary, curves = train(session, path, resume=resume, progress=progress)
    for remark in remarks(summary):
        log.warning(remark)
    columns = dict(zip(COLUMNS, np.moveaxis(curves.values(), -1, 0), strict=True))
    learner = session.learner
    return Result(summary, {"samples": curves.samples} | columns, learner.actor, learner.critic)


def _by_name(key: str, value: Any) -> Any:
    """Accepts torch.float32 and torch.device("cuda") beside their names."""
    return str(value).removeprefix("torch.") if key in ("device", "dtype") else value
