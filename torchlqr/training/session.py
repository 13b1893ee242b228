"""Puts an environment and a learner together, and refuses what does not fit."""

import importlib
import logging
from collections.abc import Mapping
from typing import Any

import torch

from torchlqr import settings
from torchlqr.algorithms.certainty_equivalence import CertaintyEquivalence
from torchlqr.algorithms.shared.approach import Approach
from torchlqr.algorithms.shared.first_gain import FirstGain, SureFirstGain, first_gain_from_log
from torchlqr.algorithms.shared.learner import Learner
from torchlqr.envs.base import CAPABILITIES
from torchlqr.envs.linear import LinearEnv
from torchlqr.envs.recorded import RecordedEnv
from torchlqr.envs.simulator import Simulator
from torchlqr.errors import InputError
from torchlqr.kernels.launch import Launcher
from torchlqr.linalg import Array
from torchlqr.state import Stateful
from torchlqr.training.config import RunConfig
from torchlqr.training.task import Task

log = logging.getLogger(__name__)


class Session(Stateful):
    """All that a run advances: the search for a first gain, if it needs one, then the learner."""

    def __init__(self, task: Task, config: RunConfig, method: type[Learner] | None = None):
        self.task, self.config = task, config
        method = method or locate_method(config.algo)
        method_settings = settings_of(method, config.algo)
        self.algo = str(config.algo.get("name") or method.__name__)

        method = self._for_goal(method, method_settings)
        self.sampler = self._choose_sampler(method)
        device = self._choose_device(method)
        self.engine = self._choose_engine(method, device)
        self.env = task.make_env(config, device, self.sampler)
        self._check_needs(method.needs(method_settings))
        launch = None
        if self.engine == "fused" and isinstance(self.env, LinearEnv):
            launch = Launcher(self.env, config.thread_count)

        budget = task.budget(config.samples)
        self.search = self._search(method, budget, launch)
        self.offset = self.search.budget if self.search else 0  # samples before the learner's
        self.learner = method(self.env, method_settings, budget - self.offset, launch)
        self.learner.require_budget(self.learner.step_samples())
        self.K0 = self.env.zeros(self.env.num_inputs, self.env.num_states)
        if task.K0 is not None:
            self._start(self.K0 + self.env.tensor(task.K0))
            if isinstance(self.search, Approach):
                self.search.keep(self.K0)
        elif isinstance(self.env, RecordedEnv):
            self._start(first_gain_from_log(self.env, budget))
        self.train_seconds = 0.0
        self._simulated = task.plant

    @property
    def budget(self) -> int:
        return self.offset + self.learner.budget

    @property
    def samples(self) -> int:
        return (self.search.samples if self.search else 0) + self.learner.samples

    @property
    def active(self) -> Learner:
        return self.search if self.search and self.search.samples < self.offset else self.learner

    def gain(self, seed: int) -> Array:
        """The latest gain of the seed at this place."""
        return self.active.actor.K[seed].detach().double().cpu().numpy()

    def prepare(self) -> None:
        self.learner.prepare()
        if self.search:
            self.search.prepare()
        self._set_sampler()

    def advance(self, until: int) -> None:
        """Take whole steps of the active stage, up to `until` samples in all."""
        until = self._follow_plant(until)
        if self.active is self.learner:
            self.learner.advance(until - self.offset)
            return
        search = self.active
        search.advance(min(until, self.offset))
        if search.samples == self.offset:
            self._hand_over(search)

    def _hand_over(self, search: Learner) -> None:
        if isinstance(search, Approach):  # only now is it known how much the learner may explore
            self.learner = type(self.learner)(self.env, self.learner.settings, self.learner.budget)
        self._start(search.actor.K.clone())
        if isinstance(self.learner, Approach) and isinstance(search, Approach):
            self.learner.follow(search)
        self._set_sampler()

    def _follow_plant(self, until: int) -> int:
        """Simulate the plant in which the next step ends, and stop short of its change."""
        plant = self.task.plant_after(self.samples + self.active.step_samples() - 1)
        if plant is not self._simulated and plant and isinstance(self.env, LinearEnv):
            self.env.change(plant)
        self._simulated, earlier = plant, self.task.earlier
        return min(until, earlier[0]) if earlier and plant is earlier[1] else until

    def _start(self, K0: torch.Tensor) -> None:
        self.K0 = K0
        self.learner.start(K0)

    def _set_sampler(self) -> None:
        # The search runs gains that have no stationary distribution.
        if isinstance(self.env, LinearEnv):
            self.env.use_sampler(self.sampler if self.active is self.learner else "trajectory")

    def _for_goal(self, method: type[Learner], chosen: Any) -> type[Learner]:
        goal = self.task.goal
        key = "track" if goal.track else "max_sensitivity"
        if goal.is_state and (goal.track or goal.max_sensitivity) and not method.fits_model:
            raise InputError(
                f"plant.{key} needs a model of the plant, and algo={self.algo} fits none. Use "
                f"algo=certainty_equivalence, or leave plant.{key} out."
            )
        if not goal.is_state and method is not CertaintyEquivalence:
            raise InputError(
                f"algo={self.algo} needs the whole state, as plant.states. For plant.outputs, use "
                "algo=certainty_equivalence."
            )
        if self._nonlinear and method is CertaintyEquivalence:
            usual = (chosen.sigma, chosen.weights, chosen.epochs) == (None, "given", "growing")
            return Approach if usual or not goal.is_state else method
        return method

    @property
    def _nonlinear(self) -> bool:
        return isinstance(self.task.source, Simulator) and self.task.source.nonlinear

    def _search(
        self, method: type[Learner], budget: int, launch: Launcher | None
    ) -> Learner | None:
        """The stage before the learner's. A nonlinear simulator needs it even with K0, for u0."""
        env, given = self.env, self.task.K0 is not None
        if isinstance(env, RecordedEnv):
            return None
        if given and (not self._nonlinear or budget < FirstGain.least_budget(env)):
            return None
        stage = Approach if self._nonlinear else FirstGain if method.fits_model else SureFirstGain
        return stage(env, None, FirstGain.share(env, budget), launch)

    def _choose_sampler(self, method: type[Learner]) -> str:
        kind = self.task.env_type
        possible = [sampler for sampler in method.samplers if sampler in kind.samplers]
        if self.config.sampler not in ("auto", *possible) or not possible:
            raise InputError(
                f"algo={self.algo} on {kind.kind} cannot use sampler={self.config.sampler}. "
                f"Choose from: {', '.join(['auto', *possible])}."
            )
        return possible[0] if self.config.sampler == "auto" else self.config.sampler

    def _check_needs(self, needs: set[str]) -> None:
        for need in sorted(needs - self.env.offers):
            raise InputError(
                f"algo={self.algo} needs {CAPABILITIES.get(need, need)}, which {self.env.kind} "
                "does not offer. algo=certainty_equivalence works with every source of samples."
            )

    def _choose_device(self, method: type[Learner]) -> torch.device:
        """A compiled step on the CPU takes less time than a GPU needs to start one operation."""
        name, cpu = self.config.device, torch.device("cpu")
        compiled = name == "auto" and self._choose_engine(method, cpu) == "fused"
        return cpu if compiled else device_named(name)

    def _choose_engine(self, method: type[Learner], device: torch.device) -> str:
        obstacles = {
            f"algo={self.algo} has no kernel": not method.has_kernel(),
            f"it cannot simulate {self.task.env_type.kind}": self.task.plant is None,
            "it runs on the CPU only": device.type != "cpu",
            "it computes in float64 only": self.config.dtype != "float64",
        }
        found = [reason for reason, applies in obstacles.items() if applies]
        if self.config.engine == "fused" and found:
            raise InputError(f"engine=fused cannot serve this run: {found[0]}. Use engine=auto.")
        return "torch" if found or self.config.engine == "torch" else "fused"


def locate_method(algo: Mapping[str, Any]) -> type[Learner]:
    target = str(algo.get("_target_"))
    module, _, name = target.rpartition(".")
    try:
        method = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"algo._target_={target} cannot be imported ({error}). It must be module.Class, with "
            "the module on Python's path."
        ) from None
    if not (isinstance(method, type) and issubclass(method, Learner)):
        raise InputError(f"algo._target_={target} must be a subclass of torchlqr's Learner.")
    return method


def settings_of(method: type[Learner], algo: Mapping[str, Any]) -> Any:
    own = {key: value for key, value in algo.items() if key not in ("name", "_target_")}
    return settings.build(method.Settings, own, "algo.")


def device_named(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (name == kind or index.isdecimal())):
        raise InputError(f"device={name} is not a choice. Choose from: auto, cpu, cuda, cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} needs a CUDA GPU, but PyTorch {torch.__version__} finds "
            f"{torch.cuda.device_count() or 'none'}. Use device=cpu, or install a CUDA build of "
            "PyTorch on a machine with a GPU."
        )
    return torch.device(name)
