"""A single-sample actor-critic whose critic is backed up through a recursive fit of the plant."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.recursive_fit import RecursiveFit
from torchlqr.control.model import Model
from torchlqr.errors import InputError
from torchlqr.kernels import recursive as twin
from torchlqr.modules import Critic, matvec
from torchlqr.settings import Count, Positive

FIRST_EXPLORATION = 1e-6  # in units where it would cost 1; nothing is known yet
LOW_REGRET = 0.008  # the tolerance of an Agent and of a short run
SHORT_RUN = 3000  # a larger budget asks for a more exact gain, and pays with exploration


class Tuning(NamedTuple):
    """The method's constants, for both engines. They were chosen on the bundled plants."""

    # The samples.
    glitch: float = 100.0  # a prediction error that would cost this many times J is no noise
    settled_age: float = 100.0  # a younger fit makes such errors itself
    # The backup.
    overflow: float = 1e150  # a value or a gain beyond it has blown up
    columns: int = 8  # and as many pivots, make a piece
    pieces: int = 3  # a sample: a small plant's value then grows faster than its state can run away
    least_age: int = 10  # a younger fit is too rough to build a value on
    # The exploration, whose cost is counted in shares of J.
    first_share: float = 1e-4  # until the fit has seen every direction
    early_share: float = 20.0  # times d / age^2, for the time when the gap cannot be judged yet
    share_at_tolerance: float = 0.1  # for a gap just above the tolerance
    tightening_age: float = 1e4  # from about here on, the tolerance shrinks as 1 / sqrt(age)
    price_bias: float = 1.5  # times what the fit's own noise adds to an input's price is taken off
    ramp: float = 3.0  # the most that a deviation grows in one step
    spike: float = 30.0  # one sample counts for at most this many times the mean sensitivity


