from dataclasses import replace

import numpy as np
import pytest

from torchlqr import Plant
from torchlqr.checks import optimality
from torchlqr.checks.evidence import Evidence, Measure, Part
from torchlqr.checks.judge import judge
from torchlqr.checks.thresholds import THRESHOLDS
from torchlqr.control.controller import Controller
from torchlqr.control.design import design_for, lqg
from torchlqr.control.goal import Goal
from torchlqr.control.model import Model


def scalar(a=0.0, b=1.0):
    return Model.of_state(np.array([[a]]), np.array([[b]]), np.eye(1))


def goal_of(Q=1.0, track=(), **given):
    given = {"y0": 0, "u0": 0} | given
    return Goal.of(given, ["y"], ["u"], np.diag([Q, 1.0]), track)


def gain(k, goal=None):
    return Controller.of_gain(np.array([[k]]), goal or goal_of())


def with_gap(gap):
    """On y' = u + w the best gain is 0, and a gain k costs (1 + k^2) / (1 - k^2) times as much."""
    return gain(np.sqrt(gap / (2 + gap)))


def level(controller, route="log", model=None, goal=None, **more):
    return judge(controller, goal or goal_of(), Evidence(route, model or scalar(), **more)).level


@pytest.mark.parametrize("plant", [None, Plant(0, 1, discrete=True)])
def test_a_known_plant_allows_a_gap_of_one_percent(plant):
    assert level(with_gap(0.009), "known", plant=plant) == "trusted"
    assert level(with_gap(0.011), "known", plant=plant) == "doubtful"
    assert level(gain(1.01), "known", plant=plant) == "rejected"


def test_a_log_allows_a_larger_gap_and_less_with_a_fault():
    levels = [level(with_gap(gap)) for gap in (0.24, 0.26, 1.9, 2.1)]
    assert levels == ["trusted", "doubtful", "doubtful", "rejected"]
    levels = [level(with_gap(gap), causes=["It saturates."]) for gap in (0.07, 0.09)]
    assert levels == ["trusted", "doubtful"]


def test_the_gap_counts_and_is_quoted_only_where_the_optimum_was_asked_for():
    for goal in goal_of(max_sensitivity=2), replace(goal_of(), W=None):
        verdict = judge(with_gap(0.3), goal, Evidence("log", scalar()))
        assert verdict.level == "trusted"
        assert "cost" not in str(verdict)


@pytest.mark.parametrize("goal", [goal_of(), goal_of(max_sensitivity=1.6)], ids=["cost", "peak"])
def test_the_plausible_models_count(goal):
    def on(*gains):
        others = [scalar(b=b) for b in gains] + [scalar()] * (10 - len(gains))
        return level(gain(0.2), goal=goal, plausible=others)

    assert on(1.2, 0.8) == "trusted"
    assert on(4) == "trusted"  # a tail of the draw
    assert on(4, 4) == "doubtful"  # the pole is at -0.8: the peak is 5, and the gap 190%
    assert on(6) == "doubtful"
    assert on(6, 6, 6, 6, 6) == "rejected"


@pytest.mark.parametrize("goal", [goal_of(), goal_of(max_sensitivity=1.6)], ids=["cost", "peak"])
@pytest.mark.parametrize("is_whole", [False, True])
def test_an_independent_model_counts_unless_chance_gives_as_much(goal, is_whole):
    def on(b, by_chance):
        part = Part(scalar(b=b), "of a part", lambda: [scalar(b=by_chance)], is_whole)
        return level(gain(0.2), goal=goal, parts=[part])

    assert on(1.2, by_chance=1.1) == "trusted"
    assert on(3.8, by_chance=1.05) == "doubtful"
    assert on(3.8, by_chance=3.7) == "trusted"
    assert on(6, by_chance=6) == "trusted"


@pytest.mark.parametrize("route", ["known", "log", "simulator"])
def test_an_observer_with_a_peak_above_three_is_doubtful(route):
    """The loop of y' = ay + u has its peak at z = -1, where it is (1 + a) / (1 + a - k)."""
    for a, expected in (1.8, "trusted"), (3.0, "doubtful"):
        c = lqg(scalar(a), goal_of())
        verdict = judge(c, goal_of(), Evidence(route, scalar(a)))
        assert verdict.margins["sensitivity"] == pytest.approx((1 + a) / (1 + a - c.D.item()))
        assert verdict.level == expected
    assert "plant.max_sensitivity" in verdict.reasons[0]
    assert level(gain(c.D.item()), route, scalar(3.0)) == "trusted"  # the LQR gain itself


def test_a_bound_that_is_asked_about_must_be_met():
    goal = goal_of(max_sensitivity=1.5)
    assert level(gain(0.5), goal=goal) == "trusted"  # the peak is 2
    assert level(gain(0.5), goal=goal, bound_is_binding=True) == "doubtful"
    assert level(gain(0.3), goal=goal, bound_is_binding=True) == "trusted"


def test_a_tracking_controller_is_not_called_nearly_optimal():
    goal = goal_of(track=[0])
    verdict = judge(design_for(scalar(0.9), goal).controller, goal, Evidence("log", scalar(0.9)))
    assert verdict.level == "trusted"
    assert "optim" not in str(verdict)


def test_what_could_not_be_computed_counts_against_the_controller(monkeypatch):
    for name in THRESHOLDS:
        assert level(gain(0), measures=[Measure(name, np.nan, "Unknown.")]) != "trusted"
    assert level(gain(np.nan)) == "rejected"
    assert judge(gain(0), goal_of(), Evidence("log", None)).level == "rejected"
    monkeypatch.setattr(optimality, "lqg", lambda *_: None)
    verdict = judge(gain(0), goal_of(), Evidence("log", scalar()))
    assert verdict.level == "doubtful"
    assert "Riccati" in verdict.reasons[0]


def test_without_a_weight_on_the_state_it_is_best_to_do_nothing():
    goal = goal_of(Q=0.0)
    assert level(gain(0), model=scalar(0.5), goal=goal) == "trusted"
    assert level(gain(0.1), model=scalar(0.5), goal=goal) != "trusted"


def test_diagnoses_come_first_and_remarks_last():
    said = {"causes": ["cause"], "suspects": ["suspect"], "remarks": ["remark"], "success": "well"}

    def verdict(**more):
        return judge(gain(0), goal_of(), Evidence("simulator", None, **said, **more)).record()

    assert verdict() == {"level": "trusted", "reasons": ["cause", "well", "remark"]}
    assert verdict(doubts=["doubt"])["level"] == "doubtful"
    measures = [Measure("saturation", 0.3, "slight"), Measure("falls", 1, "grave")]
    assert verdict(doubts=["doubt"], measures=measures) == {
        "level": "rejected",
        "reasons": ["doubt", "cause", "suspect", "grave", "slight", "remark"],
    }


def test_online_a_candidate_must_win_on_nineteen_models_of_twenty():
    assert level(gain(0), "online", cost_ratios=[0.5] * 19 + [np.inf]) == "trusted"
    assert level(gain(0), "online", cost_ratios=[0.5] * 18 + [1.0, np.nan]) == "doubtful"
