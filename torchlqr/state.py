"""Saving and restoring an object's attributes, for checkpoints."""

from typing import Any

import numpy as np
import torch


class Stateful:
    """Every public attribute that is a number or a tensor, or has a `state_dict`, is state.

    Attributes whose names start with an underscore are caches or references, and are not saved.
    """

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name.startswith("_"):
                continue
            if holds_state(value):
                state[name] = dict(value.state_dict())
            elif isinstance(value, torch.Tensor) or type(value) in (bool, int, float):
                state[name] = value
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.state_dict():
            restore(self, name, state[name])


def holds_state(value: Any) -> bool:
    """Whether it saves and loads itself, as a module, an optimiser or a `Stateful` does."""
    saves = hasattr(value, "state_dict") and hasattr(value, "load_state_dict")
    return saves and not isinstance(value, type)


def restore(owner: Any, name: str, stored: Any) -> None:
    value = getattr(owner, name)
    if holds_state(value):
        value.load_state_dict(stored)
    elif isinstance(value, torch.Tensor):
        with torch.inference_mode():  # in place: other objects may hold the same tensor
            value.copy_(stored)
    else:
        setattr(owner, name, stored)


def storable(value: Any) -> Any:
    """`value` in the types that load without running code. It raises TypeError for any other."""
    if isinstance(value, torch.Tensor):
        return value.detach()
    if isinstance(value, np.number | np.bool):
        return value.item()
    if isinstance(value, dict):
        return {storable(key): storable(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(storable, value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(type(value).__name__)
