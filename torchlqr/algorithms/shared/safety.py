"""Sees in the observed costs that a gain is unstable, and falls back to the last good one."""

import torch
from torch import Tensor

from torchlqr.state import Stateful

ALARM = 100.0  # times the usual cost; a stable Gaussian loop exceeds that with probability 1e-22
GOOD = 3.0  # times the usual cost, for the mean over a period
CREEP = 1.25  # of the usual cost after a bad period, so that a costlier but stable gain is accepted
RECOVERY = 1.03  # of the actor's step after a good period: 24 of them undo one fallback
# The weight of a period's mean in the usual cost, and of a further update until the alarm is armed.
SMOOTHING, EARLY_SMOOTHING = 0.1, 0.5


class Safety(Stateful):
    """Guards a gain K, and the critic's `omega` and `eta`, all of which it changes in place.

    After an alarm the seed rests, without learning, until a period's cost is usual again. If the
    cost instead keeps rising, the next alarm falls back to K0.
    """

    ESCALATION = 1e4  # an alarm raises the limit by this much: room for the transient that follows

    def __init__(self, K: Tensor, omega: Tensor, eta: Tensor) -> None:
        self._K, self._omega, self._eta = K, omega, eta
        self.K0, self.good_K, self.trial_K = (torch.zeros_like(K) for _ in range(3))
        self.good_omega, self.good_eta = torch.zeros_like(omega), torch.zeros_like(eta)
        self.usual = torch.zeros_like(eta)  # the mean cost of recent good periods
        self.limit = torch.full_like(eta, torch.inf)  # a cost above it raises the alarm
        self.caution = torch.ones_like(eta)  # multiplies the actor's step
        self.resting = torch.zeros_like(eta, dtype=torch.bool)
        self.fallbacks = torch.zeros_like(eta, dtype=torch.int64)

    def start(self, K0: Tensor) -> None:
        for gain in (self.K0, self.good_K, self.trial_K):
            gain.copy_(K0)

    def watch(self, cost: Tensor) -> Tensor:
        """Check one sample's cost, and return which seeds rest."""
        alarm = cost > self.limit
        choose(alarm, self.good_K, self._K)
        choose(alarm, self.K0, self.good_K)
        choose(alarm, self.ESCALATION * self.limit, self.limit)
        return self.resting.logical_or_(alarm)

    def expect(self, factor: Tensor) -> None:
        """Allow for costs that are about to change by this factor, (seeds,)."""
        self.usual *= factor
        self.limit *= factor

    def restore_step(self, which: Tensor) -> None:
        """Win back a little of the step size that fallbacks have cost."""
        choose(which, (RECOVERY * self.caution).clamp(max=1), self.caution)

    def review(self, mean_cost: Tensor, due: Tensor, armed: Tensor) -> Tensor:
        """Close a period for the seeds that are due, and return for which it was a good one."""
        choose(due & ~armed, self.usual.lerp(mean_cost, EARLY_SMOOTHING), self.usual)
        usual = due & (mean_cost <= GOOD * self.usual)
        good = usual & ~self.resting
        recovered = usual & self.resting
        choose(recovered, self.good_omega, self._omega)
        choose(recovered, self.good_eta, self._eta)
        choose(recovered, self.caution / 2, self.caution)
        self.fallbacks += recovered

        # A gain counts as good once the whole period that it began has gone well.
        choose(good, self.trial_K, self.good_K)
        choose(good, self._omega, self.good_omega)
        choose(good, self._eta, self.good_eta)
        now_usual = torch.where(usual, self.usual.lerp(mean_cost, SMOOTHING), CREEP * self.usual)
        choose(due, now_usual, self.usual)
        choose(due, self._K, self.trial_K)
        self.resting &= ~usual
        choose(due & armed & ~self.resting, ALARM * self.usual, self.limit)
        return good


def choose(which: Tensor, new: Tensor, target: Tensor) -> None:
    """Copy `new` into `target` for the seeds marked in `which`."""
    torch.where(which.view(-1, *[1] * (target.ndim - 1)), new, target, out=target)
