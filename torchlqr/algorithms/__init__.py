"""One method a file, in plain torch. `Learner` is the base class for adding one."""

from torchlqr.algorithms.base import Learner

__all__ = ["Learner"]
