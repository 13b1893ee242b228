"""The typed settings of a run. Their defaults and meanings stand in conf/."""

import copy
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from omegaconf import OmegaConf

from torchlqr.errors import InputError, suggestion
from torchlqr.settings import Count, Index, Positive

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# These change how a run is carried out, never its result.
OPERATIONAL = ("threads", "checkpoint_seconds")
MAX_SEEDS = 100_000


@dataclass(frozen=True)
class RunConfig:
    """The top-level keys of conf/config.yaml."""

    plant: dict[str, Any]
    algo: dict[str, Any]
    experiment: str | None
    samples: Count | None
    seed: Index
    num_seeds: Count
    sampler: Literal["auto", "stationary", "burn_in", "trajectory"]
    burn_in: Count
    engine: Literal["auto", "torch", "fused"]
    device: str
    dtype: Literal["float64", "float32"]
    threads: Count | None
    measurements: Count
    evaluation_samples: Count
    checkpoint_seconds: Positive

    def __post_init__(self) -> None:
        for group in ("plant", "algo"):
            if not isinstance(getattr(self, group), dict):
                raise InputError(f"Choose the {group} by name, as in {group}=NAME.")
        if self.num_seeds > MAX_SEEDS:
            raise InputError(f"num_seeds is at most {MAX_SEEDS:,}. Split the seeds with seed=.")

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.num_seeds)

    @property
    def thread_count(self) -> int:
        # joblib and Slurm tell a job its share of the cores through these two.
        share = os.environ.get("OMP_NUM_THREADS", "")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or (int(share) if share.isdecimal() else 0) or cores or 1


def bundled(group: str) -> list[str]:
    """The names in one of the config groups."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def defaults(group: str = "", name: str = "config") -> dict[str, Any]:
    """The values in a bundled config file and the siblings it builds on, without Hydra."""
    if name not in bundled(group):
        raise InputError(f"There is no {group} '{name}'. {suggestion(name, bundled(group))}")
    values = copy.deepcopy(_read(CONF / group / f"{name}.yaml"))
    parents = [entry for entry in values.pop("defaults", []) if entry in bundled(group)]
    return {key: value for each in parents for key, value in defaults(group, each).items()} | values


@functools.cache
def _read(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their command-line keys: `algo.sigma`, and `algo` for its name."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix[:-1] if prefix and key == "name" else prefix + key] = value
    return flat


def conflict(path: Path, key: str, wanted: Any, found: Any) -> InputError:
    return InputError(
        f"{key}={wanted} conflicts with the run in {path}, which has {key}={found}. To resume it, "
        f"leave {key} out; to change it, start a new run in another folder."
    )
