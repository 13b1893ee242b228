"""The interface between a learning method and the training loop."""

from abc import ABC, abstractmethod
from dataclasses import make_dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlqr.algorithms.shared import custom, memory
from torchlqr.control.model import Model
from torchlqr.envs.base import Env
from torchlqr.errors import InputError
from torchlqr.kernels.launch import Launcher
from torchlqr.modules import Actor, Critic
from torchlqr.noise import LEARNER_STREAM, Noise
from torchlqr.state import Stateful


class Learner(Stateful, ABC):
    """A method that improves one gain for each seed, a step at a time.

    A subclass gives `Settings` and `step`, and creates its tensors in `setup`. Its public
    attributes that are numbers, tensors, modules or optimisers go into checkpoints by themselves.
    """

    Settings: ClassVar[Any] = make_dataclass("Settings", [])  # the keys under `algo`, typed
    samplers: ClassVar[tuple[str, ...]] = ("trajectory",)  # the preferred one first
    draws_samples: ClassVar[bool] = True  # if not, its clock counts iterations
    fits_model: ClassVar[bool] = False  # if so, `model` gives it
    divergence_advice: ClassVar[str] = "Try smaller steps, or algo=certainty_equivalence."

    # What the trainer measures beside the actor, where a method has it.
    critic: Critic | None = None  # its estimate of Omega_K
    eta: Tensor | None = None  # its estimate of J(K), (seeds,)
    sigma = 0.0  # the fixed exploration noise that J(K) includes

    def __init__(
        self, env: Env, settings: Any, budget: int, launch: Launcher | None = None
    ) -> None:
        """`budget` counts samples for each seed. `launch` is the fused engine, if that is on."""
        self.env, self._launch = env, launch
        self.settings, self.budget = settings, budget
        if not custom.is_bundled(type(self)):
            custom.keep_graphs_out(env)
        self.require_memory((env.num_states + env.num_inputs) ** 2)  # measuring takes more
        self.actor = Actor(env.zeros(env.num_inputs, env.num_states))
        self.noise = Noise(env.seeds, LEARNER_STREAM, env.device, env.dtype)
        self.t = 0  # steps so far
        self.samples = 0  # samples so far
        self.steps_left = 2**62  # until `end_period`; a method with an outer loop sets it
        self.alive = ~env.zeros(dtype=torch.bool)
        self.samples_alive = env.zeros(dtype=torch.int64)  # stops where a seed diverged
        self.setup()

    @cached_property
    def _custom(self) -> custom.Custom | None:
        return None if custom.is_bundled(type(self)) else custom.Custom(self)

    @classmethod
    def needs(cls, settings: Any) -> set[str]:
        """The keys of `envs.base.CAPABILITIES` that the method cannot do without."""
        return {"interaction"}

    @classmethod
    def reads(cls, settings: Any) -> set[str]:
        """The capabilities that it can do without, but uses where they are offered."""
        return set()

    @classmethod
    def has_kernel(cls) -> bool:
        """Whether the fused engine can serve. A new `step` never inherits the old one's twin."""
        owner = next(parent for parent in cls.__mro__ if "step" in vars(parent))
        return "fused_steps" in vars(owner)

    def depends_on_budget(self) -> bool:
        """Whether its steps would have been others with a larger budget."""
        return True

    def can_extend(self) -> bool:
        """Whether it may go on beyond its budget: if it says so, or its code never reads that."""
        parents = type(self).__mro__
        for parent in parents[: parents.index(Learner)]:
            if "depends_on_budget" in vars(parent):
                return not self.depends_on_budget()
            if "budget" in custom.names_in(parent):
                return False
        return True

    def setup(self) -> None:
        """Create the method's state."""

    def start(self, K0: Tensor) -> None:
        """Take the starting gains, (seeds, m, n), before the first step."""
        self.actor.K.detach().copy_(K0)

    @abstractmethod
    def step(self) -> None:
        """Draw `step_samples()` samples and learn from them."""

    def step_samples(self) -> int:
        """The samples that the next step takes for each seed."""
        return self.env.samples_per_call

    def fused_steps(self, launch: Launcher, steps: int) -> None:
        """The compiled twin of `steps` calls of `step`."""
        raise NotImplementedError

    def end_period(self) -> int:
        """The outer loop's update, for both engines. It returns the next period's steps."""
        raise NotImplementedError

    def model(self, seed: int) -> Model | None:
        """The plant as fitted, in the samples' coordinates, for the seed at this place."""
        return None

    def notes(self) -> list[str]:
        """What the user should know about the run so far."""
        return []

    def prepare(self) -> None:
        """Compile what the steps need, so that it does not count as training time."""
        if self._launch:
            self.fused_steps(self._launch, 0)
        else:
            self.noise.prepare()

    def advance(self, until: int) -> None:
        """Take every whole step that keeps the count of samples within `until`."""
        with self._mode():
            while self.samples + (samples := self.step_samples()) <= until:
                steps = self._take_steps(min((until - self.samples) // samples, self.steps_left))
                self.t += steps
                self.samples += steps * samples
                self.samples_alive.add_(self.alive, alpha=steps * samples)
                self.steps_left -= steps
                if self.steps_left == 0:
                    self.steps_left = self.end_period()

    def _mode(self) -> Any:
        """Inference mode is the quickest, but shuts out the autograd of a user's method."""
        if custom.may_infer(self.env):
            return torch.inference_mode()
        return torch.set_grad_enabled(self._custom is not None and self._custom.autograd)

    def _take_steps(self, most: int) -> int:
        if self._launch is None:
            self.step()
            return 1
        self.fused_steps(self._launch, most)
        return most

    def state_dict(self) -> dict[str, Any]:
        if self._custom:
            return self._custom.state_dict()
        return {name: value for name, value in super().state_dict().items() if name != "env"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._custom:
            self._custom.load_state_dict(state)
        else:
            super().load_state_dict(state)

    def set_gain(self, K: Tensor) -> None:
        """Move the actor to K. A seed whose K is not finite has diverged, and keeps its last."""
        alive = self.alive
        gain: Tensor = self.actor.K
        if K.requires_grad or gain.requires_grad:
            K, gain = K.detach(), gain.detach()
        alive.logical_and_(torch.linalg.vector_norm(K, dim=(1, 2)) < torch.inf)
        torch.where(alive.view(-1, 1, 1), K, gain, out=gain)

    def require_budget(self, samples: int, keys: str = "") -> None:
        """Refuse the run if one update, which the settings `keys` size, does not fit in it."""
        if samples > self.budget:
            raise InputError(
                f"One update of this method takes {samples:,} samples, but it has only "
                f"{self.budget:,}. Raise samples{f', or lower {keys}' if keys else ''}."
            )

    def new_critic(self) -> Critic:
        """A zero critic for each seed."""
        env = self.env
        sizes = env.num_states, env.num_inputs, len(env.seeds)
        return Critic(*sizes, device=env.device, dtype=env.dtype)

    def require_memory(self, numbers_per_seed: int) -> None:
        """Refuse the run now if the method's working memory cannot fit."""
        env = self.env
        needed = 8 * numbers_per_seed * len(env.seeds)
        available = memory.available()
        if env.device.type == "cuda":
            available = min(available, torch.cuda.mem_get_info(env.device)[0])
        if needed > available:
            raise InputError(
                f"This method needs about {needed / 1e9:,.1f} GB of memory for {env.num_states} "
                f"states, {env.num_inputs} inputs and num_seeds={len(env.seeds)}, but "
                f"{available / 1e9:,.1f} GB are free. Use fewer seeds, or algo=preconditioned, "
                "whose memory grows only with the square of the size."
            )
