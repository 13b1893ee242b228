"""Saving and restoring an object's attributes, for checkpoints."""

from typing import Any

import torch


class Stateful:
    """Every public attribute that is a number, tensor, module or `Stateful` is state.

    Attributes whose names start with an underscore are caches or references, and are not saved.
    """

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name.startswith("_"):
                continue
            if isinstance(value, Stateful | torch.nn.Module):
                state[name] = dict(value.state_dict())
            elif isinstance(value, torch.Tensor) or type(value) in (bool, int, float):
                state[name] = value
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.state_dict():
            value = getattr(self, name)
            if isinstance(value, Stateful | torch.nn.Module):
                value.load_state_dict(state[name])
            elif isinstance(value, torch.Tensor):
                with torch.inference_mode():  # in place: other objects may hold the same tensor
                    value.copy_(state[name])
            else:
                setattr(self, name, state[name])