class Recursive(Learner):
    """Each sample refines the fit F = [A B], and takes the backup Omega = W + F'PF a piece further.

    P is the value of the actor's gain under the last critic, and J = trace(PD) its average cost.
    A piece is a few columns or pivots, so every step costs O(d^2) for d = n + m.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/recursive.yaml."""

        memory: Count | None
        tolerance: Positive | None
        warm_up: Count

    divergence_advice = "Give a better plant.K0 and raise algo.warm_up, or raise algo.memory."
    fits_model = True
    tuning = Tuning()
    critic: Critic
    fused_steps, bind_update = twin.fused_steps, twin.bind_update

    @classmethod
    def needs(cls, settings: Settings) -> set[str]:
        return {"interaction", "weights"}

    def depends_on_budget(self) -> bool:
        return not (self.settings.tolerance or (self.settings.memory or math.inf) <= self.budget)

    def setup(self) -> None:
        env, s, n = self.env, self.settings, self.env.num_states
        d = n + env.num_inputs
        if s.memory and s.memory < (least := max(10 * d, s.warm_up)):
            raise InputError(
                f"algo.memory={s.memory} is too short: it must cover algo.warm_up, and ten samples "
                f"for each state and input. Give {least} or more."
            )
        horizon = min(self.budget, s.memory or math.inf)
        self.tolerance = s.tolerance or LOW_REGRET * min(SHORT_RUN / horizon, 1) ** 2
        youth = max(s.warm_up, self.tuning.least_age)
        self.fit = RecursiveFit(env, s.memory or math.inf, youth)
        self.critic = self.new_critic()
        self._W = env.weights().double()
        self._R = self._W.diagonal()[n:]
        zeros = env.zeros(d, d, dtype=torch.float64)
        self.P = zeros[:, :n, :n] + self._W[:n, :n]
        # The backup under way, and the fit as it was when that began.
        self.Omega, self.frozen_F = zeros, zeros[:, :n].clone()
        self.frozen_C = self.fit.C[:, :d].clone()
        first = FIRST_EXPLORATION / self._R.sqrt()
        self.exploration = env.limit_exploration(zeros[:, 0, n:] + first)
        self.prices = zeros[:, 0, n:] + self._R  # the diagonal of Omega_22
        self.flatness = zeros[:, 0, n:] + 1 / self._R  # and that of its inverse
        self.sensitivity = self.fit.age.clone()  # of the gain, to an error in B
        self.surprises = self.fit.age.clone()  # outliers in a row

    def step(self) -> None:
        z, _, x_next, _ = self.env.sample(self.actor.K, self.exploration.to(self.env.dtype))
        z, x_next = pad(z.double(), (0, 1), value=1.0), x_next.double()
        self.alive &= (z * z).sum(1).isfinite()
        z, error = self.screen(z, x_next)
        information = self.fit.add(z, error)
        self.follow_sensitivity(z[:, : self.env.num_states], information)
        for count in range(self.tuning.pieces * self.t, self.tuning.pieces * (self.t + 1)):
            self.back_up(count)
        self.set_exploration()

    def average_cost(self) -> Tensor:
        return (self.P * self.fit.D).sum((1, 2))

    def screen(self, z: Tensor, x_next: Tensor) -> tuple[Tensor, Tensor]:
        """The sample and its error, or zeros. A glitch spoils two samples; a change spoils more."""
        error = x_next - matvec(self.fit.F, z)
        size = (error * matvec(self.P, error)).sum(1)
        settled = self.fit.age >= self.tuning.settled_age
        outlier = settled & (size > self.tuning.glitch * self.average_cost().abs())
        self.surprises.add_(1).mul_(outlier)
        keep = (size.isfinite() & (~outlier | (self.surprises > 2)))[:, None]
        return torch.where(keep, z, 0.0), torch.where(keep, error, 0.0)

    def follow_sensitivity(self, x: Tensor, information: Tensor) -> None:
        """The recent mean of y'Dy / J, for the costate y = P(A - BK)x."""
        fit, mean, J = self.fit, self.sensitivity, self.average_cost()
        z = torch.cat([x, -matvec(self.actor.K.double(), x)], 1)
        y = matvec(self.P, matvec(fit.F[..., :-1], z))
        now = torch.where(J > 0, (y * matvec(fit.D, y)).sum(1) / J, 0.0)
        now = now.minimum(self.tuning.spike * (mean + J))
        mean.lerp_(now, information * (4 / (fit.age + 1)).clamp(max=1))

    def back_up(self, count: int) -> None:
        """Some columns of the new critic, or some pivots that find its greedy gain, or both."""
        Omega, (n, d) = self.Omega, self.frozen_F.shape[1:]
        columns = self.tuning.columns
        start, pivot = twin.schedule(count, n, d, columns)
        if start == 0:
            # CC' charges for what the fit has not seen, which holds the actor near its past gains.
            self.frozen_F.copy_(self.fit.F[..., :d])
            scale = (self.caution() * self.average_cost()).clamp(min=0).sqrt()
            self.frozen_C.copy_(scale[:, None, None] * self.fit.C[:, :d])
        if start < d:
            F, C, part = self.frozen_F, self.frozen_C, slice(start, start + columns)
            Omega[..., part] = self._W[:, part] + F.mT @ (self.P @ F[..., part]) + C @ C[:, part].mT
        if pivot < n:
            return
        if pivot == n:
            self.critic.weight.copy_(self.critic.svec(Omega))
            Omega.copy_((Omega + Omega.mT) / 2)
            # What an input costs, less the caution and what the fit's own noise adds.
            charge = self.frozen_C[:, n:].square().sum(2)
            bias = (1 + self.tuning.price_bias / self.caution()[:, None]) * charge
            self.prices.copy_((Omega.diagonal(dim1=1, dim2=2)[:, n:] - bias).fmax(self._R))
        for i in range(pivot, min(pivot + columns, d)):
            _sweep(Omega, i)
        if pivot + columns >= d:
            self.improve(Omega[:, :n, :n], Omega[:, n:, :n], -Omega.diagonal(dim1=1, dim2=2)[:, n:])

    def caution(self) -> Tensor:
        return self.frozen_F.shape[2] / self.fit.age.clamp(min=1)

    def improve(self, P: Tensor, K: Tensor, flatness: Tensor) -> None:
        """Take the greedy gain and its value. A backup that has blown up starts again from Q."""
        n, age = self.env.num_states, self.fit.age
        J = (P * self.fit.D).sum((1, 2))
        sound = (J >= 0) & (J + (K * K).sum((1, 2)) < self.tuning.overflow)
        taken = (sound & (age >= self.tuning.least_age))[:, None, None]
        self.P.copy_(torch.where(taken, P, self._W[:n, :n]))
        self.flatness.copy_(torch.where(taken[:, 0], flatness, 1 / self._R))
        moved = self.fit.variances > 0  # a signal that never moved keeps its part of K0
        taken = taken & moved[:, None, :n] & moved[:, n:-1, None]
        taken &= (age >= self.settings.warm_up)[:, None, None]
        self.set_gain(torch.where(taken, K.to(self.env.dtype), self.actor.K))

    def set_exploration(self) -> None:
        """Spend on each input a share of J that follows what not knowing its column of B costs."""
        (n, d), m = self.frozen_F.shape[1:], self.env.num_inputs
        age, variances = self.fit.age[:, None], self.fit.variances[:, n:d]
        J, tuning = self.average_cost()[:, None], self.tuning
        gaps = self.sensitivity[:, None] * variances * self.flatness
        tolerance = self.tolerance / (1 + age / tuning.tightening_age).sqrt()
        too_wide = gaps.sum(1, keepdim=True) > tolerance
        shares = gaps * torch.where(too_wide, tuning.share_at_tolerance / tolerance, 1.0)
        shares = (shares + tuning.early_share * d / m / (age + 1) ** 2).clamp(max=1 / m)
        shares = torch.where(age < 1, tuning.first_share * shares, shares)
        wanted = torch.where(J > 0, shares * J, 1.0) / self.prices
        # Without process noise J fades, but the inputs must still be seen.
        wanted = wanted.fmax(torch.where(variances > 0, 1 / (variances * (self.t + d) ** 2), 0.0))
        most = torch.where((age < 1) & (J > 0), torch.inf, tuning.ramp * self.exploration)
        self.exploration.copy_(self.env.limit_exploration(wanted.sqrt().fmin(most)))

    def model(self, seed: int) -> Model:
        F, D = (each[seed].cpu().numpy().copy() for each in (self.fit.F, self.fit.D))
        return Model.of_state(F[:, : len(F)], F[:, len(F) : -1], D)

    def notes(self) -> list[str]:
        if (self.fit.age < max(self.settings.warm_up, self.tuning.least_age)).any():
            return ["The run ended during the warm-up, so K is still K0. Raise samples."]
        return []


def _sweep(M: Tensor, i: int) -> None:
    """The sweep operator. After all inputs, Omega has become [[P, K'], [K, -Omega_22^-1]]."""
    row = M[:, i].clone()
    inverse = 1 / row[:, i, None]
    M -= row[..., None] * row[:, None] * inverse[..., None]
    M[:, i] = M[..., i] = row * inverse
    M[:, i, i] = -inverse[:, 0]
