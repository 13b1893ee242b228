"""The command line of the trainer: starts Hydra, and turns its errors into plain messages."""

import itertools
import os
import re
import sys
import traceback
from importlib.metadata import version
from pathlib import Path

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchlqr.cli import job
from torchlqr.cli.arguments import for_hydra
from torchlqr.errors import InputError, command, missing_extra, suggestion
from torchlqr.training.config import CONF, bundled, defaults, flatten

_PLUGINS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}  # and their extras


def main() -> None:
    arguments = sys.argv[1:] = for_hydra(sys.argv[1:])
    with command():
        try:
            _refuse_rerun(arguments)
            _refuse_shadowed_configs(arguments)
            folder = job.overridden([each for each in arguments if each.startswith("resume=")])
            if folder.get("resume") and not any(each.startswith("-") for each in arguments):
                # The stored run has its own plant and algorithm, so nothing is composed.
                job.finish(job.resume(Path(str(folder["resume"])), arguments, progress=True))
            else:
                os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, do not print
                hydra.main(str(CONF), "config", version_base="1.3")(job.hydra_job)()
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise _translate(error, arguments) from None
        except Exception as error:
            if _came_through(error, "optuna.storages"):
                raise _no_storage(error) from None
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if isinstance(error, ValueError) and frame.f_globals["__name__"].startswith("hydra."):
                raise _translate(error, arguments) from None  # flags that do not go together
            raise


def _came_through(error: Exception, package: str) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(package) for frame, _ in frames)


def _no_storage(error: Exception) -> InputError:
    if version("optuna").startswith("2.") and not version("sqlalchemy").startswith("1."):
        return InputError(
            "Optuna 2 cannot keep a study with SQLAlchemy 2. Run: pip install 'sqlalchemy<2' "
            "alembic. Then delete the database that this attempt may have left empty."
        )
    reason = " ".join(str(error.__cause__ or error).splitlines()[:1])
    return InputError(
        f"Optuna cannot use its storage: {reason}. Give one in a folder that exists, as in "
        "hydra.sweeper.storage=sqlite:///study.db."
    )


def _translate(error: Exception, arguments: list[str]) -> InputError:
    text = str(error)
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read the argument {error.override}. Write KEY=VALUE, and give a value with "
            "brackets, semicolons or other signs a second pair of quotes: \"plant.A='[1 2; 3 4]'\"."
        )
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        for plugin, extra in _PLUGINS.items():
            if group.startswith("hydra/") and name.startswith(plugin):
                return missing_extra(f"{group}={name}", extra)
        if not group:
            return InputError(f"There is no config '{name}'. Leave out --config-name.")
        return InputError(f"There is no {group} '{name}'. {suggestion(name, error.options or [])}")
    if match := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(match[1], arguments)
    if match := re.match(r"Ambiguous value for argument '([^=]+)=", text):
        return InputError(
            f"{match[1]} has several values. Add -m to sweep over them, or put a list in brackets."
        )
    return InputError(f"The settings cannot be read: {' '.join(text.split())[:400]}")


def _unknown_key(key: str, arguments: list[str]) -> InputError:
    if key in ("experiment", "launcher", "search"):
        return InputError(f"Write +{key}=NAME, with a plus sign.")
    known = {name: value for name, value in defaults().items() if name != "hydra"}
    chosen = {"algo": "single_timescale", "plant": "ex2"}
    chosen |= dict(each.split("=", 1) for each in arguments if "=" in each)
    for group in ("algo", "plant"):
        if chosen[group] in bundled(group):
            values = defaults(group, chosen[group])
            known[group] = known.get(group, {}) | values.get(group, values)
    names = [name for name in flatten(known) if not name.endswith(("_target_", ".kind"))]
    moved = [name for name in names if name.endswith(f".{key}")]
    group, _, leaf = key.rpartition(".")
    siblings = [name.rpartition(".")[2] for name in names if name.rpartition(".")[0] == group]
    advice = suggestion(leaf, siblings) if siblings else suggestion(key, names)
    advice = f"Did you mean '{moved[0]}'?" if moved else advice
    return InputError(f"There is no setting '{key}'. {advice}")


def _refuse_rerun(arguments: list[str]) -> None:
    """Hydra's --experimental-rerun unpickles a file, and --experiment is taken as short for it."""
    for flag in (each.partition("=")[0] for each in arguments):
        if flag.startswith("--e"):
            raise InputError(
                f"There is no flag {flag}. Write +experiment=NAME to choose an experiment, or "
                "resume=DIR to go on with a run."
            )


def _refuse_shadowed_configs(arguments: list[str]) -> None:
    """Hydra would take the bundled file and ignore the user's in silence."""
    words = [word for each in arguments for word in each.split("=", 1)]
    for flag, value in itertools.pairwise(words):
        if flag in ("--config-dir", "-cd") and Path(value).resolve() != CONF:
            for path in Path(value).glob("*/*.yaml"):
                if path.stem in bundled(path.parent.name):
                    raise InputError(f"{path} has the name of a bundled config. Rename it.")
