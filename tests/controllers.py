"""Controllers for the tests of `Controller` and of its C."""

import functools
from dataclasses import replace
from pathlib import Path

from benchmarks import chips
from benchmarks.linear_rigs import MEASURED, Rig
from torchlqr import Controller

STORED = Path(__file__).parent / "data/controllers_format1"
# The plant of the stored motor.json.
MOTOR = Rig.of([[0, 1], [0, -6]], [0, 30], [0], 0.01, 400, 0.25, 5, 0.3, 1e-3, delay=2)

_tracking = functools.cache(lambda name: chips.tracking(MEASURED[name])[1])


def stored(name, **changes):
    """As release 0.1 exported it."""
    return replace(Controller.load(STORED / f"{name}.json"), **changes)


def tracking(name, **changes):
    """A rig, and a controller that follows a reference on it."""
    if name == "stored motor":
        return MOTOR, stored("motor", **changes)
    return MEASURED[name], replace(_tracking(name), **changes)
