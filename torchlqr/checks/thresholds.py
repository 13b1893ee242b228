"""The one table of thresholds: how far each measure may go before the verdict drops."""

from math import inf
from typing import NamedTuple

from torchlqr.checks.verdict import Level


class Threshold(NamedTuple):
    """A measure above `doubtful` makes the verdict doubtful, and one above `rejected` rejects."""

    doubtful: float
    rejected: float = inf

    def level(self, value: float) -> Level:
        """NaN, which could not be computed, counts as just too large."""
        if value <= self.doubtful:
            return "trusted"
        return "rejected" if value > self.rejected or self.rejected == self.doubtful else "doubtful"


DOUBTS, REJECTS = Threshold(0), Threshold(0, 0)  # for counts, of which one is too many

# An independent model counts against the controller only if it takes away this many times as much
# of the margin, or of the performance, as the worst of the models that chance would have given.
# Their scatter has a long tail: at 1.5, the autoregression doubted one good log under a PI in 15.
BEYOND_CHANCE = 2.5

THRESHOLDS = {
    # ---- Stability and margins ----
    # Whether the loop is unstable on the best model.
    "unstable": REJECTS,
    # The share of the plausible models on which it is. Those lie at the edge of what a log allows,
    # so a few are a doubt and no proof.
    "unstable_share": Threshold(0, 0.25),
    # The sensitivity peak of a controller with an observer. At 3, a gain 1.5 times too large or 19
    # degrees of lag can make the loop unstable. A plain LQR gain has its margins by construction.
    "peak": Threshold(3.0),
    # The peak over a bound that `check` was given. A new fit moves a peak by some percent.
    "missed_bound": Threshold(1.1),
    # Where the peak is bounded: its growth from the bound to the second worst plausible model.
    # The usual bound of 1.6 may so reach 2.2, a little beyond the 2 of practice.
    "peak_growth": Threshold(1.375),
    # The same on the model of a part of a log, which has a third of the rows and more scatter.
    "part_peak_growth": Threshold(1.875),
    # ---- Limits ----
    # Inputs that cannot reach the value that holds the operating point.
    "u0_beyond_limits": REJECTS,
    # Runs under the model's noise, or episodes on a simulator, that grow without bound.
    "runaways": REJECTS,
    # Ordinary steps after which the limited loop does not settle. Smaller steps may still do.
    "limit_cycles": DOUBTS,
    # The share of the steps that an input spends at a limit. At a quarter, it passes on only
    # three quarters of the gain, and the linear margins no longer describe the loop.
    "saturation": Threshold(0.25),
    # ---- The cost over the optimal one, less 1. It counts where the optimum was asked for ----
    # A known plant's gap is exact, and more samples close it.
    "known_gap": Threshold(0.01),
    # A simulator's comes from a local fit, which is itself uncertain by some percent.
    "learning_gap": Threshold(0.1),
    # A log's comes from a long autoregression, whose own optimum also exploits the fit's errors.
    "log_gap": Threshold(0.25, 2.0),
    # With a fault of the drive or a hidden state, that model understates the true gap.
    "faulty_log_gap": Threshold(0.08, 2.0),
    # On the second worst plausible model, which adds its own error to the fit's.
    "plausible_gap": Threshold(0.5),
    # On the model of a part of the log, where it is beyond chance. It is under `log_gap`, as the
    # other rows still pull that model towards the fit.
    "part_gap": Threshold(0.2),
    # ---- A log ----
    # An input without a test signal. The inverse of the feedback fits as well as the plant.
    "pure_feedback": REJECTS,
    # The error on the last third of a model that has not seen it, over that of one that has.
    # At 2, what is new in that third is well above the noise: three times its variance.
    "held_out": Threshold(2.0),
    # A tracking loop's sensitivity at one radian in the log's length. Near 1, it has yet to act.
    "slower_than_log": Threshold(0.9),
    # How far the given operating point lies from an equilibrium, in the log's deviations.
    "off_equilibrium": Threshold(0.5),
    # ---- A simulator ----
    # Episodes that terminated.
    "falls": REJECTS,
    # The error late in the episodes, over what the noise and the starts explain.
    "late_error": Threshold(1.0),
    # The same over half the starts' distance: the controller has not even brought the plant nearer.
    "lost": Threshold(1.0, 1.0),
    # The best plain gain's gap on a fit with earlier samples, from the starts and without noise.
    "hidden_state_gap": Threshold(0.1, 1.0),
    # The cost that a given u0 adds by not holding the goal. As uncertain as `learning_gap`.
    "u0_gap": Threshold(0.1),
    "too_few_samples": DOUBTS,
    "unreachable_entries": DOUBTS,
    # ---- Online ----
    # The share of the plausible models on which a candidate is unstable, or no cheaper than the
    # incumbent. The models are drawn at twice the fit's error, which takes the place of a bound on
    # the peak. Limits act on the machine itself, where the supervisor watches them.
    "not_better_share": Threshold(0.05),
}
