"""One method a file, in plain torch. `Learner` is the base class for adding one."""

from torchlqr.algorithms.shared.learner import Learner

__all__ = ["Learner"]
