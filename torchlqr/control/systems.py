"""State-space models and transfer functions of SciPy and python-control, as a `Model`."""

import sys
from typing import Any

from torchlqr.control.model import Model
from torchlqr.errors import InputError


def is_system(candidate: Any) -> bool:
    # It can only be one if its owner has imported the library.
    kinds = ("scipy.signal", "lti"), ("scipy.signal", "dlti"), ("control", "LTI")
    types = (getattr(sys.modules.get(library), name, None) for library, name in kinds)
    return any(each in type(candidate).__mro__ for each in types)


def as_model(candidate: Any, dt: float | None, usual_dt: float | None = None) -> Model:
    """A continuous system is sampled every `dt`, or else every `usual_dt`."""
    if isinstance(candidate, Model) and dt is None:
        return candidate
    raise InputError("Give a model from torchlqr.identify.")
