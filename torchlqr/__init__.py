"""Learn a linear-quadratic regulator from samples.

The names in `__all__`, and those that the docs describe, are public. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchlqr.api.agent import Agent
    from torchlqr.api.learn import learn
    from torchlqr.control.controller import Controller
    from torchlqr.control.oracle import solve
    from torchlqr.control.plant import Plant
    from torchlqr.modules import Actor, Critic
    from torchlqr.problems.steps import check, design, identify
    from torchlqr.readers.logs import Log

__all__ = [
    "Actor",
    "Agent",
    "Controller",
    "Critic",
    "Log",
    "Plant",
    "check",
    "design",
    "identify",
    "learn",
    "solve",
]
__version__ = "0.1.0"

_HOMES = {
    "Actor": "modules",
    "Agent": "api.agent",
    "Controller": "control.controller",
    "Critic": "modules",
    "Log": "readers.logs",
    "Plant": "control.plant",
    "check": "problems.steps",
    "design": "problems.steps",
    "identify": "problems.steps",
    "learn": "api.learn",
    "solve": "control.oracle",
}


def __getattr__(name: str) -> Any:
    # Late imports let `--help` answer without loading torch.
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlqr' has no attribute '{name}'")
    return getattr(importlib.import_module(f"torchlqr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
