"""A short cut through `Preconditioned.review`, for a period in which nothing unusual happened.

That is nearly every period of a quick loop. The review's 250 small torch operations take as long as
thousands of compiled steps. Without its masks, and in NumPy, it takes a fifth of that.
"""

from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchlqr.algorithms.shared import safety, slowness
from torchlqr.linalg import Array, smat

if TYPE_CHECKING:
    from torchlqr.algorithms.preconditioned import Preconditioned


class OrdinaryPeriod:
    """Works on arrays that share the memory of the learner's tensors, and have their names."""

    def __init__(self, learner: "Preconditioned") -> None:
        self.learner = learner
        tensors = vars(learner) | vars(learner.safety) | vars(learner.slowness)
        tensors |= {"K": learner.policy.K, "answer": learner.actor.K}
        tensors["omega"] = learner.critic.weight
        arrays = {name: each.numpy() for name, each in tensors.items() if isinstance(each, Tensor)}
        self.arrays = SimpleNamespace(**arrays)

    def close(self, steps: int) -> bool:
        """End a period after `steps` more. An unusual one is left as it is, and gives False."""
        learner, a = self.learner, self.arrays
        elapsed, periods = a.elapsed + steps, a.periods[0] + 1
        warming = periods <= learner.settings.warm_up
        due = (elapsed + learner.period / 2 >= a.length) & (a.periods == a.periods[0])
        with np.errstate(all="ignore"):
            mean = a.cost_sum / elapsed
            usual = a.usual + warming * safety.EARLY_SMOOTHING * (mean - a.usual)
            good = due & a.alive & ~(a.resting | a.slow) & (mean <= safety.GOOD * usual)
            finite = np.isfinite(mean.sum() + a.K.sum() + a.omega.sum() + a.moment.sum())
            if not (good.all() and finite and self._is_quick()):
                return False
            a.usual[:] = usual + safety.SMOOTHING * (mean - usual)
            self._keep_as_good(armed=not warming)
            self._adapt(periods, elapsed[:, None, None], warming)
            self._refresh(periods)
        a.periods[:] = periods
        a.moment[:] = a.cost_sum[:] = a.elapsed[:] = 0.0
        return True

    def _is_quick(self) -> bool:
        try:
            correlation = self.arrays.lag_1 @ _inverse_moment(self.arrays.lag_0)
            radius = np.abs(np.linalg.eigvals(correlation)).max()
        except np.linalg.LinAlgError:  # the sums have overflowed or underflowed
            return False
        return bool(slowness.UNIT * slowness.QUICK * (1 - radius) > 1)

    def _keep_as_good(self, armed: bool) -> None:
        """The rest of `Safety.review`, and `Slowness.review`."""
        a = self.arrays
        a.good_K[:] = a.trial_K
        a.good_omega[:] = a.omega
        a.good_eta[:] = a.eta
        a.trial_K[:] = a.K
        if armed:
            a.limit[:] = safety.ALARM * a.usual
        a.factor **= 0.5
        a.lag_0 *= slowness.MEMORY
        a.lag_1 *= slowness.MEMORY

    def _adapt(self, periods: float, elapsed: Array, warming: bool) -> None:
        """The state's covariance, and either the answer or the exploration."""
        learner, a, s = self.learner, self.arrays, self.learner.settings
        recent = a.moment / elapsed
        a.covariance += (recent - a.covariance) / min(periods, 2 if warming else 4)
        if not warming:
            a.answer += (1 - (1 - elapsed / learner.t) ** 3) * (a.K - a.answer)
            return
        if periods > 1:
            wanted = s.exploration * a.eta[:, None] / learner.env.num_inputs
            ratio = np.maximum(wanted, 0) / np.maximum(_diagonal(self._curvature()), 0)
            a.exploration *= np.where(ratio >= 0, ratio, 1.0).clip(1 / 16, 16) ** 0.25
            learner.exploration.copy_(learner.env.limit_exploration(learner.exploration))
        if periods > 1 and s.max_lag:
            kept = np.fmax.reduce(_diagonal(recent) / _diagonal(a.covariance), axis=1)
            shrink = np.where(kept > 0, np.minimum(s.max_lag * kept, 1), 1.0)
            a.covariance *= shrink[:, None, None]
            a.usual *= shrink
            a.limit *= shrink
        a.quiet_cost[:] = a.usual

    def _refresh(self, periods: float) -> None:
        """`refresh_scales` and `refresh_steps`."""
        learner, a, s = self.learner, self.arrays, self.learner.settings
        (m, n), sigma = a.K.shape[1:], a.exploration[..., None]
        whiten = np.concatenate([a.K / sigma, np.eye(m) / sigma], -1)
        a.S_x[:] = _inverse_moment(a.covariance)
        a.S[:] = whiten.mT @ whiten
        a.S[:, :n, :n] += a.S_x

        values, vectors = np.linalg.eigh(self._curvature())
        floor = learner.CURVATURE_FLOOR * np.abs(values).max(1, keepdims=True)
        vectors *= sigma
        H = (vectors / np.maximum(values, floor)[:, None]) @ vectors.mT
        a.H[:] = np.where(np.isfinite(H), H, 0.0)

        a.beta[:] = learner.critic_step(a.factor)
        a.alpha[:] = (periods >= s.warm_up) * s.actor_ratio * a.beta * a.caution / a.factor
        a.gamma_ratio[:] = 1 / a.factor
        a.length[:] = a.factor * np.maximum(learner.PERIOD / a.beta, learner.SHORTEST_PERIOD)

    def _curvature(self) -> Array:
        n, sigma = self.learner.env.num_states, self.arrays.exploration
        return smat(self.arrays.omega)[:, n:, n:] * sigma[:, None] * sigma[..., None]


def _diagonal(M: Array) -> Array:
    return M.diagonal(axis1=1, axis2=2)


def _inverse_moment(moment: Array) -> Array:
    variances = _diagonal(moment)
    ridge = np.where(variances > 0, 10 * np.finfo(float).eps * variances, 1.0)
    return np.linalg.inv(moment + ridge[..., None] * np.eye(moment.shape[1]))
