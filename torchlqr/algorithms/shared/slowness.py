"""Measures how long the closed loop remembers its state, so that a learner can wait as long."""

import torch
from torch import Tensor

from torchlqr.algorithms.shared.safety import choose
from torchlqr.envs.base import Env
from torchlqr.state import Stateful

UNIT = 25.0  # steps
QUICK = 3.0  # units; a loop with a shorter time constant needs no allowance
SLOW = 2.0  # the factor from which a loop counts as slow, for good
MEMORY = 0.75  # what a review keeps of the sums


class Slowness(Stateful):
    """`factor`, (seeds,), is the time constant of the state's autocorrelation in UNITs, or 1."""

    def __init__(self, env: Env, largest: float) -> None:
        n, self._largest = env.num_states, largest
        self.lag_0, self.lag_1 = env.zeros(n, n), env.zeros(n, n)  # sums of xx' and x_next x'
        self.factor, self.slow = env.zeros() + 1, env.zeros(dtype=torch.bool)

    def watch(self, x: Tensor, x_next: Tensor) -> None:
        self.lag_0.addcmul_(x[..., None], x[:, None])
        self.lag_1.addcmul_(x_next[..., None], x[:, None])

    def review(self, due: Tensor, good: Tensor) -> None:
        """Close a period for the seeds that are due. One that was not good is forgotten."""
        correlation = (self.lag_1 @ inverse_moment(self.lag_0)).nan_to_num(0.0, 0.0, 0.0)
        decay = 1 - torch.linalg.eigvals(correlation).abs().amax(1)
        measured = (UNIT * decay).clamp(1 / self._largest, 1).reciprocal()
        measured.masked_fill_((measured < QUICK) & ~self.slow, 1.0)
        choose(good, (self.factor * measured).sqrt(), self.factor)
        self.slow |= self.factor > SLOW
        for sums in (self.lag_0, self.lag_1):
            choose(due, torch.where(good[:, None, None], MEMORY * sums, 0.0), sums)


def inverse_moment(moment: Tensor) -> Tensor:
    """The inverse of second moments, (seeds, n, n), also where a state has never moved."""
    variances = moment.diagonal(dim1=1, dim2=2)
    ridge = torch.where(variances > 0, 10 * torch.finfo(moment.dtype).eps * variances, 1.0)
    return torch.linalg.inv_ex(moment + ridge.diag_embed()).inverse
