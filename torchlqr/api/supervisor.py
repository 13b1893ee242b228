"""Stands between a learning method and the machine, which runs under the last accepted gain."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchlqr.api.exploration import Exploration
from torchlqr.api.stepper import Stepper
from torchlqr.checks.evidence import Evidence
from torchlqr.checks.judge import judge
from torchlqr.checks.online.review import Comparison, Review, Sliced, model_of, with_ridge
from torchlqr.checks.online.running_fit import LAGS, RunningFit
from torchlqr.control.controller import Controller
from torchlqr.control.goal import Goal
from torchlqr.identification.weights import fit_weights, terms
from torchlqr.linalg import Array

log = logging.getLogger(__name__)

PERIOD = 250  # samples between reviews, and under K0 alone after a fall-back
SLOWING = 0.05  # times the fit's rows, once that is more: fewer would hardly change the fit
ROWS_PER_REGRESSOR = 5  # before the first review
# The alarm: the cost is above GROWTH times its peak under K0, so the state is twice as large, in
# two samples in a row. One alone may be a glitch.
GROWTH, IN_A_ROW = 4.0, 2
LONGEST_WAIT = 32  # periods. Each fall-back doubles the wait for the next first review


@dataclass
class Standing:
    """The gain in use, and how it came to be. A fall-back starts it afresh."""

    K: Array  # in use
    wait: int  # samples until the next review
    pause: int = 0  # samples for which the machine is left to recover
    peak: float = 0.0  # of the cost under K0
    alarm: float = math.inf  # the cost that raises it
    excesses: int = 0  # samples in a row above that
    accepted_at: int = 0  # 0 while K0 is in use
    reviewed_at: int = 0
    ratios: list[float] = field(default_factory=list)  # of K, or of the gain that was refused
    lags: int = 0  # the earlier samples that help to predict the next state
    K0_holds: bool = True  # if not, there is nothing to fall back to
    setback: str = ""  # why it last went back to K0, until another gain is accepted


class Supervisor:
    """The caller acts with its `policy`, and shows every sample to `watch`."""

    def __init__(self, stepper: Stepper, goal: Goal, history: int, seed: int) -> None:
        self.stepper, self.goal, self.history, self.seed = stepper, goal, history, seed
        self.K0, self.W = stepper.K0, goal.W
        self.n, self.m = len(goal.y_names), len(goal.u_names)
        self.sigma = stepper.handed.sigma  # so that a method knows how much is really explored
        self.fallbacks = 0
        self.priced: list[Array] = []  # samples to fit the weights to, if they were not given
        self._first_controller = Controller.of_gain(self.K0[:, : self.n], goal)
        self._begin()

    def _begin(self, pause: int = 0, setback: str = "") -> None:
        memory = getattr(self.stepper.learner.settings, "memory", None)
        memory = memory if isinstance(memory, int | float) and memory > 1 else math.inf
        self.fit = RunningFit(self.n, self.m, self.history, memory)
        wait = max(PERIOD, ROWS_PER_REGRESSOR * self.fit.regression.k)
        wait *= min(2**self.fallbacks, LONGEST_WAIT)
        self.standing = Standing(self.K0, wait, pause, setback=setback)
        self.exploration = Exploration()
        self._review: Review | None = None
        self._slices: Sliced[Comparison] | None = None
        self._slices_done = 0
        self._size_exploration()

    def policy(self) -> tuple[Array, Array]:
        """K and sigma, in place of the method's own."""
        return self.standing.K, self.sigma

    def watch(self, sample: Array, cost: float, first: bool) -> None:
        """Take in [x; u; x_next; cost], and do at most one slice of work."""
        now = self.standing
        now.excesses = now.excesses + 1 if abs(cost) > now.alarm else 0
        if now.excesses >= IN_A_ROW:
            self._fall_back(cost)
        elif self.stepper.diverged:
            self.sigma[:] = 0.0
        elif now.pause:
            now.pause -= 1
        elif self.fit.add(sample, first):
            self._take_block()
        else:
            self._work()

    def _work(self) -> None:
        now, in_block = self.standing, self.fit.filled - self.fit.lags
        now.wait -= 1
        if in_block == 1:
            self.fit.fold()
        elif in_block == 2:
            self._size_exploration()
        elif self._slices:
            self._continue_review()
        elif now.wait <= 0 or (in_block == 3 and not now.reviewed_at):
            self._begin_review()

    def _fall_back(self, cost: float) -> None:
        """The fit vouched for a gain that failed, so none of it is kept."""
        setback = (
            f"After {self.stepper.learner.samples:,} samples the cost rose to {cost:.3g}, where "
            f"under K0 it had peaked at {self.standing.peak:.3g}. The supervisor went back to K0, "
            "and checks the method's gain anew on fresh samples."
        )
        log.warning(setback)
        self.fallbacks += 1
        self._begin(PERIOD, setback)

    def _take_block(self) -> None:
        now, samples = self.standing, self.fit.screen()
        if not now.accepted_at:
            now.peak = float(np.abs(samples[:, -1]).max(initial=now.peak))
        if self.W is None and self._lacks_costs():
            self.priced.append(samples)

    def _lacks_costs(self) -> bool:
        return sum(map(len, self.priced)) < max(3 * terms(self.n + self.m), PERIOD // 2)

    def _size_exploration(self) -> None:
        now = self.standing
        least, most = self.exploration.bounds(self.fit, self.K0[:, : self.n], self.goal, now.peak)
        if now.lags and not self.history and not now.accepted_at:
            most = least  # the method sees too little, and more exploration would not cure that
        self.stepper.env.max_sigma[:] = most
        self.sigma[:] = np.fmin(np.fmax(self.stepper.policy()[1], least), most)

    def _begin_review(self) -> None:
        now, regression = self.standing, self.fit.regression
        if regression.rows < 1.5 * regression.k or (self.W is None and self._lacks_costs()):
            now.wait = max(now.wait, regression.k)  # about a block
        elif self.W is None:
            samples, self.priced = np.vstack(self.priced), []
            z = samples[:, : self.n + self.m]
            sizes = np.abs(z).max(0)
            self.W = fit_weights(z, samples[:, -1], np.where(sizes > 0, sizes, 1.0))
        else:
            gains = self.K0, now.K, self.stepper.gain()
            limits = self.goal.u_min, self.goal.u_max
            fit = regression.R, regression.rows, self.fit.memory
            self._start(Review(*fit, *gains, self.W, *limits, self.seed, now.wait > 0))

    def _start(self, review: Review) -> None:
        self._review, self._slices, self._slices_done = review, review.compare(), 0

    def _continue_review(self) -> None:
        assert self._slices
        try:
            with np.errstate(all="ignore"):
                next(self._slices)
            self._slices_done += 1
        except StopIteration as done:
            self._review = self._slices = None
            self._conclude(done.value)
        except np.linalg.LinAlgError:  # it must not reach the caller's loop
            self._review = self._slices = None
            self.standing.wait = PERIOD

    def _conclude(self, found: Comparison) -> None:
        now, samples = self.standing, self.stepper.learner.samples
        offered, held = found.proposal_ratios, found.incumbent_ratios
        if not offered:
            self.exploration.limit_early(found.doubling_sigma, self.sigma)
            self._size_exploration()
            return
        if self._passes(offered) and (not held or not self._passes(held) or _wins(offered, held)):
            now.K, now.ratios = found.proposal, offered
            now.accepted_at, now.setback = samples, ""
        elif held and _wins(held, [1.0] * len(held)):
            now.ratios = held
        else:
            if held:
                now.setback = (
                    f"After {samples:,} samples the gain in use cost more than K0 on most "
                    "plausible models, so the supervisor went back to K0."
                )
                log.warning(now.setback)
            now.K, now.ratios, now.accepted_at = self.K0, offered, 0
        now.K0_holds = found.K0_holds
        now.alarm = GROWTH * now.peak if now.accepted_at and now.K0_holds else math.inf
        self.exploration.revise(found.doubling_sigma, self.sigma, now.peak)
        self.fit.noise, now.lags = found.noise, found.lags
        # Most samples stay free of any work, also where a large plant's review has many slices.
        rest = max(PERIOD - self._slices_done, 3 * self._slices_done)
        now.reviewed_at, now.wait = samples, max(rest, int(SLOWING * self.fit.regression.rows))

    def _passes(self, ratios: list[float]) -> bool:
        evidence = Evidence("online", None, cost_ratios=ratios)
        return judge(self._first_controller, self.goal, evidence).level == "trusted"

    def evidence(self) -> Evidence:
        """On the gain in use. It takes milliseconds, so it is made only when the user asks."""
        now, doubts, causes, remarks = self.standing, [], [], []
        if now.accepted_at:
            causes = [f"The method's gain is in use, accepted after {now.accepted_at:,} samples."]
        elif now.reviewed_at:
            refusal = f"The method's gain was refused after {now.reviewed_at:,} samples."
            doubts = ["K0 is in use.", now.setback, refusal]
        else:
            doubts = ["K0 is in use.", now.setback, "No other gain has been checked yet."]
        if self.stepper.diverged:
            remarks.append(f"The method diverged. {self.stepper.learner.divergence_advice}")
        if not now.K0_holds:
            remarks.append(
                "K0 is unstable on every plausible model, so it is no gain to fall back to. "
                "If the state grows under K0, give a gain that holds it, or supervise=False."
            )
        if now.lags and not self.history:
            remarks.append(
                "Earlier samples help to predict the next state, as with delay, sensor noise or "
                f"speeds taken from differences. Give history={LAGS}, so that the controller "
                "can use them."
            )
        model = model_of(with_ridge(self.fit.regression), self.m) if now.reviewed_at else None
        return Evidence(
            "online", model, cost_ratios=now.ratios, doubts=doubts, causes=causes, remarks=remarks
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "standing": dict(vars(self.standing)),
            "exploration": dict(vars(self.exploration)),
            "fit": self.fit.state_dict(),
            "sigma": self.sigma,
            "cap": self.stepper.env.max_sigma,
            "fallbacks": self.fallbacks,
            "W": self.W,
            "priced": self.priced,
            "review": self._review and dict(vars(self._review)),
            "slices": self._slices_done,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A review that was under way is repeated up to the same slice."""
        self.standing = Standing(**state["standing"])
        self.standing.K = self.standing.K.reshape(self.K0.shape)
        self.exploration = Exploration(**state["exploration"])
        self.fit.load_state_dict(state["fit"])
        self.sigma[:] = state["sigma"]
        self.stepper.env.max_sigma[:] = state["cap"]
        self.fallbacks, self.W, self.priced = state["fallbacks"], state["W"], [*state["priced"]]
        if state["review"]:
            self._start(Review(**state["review"]))
            while self._slices and self._slices_done < state["slices"]:
                self._continue_review()


def _wins(ratios: list[float], others: list[float]) -> bool:
    """Whether it is the cheaper one on at least half of the models."""
    return 2 * sum(a <= b for a, b in zip(ratios, others, strict=True)) >= len(ratios)
