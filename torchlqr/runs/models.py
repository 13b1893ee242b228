"""Models as a run's summary stores them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchlqr.control.model import Model

_ARRAYS = ("A", "B", "C", "L", "S", "y0", "u0", "E", "d0", "periods", "scale", "dead_times")
_TUPLES = ("delays", "y_names", "u_names", "d_names")


def model_record(model: Model | None) -> dict[str, Any] | None:
    """Where the state is what is measured, C and L say nothing and are left out."""
    if model is None:
        return None
    keys = [key for key in (*_ARRAYS, *_TUPLES, "dt") if not (model.is_state and key in "CL")]
    return {key: getattr(model, key) for key in keys}


def model_from(record: Mapping[str, Any] | None) -> Model | None:
    """A summary of format 2 has no names, sample time or disturbances."""
    if record is None:
        return None
    given = {key: value for key, value in record.items() if value is not None}
    values: dict[str, Any] = {key: np.array(given[key], float) for key in _ARRAYS if key in given}
    values |= {key: tuple(given[key]) for key in _TUPLES if key in given}
    if "C" not in values:
        values |= {"C": np.eye(len(values["A"])), "L": values["A"], "is_state": True}
    return Model(**values, dt=record.get("dt"))
