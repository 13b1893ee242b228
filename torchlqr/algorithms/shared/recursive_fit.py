"""Least squares for x' = Fz + w with z = [x; u; 1], at O(d^2) work for each sample.

The constant takes up an offset, which would otherwise pass for a slow mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlqr.envs.base import Env
from torchlqr.modules import matvec
from torchlqr.state import Stateful


class FitTuning(NamedTuple):
    """The fit's constants, for both engines."""

    tiny: float = 1e-60  # a signal's first value must be larger, so that its prior can be squared
    prior: float = 1e5  # a coefficient's deviation over the noise's, times its signal's first value
    new_direction: float = 1e5  # a sample of more leverage meets only the prior
    wind_up: float = 30.0  # forgetting lets a variance grow by this factor at most


class RecursiveFit(Stateful):
    """Potter's square-root form, in float64 whatever the run's type.

    Row i of F has the covariance D_ii CC'. `age` counts the samples that told something: not the
    first in a direction, which the fit matches exactly, nor, after its `youth`, those of a plant at
    rest. Only they make it forget, once there are `memory` of them.
    """

    tuning = FitTuning()

    def __init__(self, env: Env, memory: float, youth: int) -> None:
        n, d = env.num_states, env.num_states + env.num_inputs + 1
        self._memory, self._youth = memory, youth
        self.F, self.C, self.D, self.variances, self.ceilings, self.age = (
            env.zeros(*shape, dtype=torch.float64)
            for shape in ((n, d), (d, d), (n, n), (d,), (d,), ())
        )

    def add(self, z: Tensor, error: Tensor) -> Tensor:
        """Learn from `error` = x' - Fz, and return by how much the sample counts, from 0 to 1."""
        C, D, age, d = self.C, self.D, self.age, z.shape[1]
        # The first error stays out of the fit. It stands for the noise until a sample has counted.
        first = D.diagonal(dim1=1, dim2=2).sum(1) == 0
        z = z * ~first[:, None]
        # A signal's prior is sized by its first value, so no unit matters.
        appears = (self.variances == 0) & (z.abs() > self.tuning.tiny)
        prior = torch.where(appears, self.tuning.prior / z.abs(), 0.0)
        C += prior.diag_embed()
        self.ceilings += prior**2

        v = matvec(C.mT, z)
        leverage = (v * v).sum(1)  # d / age for a usual sample
        gain = matvec(C, v) / (1 + leverage[:, None])
        self.F += error[..., None] * gain[:, None]
        C -= (gain / (1 + (1 + leverage[:, None]).rsqrt()))[..., None] * v[:, None]

        beyond_rest = leverage * (age + d) - 1  # the constant's share is always there
        information = torch.where(age < self._youth, 1.0, (4 * beyond_rest / d).clamp(0, 1))
        information *= (leverage > 0) & (leverage < self.tuning.new_direction)
        age += information
        weight = torch.where(first, 1.0, information / age.clamp(min=1))
        squares = error[..., None] * error[:, None] / (1 + leverage)[:, None, None]
        D.lerp_(squares, weight[:, None, None])
        self.forget()
        return information

    def forget(self) -> None:
        """Widen the covariance, but not along a signal that has gone unseen for long."""
        excess = (self.age[:, None] / self._memory).clamp(min=1)
        self.C *= torch.where(self.variances < self.ceilings, excess.sqrt(), 1.0)[..., None]
        self.variances.copy_((self.C * self.C).sum(2))
        lowest = torch.minimum(self.ceilings, self.tuning.wind_up * self.variances)
        self.ceilings.copy_(torch.where(self.age[:, None] < self._memory, lowest, self.ceilings))
        self.age.clamp_(max=self._memory)
