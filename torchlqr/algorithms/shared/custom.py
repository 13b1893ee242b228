"""What a user's method gets and a bundled one does without: autograd, and looser state."""

import contextlib
import hashlib
import inspect
import logging
import pickle
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchlqr.state import holds_state, restore, storable

log = logging.getLogger(__name__)

_GIVEN = ("env", "settings")  # a run builds these anew
_LOST = "_lost"  # the key under which a checkpoint names what it lacks


def is_bundled(owner: type) -> bool:
    return owner.__module__.startswith("torchlqr.")


def names_in(owner: type) -> set[str]:
    """The attributes and globals that the code of a class's own methods mentions."""
    members = (getattr(each, "fget", each) for each in vars(owner).values())
    codes = [each.__code__ for each in map(inspect.unwrap, members) if inspect.isfunction(each)]
    for code in codes:  # the list grows by the functions within them
        codes += filter(inspect.iscode, code.co_consts)
    return {name for code in codes for name in code.co_names}


def keep_graphs_out(env: Any) -> None:
    """Samples are data. A gradient through the plant would read the model, and never be freed."""
    for name in ("sample", "rollout", "simulate"):
        if hasattr(env, name):
            setattr(env, name, torch.no_grad()(getattr(env, name)))
    env._beside_autograd = True


def may_infer(env: Any) -> bool:
    """Whether inference mode may be used. Autograd could not work with the tensors it leaves."""
    return not hasattr(env, "_beside_autograd")


class Custom:
    """Looks after one learner. It is made before the first step, to see what changes from then."""

    def __init__(self, learner: Any) -> None:
        self.learner = learner
        self.autograd = not _steps_parameters_by_hand(learner)
        self.at_start = {name: _fingerprint(value) for name, value in self._attributes().items()}
        self.owners = {name for name, value in self._attributes().items() if holds_state(value)}
        self.lost: list[str] = []

    def state_dict(self) -> dict[str, Any]:
        """All that can be stored and restored. What else has changed is reported."""
        state = {}
        for name, value in self._attributes().items():
            with contextlib.suppress(TypeError):
                if not name.startswith("_") and (name in self.owners or not holds_state(value)):
                    state[name] = storable(value.state_dict() if holds_state(value) else value)
            known = name in state or name in self.lost
            if not known and _fingerprint(value) != self.at_start.get(name):
                self._report(name)
        return state | {_LOST: [*self.lost]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, stored in state.items():
            if name != _LOST:
                self._load(name, stored)
        for name in state.get(_LOST, ()):
            self._report(name)

    def _load(self, name: str, stored: Any) -> None:
        value = getattr(self.learner, name, None)
        if holds_state(value) or _alike(value, stored):
            restore(self.learner, name, stored)
        else:
            setattr(self.learner, name, _merged(value, stored, self.learner.env.device))

    def _attributes(self) -> dict[str, Any]:
        """The public ones, and any optimiser: that is never a mere cache."""
        return {
            name: value
            for name, value in vars(self.learner).items()
            if name not in _GIVEN and (not name.startswith("_") or isinstance(value, Optimizer))
        }

    def _report(self, name: str) -> None:
        if name not in self.lost:
            self.lost.append(name)
            log.warning(
                f"A checkpoint cannot hold {type(self.learner).__name__}.{name}, so a resumed run "
                "starts it afresh. Keep it in tensors, numbers, or a module or optimiser that "
                "setup() gives a public name. If it is only a cache, begin its name with '_'."
            )


def _steps_parameters_by_hand(learner: Any) -> bool:
    """Whether it has trainable parameters but takes no gradient. Autograd forbids such updates."""
    values = list(vars(learner).values())
    values += [each for held in values if isinstance(held, nn.Module) for each in held.parameters()]
    names = {name for owner in type(learner).__mro__ for name in names_in(owner)}
    if names & {"backward", "grad", "optim"} or any(isinstance(v, Optimizer) for v in values):
        return False
    return any(isinstance(each, Tensor) and each.requires_grad for each in values)


def _alike(value: Any, stored: Any) -> bool:
    tensors = isinstance(value, Tensor) and isinstance(stored, Tensor)
    return tensors and (value.shape, value.dtype) == (stored.shape, stored.dtype)


def _merged(value: Any, stored: Any, device: torch.device) -> Any:
    """`stored`, in the tensors of `value` where they fit: an optimiser may hold those."""
    if _alike(value, stored):
        value.detach().copy_(stored)
        return value
    if isinstance(stored, dict):
        merged = value if isinstance(value, dict) else {}  # a defaultdict stays one
        entries = {key: _merged(merged.get(key), each, device) for key, each in stored.items()}
        merged.clear()
        merged.update(entries)
        return merged
    if isinstance(stored, list | tuple):
        old = dict(enumerate(value)) if isinstance(value, list | tuple) else {}
        return type(stored)(_merged(old.get(i), each, device) for i, each in enumerate(stored))
    return stored.to(device) if isinstance(stored, Tensor) else stored


def _fingerprint(value: Any) -> bytes | int:
    """Something that changes when the value does. The pickle is never loaded."""
    try:
        return hashlib.sha256(pickle.dumps(value)).digest()
    except Exception:  # a lambda, an open file, ...
        return id(value)
