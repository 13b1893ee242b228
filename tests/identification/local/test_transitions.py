import numpy as np
import pytest

from torchlqr.identification.local.transitions import Transitions, joined, time_limit


def episode(first, last, steps, terminated=True):
    y, age = np.linspace([first], [last], steps + 1), np.arange(steps)
    return Transitions(y[:-1], 0 * y[1:], y[1:], 0.0 * age, age, terminated & (age == steps - 1))


@pytest.mark.parametrize(
    ("episodes", "limit"),
    [
        ([(1, 0.1, 30), (1, 0.1, 30)], 30),
        ([(1, 0.1, 30), (1, 2, 30), (1, 3, 12)], 30),
        ([(1, 0.1, 30), (1, 0.5, 12, False)], None),  # it has happened once
        ([(1, 0.1, 30), (1, 0.1, 30), (1, 0.1, 31, False)], None),  # one got past it
        ([(1, 0.1, 30), (1, 0.1, 30), (1, 0.1, 30, False)], None),
        ([(1, 2, 30), (1, 2, 30)], None),  # the same fall from a fixed start
        ([(-3, 1, 30), (-3, 1, 30)], None),  # through the goal, into a bound on one side
        ([(1, 0.9, 1), (2, 1.9, 1)], None),  # they start out of bounds
    ],
)
def test_a_time_limit_is_told_from_falls(episodes, limit):
    assert time_limit(joined(episode(*each) for each in episodes)) == limit
