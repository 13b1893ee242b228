"""A single-sample, single-timescale actor-critic that takes all its scales from the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlqr.algorithms.shared.learner import Learner
from torchlqr.algorithms.shared.ordinary_period import OrdinaryPeriod
from torchlqr.algorithms.shared.safety import Safety, choose
from torchlqr.algorithms.shared.slowness import Slowness, inverse_moment
from torchlqr.envs.handed import HandedEnv
from torchlqr.kernels import preconditioned as twin
from torchlqr.modules import Actor, Critic, matvec
from torchlqr.settings import Count, Positive

# A slow loop's warm-up. Up to period QUIET it notes the usual cost, and goes back there after each
# leap of its exploration. Up to period MEASURED it gathers the state's covariance.
QUIET, MEASURED = 5, 8
NUDGE, LEAP, LARGEST_LEAP = 1.3, 3.0, 10.0  # of the exploration, in one period


class Preconditioned(Learner):
    """Algorithm 1 in coordinates where [x; u] is white, along one trajectory.

    A step costs O(d^2) for d = n + m. The scales are refreshed after each period of at least d^2
    steps. `policy` is the gain in use; `actor`, the answer, is its average over time.

    Each seed measures the slowness of its own loop, and stretches its periods by that factor.
    """

    @dataclass(frozen=True)
    class Settings:
        """Documented in conf/algo/preconditioned.yaml."""

        critic_step: Positive
        actor_ratio: Positive
        exploration: Positive
        warm_up: Count
        max_slowness: Count = 1
        max_lag: Positive | None = None

    divergence_advice = "Lower algo.actor_ratio, or use algo=certainty_equivalence."
    fused_steps, bind_update = twin.fused_steps, twin.bind_update
    critic: Critic
    eta: Tensor

    PERIOD = 2.0  # in units of 1 / beta, the time that the critic needs to react
    SHORTEST_PERIOD = 100
    DECAY_START = 200  # the steps begin to shrink after this many times d^2 samples
    CURVATURE_FLOOR = 0.05  # times the largest eigenvalue of Omega_22, in units of the exploration

    def setup(self) -> None:
        env, n, m = self.env, self.env.num_states, self.env.num_inputs
        self.policy, self.critic, self.eta = Actor(self.actor.K), self.new_critic(), env.zeros()
        self.safety = Safety(self.policy.K, self.critic.weight, self.eta)
        self.slowness = Slowness(env, self.settings.max_slowness)
        self.exploration = env.limit_exploration(env.zeros(m) + 1)
        self.quiet_cost = env.zeros()  # the usual cost before a slow loop's exploration rose
        self.covariance = env.zeros(n, n)  # of the state
        self.S = env.zeros(n + m, n + m)  # the inverse covariance of z = [x; u]
        self.S_x, self.H = env.zeros(n, n), env.zeros(m, m)  # that of x, and Omega_22^-1
        self.moment, self.cost_sum = env.zeros(n, n), env.zeros()  # over this period
        self.alpha, self.beta = env.zeros(), env.zeros()  # the first period only measures
        self.gamma_ratio = env.zeros() + 1  # eta's step over the critic's
        self.periods, self.elapsed, self.length = env.zeros(), env.zeros(), env.zeros()
        self.period = self.steps_left = self.shortest_period()

    def start(self, K0: Tensor) -> None:
        super().start(K0)
        self.policy.K.copy_(K0)
        self.safety.start(K0)

    def step(self) -> None:
        critic, omega, K, n = self.critic, self.critic.weight, self.policy.K, self.env.num_states
        z, cost, x_next, _ = self.env.sample(K, self.exploration)
        learning = ~self.safety.watch(cost)
        self.moment.addcmul_(x_next[:, None], x_next[..., None])
        self.cost_sum.add_(cost)
        self.slowness.watch(z[:, :n], x_next)

        z_next = torch.cat([x_next, self.policy(x_next)], -1)  # without exploration
        slope = matvec(critic.smat(omega), z_next)
        delta = cost - self.eta + (z_next * slope).sum(1) - (critic.features(z) * omega).sum(1)
        p = matvec(self.S, z)
        move = self.beta * delta * learning / (1 + self.beta * (p * z).sum(1) ** 2)
        # On a slow loop, eta plus the cost of exploration must move slowly: eta offsets the latter.
        surplus = ((p[:, n:] * self.exploration) ** 2 - 1).sum(1)
        self.eta.addcmul_(move, self.gamma_ratio - (1 - self.gamma_ratio) * surplus)
        omega.addcmul_(move[:, None], critic.features(p) - critic.svec(self.S))

        # One sample of the Gauss-Newton direction. It counts as at most one exploration deviation.
        v, q = matvec(self.H, slope[:, n:]), matvec(self.S_x, x_next)
        size = ((v / self.exploration) ** 2).mean(1).clamp(min=1).sqrt()
        alpha = learning * self.alpha / (size * (1 + self.alpha * (q * x_next).sum(1)))
        K.addcmul_((alpha[:, None] * v)[..., None], q[:, None])

    def end_period(self) -> int:
        """All seeds stop here together. Each ends its own period at the stop nearest to its end."""
        ended, self.period = self.period, self.shortest_period()
        if self._ordinary_period and self._ordinary_period.close(ended):
            return self.period
        self.alive &= self.cost_sum.isfinite()
        self.elapsed += ended
        due = self.elapsed + self.period / 2 >= self.length
        if not due.is_cpu or due.any():  # asking a GPU would mean waiting for it
            self.review(due)
        return self.period

    @cached_property
    def _ordinary_period(self) -> OrdinaryPeriod | None:
        """The short cut, where the steps are compiled and no subclass has its own review."""
        compiled = self._launch or isinstance(self.env, HandedEnv)
        return OrdinaryPeriod(self) if compiled and not self._custom else None

    def review(self, due: Tensor) -> None:
        self.periods += due
        warming = self.periods <= self.settings.warm_up
        rested = self.safety.resting.clone()
        good = self.safety.review(self.cost_sum / self.elapsed, due, armed=~warming)
        self.slowness.review(due, good)
        slow = self.slowness.slow

        recent = torch.where(good[:, None, None], self.moment / self.elapsed[:, None, None], 0.0)
        memory = torch.where(warming & ~slow, 2, 4).minimum(self.periods).clamp(min=1)
        self.covariance.lerp_(recent, (good / memory)[:, None, None])
        # Weights that grow as t^2 forget the early gains, and a slow loop leaves them later: t^7.
        weight = 1 - (1 - self.elapsed / self.t) ** torch.where(slow, 8, 3)
        self.set_gain(self.actor.K.lerp(self.policy.K, (weight * (good & ~warming))[:, None, None]))

        self.tune_exploration(due & warming & ~slow & (self.periods > 1), recent)
        before_the_rise = warming & (~slow | (self.periods < QUIET))
        choose(good & before_the_rise, self.safety.usual, self.quiet_cost)
        if not slow.is_cpu or slow.any():
            self.raise_exploration(good & slow & (self.periods > QUIET), warming)
            self.safety.restore_step(good & slow)
            # The alarm comes late on a slow loop, when the last good gain and critic are spoiled.
            recovered = slow & rested & ~self.safety.resting
            self.periods.masked_fill_(recovered, QUIET)
            choose(recovered, self.safety.K0, self.policy.K)
            self.start_afresh(good & slow & warming, recent)

        measuring = slow & warming & (self.periods <= MEASURED)
        self.refresh_scales(due, measuring)
        self.refresh_steps(due, measuring)
        self.moment.masked_fill_(due[:, None, None], 0.0)
        self.cost_sum.masked_fill_(due, 0.0)
        self.elapsed.masked_fill_(due, 0.0)

    def start_afresh(self, which: Tensor, recent: Tensor) -> None:
        """Drop what a slow loop has learned under scales that were not yet right.

        An error in the value of the state would take the critic longer to undo than to learn.
        """
        everything = which & (self.periods <= QUIET + 1)
        all_but_Omega_22 = which & (self.periods <= MEASURED + 1)
        of_states = self.critic.rows < self.env.num_states
        dropped = everything[:, None] | (all_but_Omega_22[:, None] & of_states)
        self.critic.weight.masked_fill_(dropped, 0.0)
        self.eta.masked_fill_(everything, 0.0)
        choose(everything, recent, self.covariance)

    def curvature(self) -> Tensor:
        """Omega_22 in units of the exploration noise. Its diagonal is what each input's costs."""
        n, sigma = self.env.num_states, self.exploration
        return self.critic.smat(self.critic.weight)[:, n:, n:] * sigma[:, None] * sigma[..., None]

    def tune_exploration(self, which: Tensor, recent: Tensor) -> None:
        """Move each input's noise towards its share of `exploration` times the cost without it."""
        if which.is_cpu and not which.any():
            return
        wanted = self.settings.exploration * self.eta[:, None] / self.env.num_inputs
        spent = self.curvature().diagonal(dim1=1, dim2=2)
        ratio = (wanted.clamp(min=0) / spent.clamp(min=0)).nan_to_num(1.0)
        tuned = self.exploration * ratio.clamp(1 / 16, 16) ** 0.25
        choose(which, self.env.limit_exploration(tuned), self.exploration)
        if self.settings.max_lag:  # without process noise, the state shrinks as fast as the noise
            kept = (recent / self.covariance).diagonal(dim1=1, dim2=2).nan_to_num(0.0).amax(1)
            shrink = torch.where(which & (kept > 0), self.settings.max_lag * kept, 1.0).clamp(max=1)
            self.covariance *= shrink[:, None, None]
            self.safety.expect(shrink)

    def raise_exploration(self, which: Tensor, warming: Tensor) -> None:
        """Raise each input's noise to its share of slowness^4 times the quiet cost.

        White noise moves a slow state little, and a run holds few independent values of that
        state. The critic can do with few only if the exploration dominates the process noise.
        """
        spent = torch.linalg.vector_norm(self.curvature(), dim=2)  # not near zero by chance
        share = self.quiet_cost * self.slowness.factor**4 / self.env.num_inputs
        wanted = torch.maximum(share, spent.amax(1) / 2)  # no input may be masked by another
        rise = (wanted[:, None] / spent).nan_to_num(1.0).sqrt().clamp(min=1)
        most = torch.where(warming & (rise.amax(1) > LEAP), LARGEST_LEAP, NUDGE)
        raised = self.env.limit_exploration(self.exploration * rise.minimum(most[:, None]))
        rise = torch.where(which[:, None], raised / self.exploration, 1.0)
        choose(which, raised, self.exploration)
        self.periods.masked_fill_(rise.amax(1) > LEAP, QUIET)
        growth = ((spent * rise**2).sum(1) / spent.sum(1)).nan_to_num(1.0)
        self.covariance *= growth[:, None, None]
        self.safety.expect(growth)

    def refresh_scales(self, due: Tensor, measuring: Tensor) -> None:
        """While a seed measures, S_x is zero, and its critic learns only what the noise costs."""
        K, sigma = self.policy.K, self.exploration
        S_x = inverse_moment(self.covariance).masked_fill(measuring[:, None, None], 0.0)
        # The noise (u + Kx) / sigma is white and independent of x.
        whiten = torch.cat([K / sigma[..., None], (1 / sigma).diag_embed()], -1)
        S = whiten.mT @ whiten
        S[:, : K.shape[2], : K.shape[2]] += S_x

        values, vectors = torch.linalg.eigh(self.curvature().nan_to_num(0.0, 0.0, 0.0))
        floor = self.CURVATURE_FLOOR * values.abs().amax(1, keepdim=True)
        vectors = vectors * sigma[..., None]
        H = (vectors / torch.maximum(values, floor)[:, None]) @ vectors.mT
        for new, old in ((S_x, self.S_x), (S, self.S), (H.nan_to_num(0, 0, 0), self.H)):
            choose(due, new, old)

    def refresh_steps(self, due: Tensor, measuring: Tensor) -> None:
        """The critic of a slow loop converges more slowly, so the actor and eta wait for it.

        A quick eta would take for the average cost what is the value of a lingering state.
        """
        s, slowness, slow = self.settings, self.slowness.factor, self.slowness.slow
        beta = self.critic_step(slowness)
        alpha = s.actor_ratio * beta * self.safety.caution / (slowness * (1 + slow))
        choose(due, beta, self.beta)
        choose(due, alpha * (self.periods >= s.warm_up + slow), self.alpha)
        choose(due, torch.where(measuring, 1.0, 1 / slowness), self.gamma_ratio)
        length = (self.PERIOD / beta).clamp(min=self.SHORTEST_PERIOD)
        choose(due, slowness * length, self.length)

    def critic_step(self, slowness: Any) -> Any:
        """beta, for a number or a tensor."""
        d = self.env.num_states + self.env.num_inputs
        age = self.t / (self.DECAY_START * d**2 * slowness**2)
        return self.settings.critic_step / d**2 / (1 + age) ** 0.5

    def shortest_period(self) -> int:
        d = self.env.num_states + self.env.num_inputs
        return max(int(self.PERIOD / self.critic_step(1.0)), d**2, self.SHORTEST_PERIOD)

    def notes(self) -> list[str]:
        notes = []
        if (self.alive & (self.periods <= self.settings.warm_up)).any():
            notes.append("The run ended during the warm-up, so K is still K0. Raise samples.")
        if count := int((self.safety.fallbacks > 0).sum()):
            notes.append(f"{count} seeds fell back to an earlier gain and went on more carefully.")
        return notes
