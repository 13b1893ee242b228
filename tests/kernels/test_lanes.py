"""A seed's bits depend neither on its lane, nor on its neighbours, nor on the width."""

import pytest
import torch

from tests.helpers import plant, session
from torchlqr.kernels.lanes import WIDTH


def states(algo, seeds, first=0, threads=1, poison=None):
    run = session(plant(), algo, seed=first, num_seeds=seeds, threads=threads)
    learner = run.learner
    if poison is not None:
        learner.actor.K[poison] = 5.0
    for until in (1, 130, 2000):
        run.advance(until)
    own = learner.v if algo == "double_loop" else learner.critic.weight
    return torch.cat([learner.actor.K.flatten(1), own, run.env.x, run.env.regret[:, None]], 1)


@pytest.mark.parametrize("algo", ["single_timescale", "two_timescale", "double_loop"])
def test_a_seed_gets_the_same_bits_alone_and_in_any_lane(algo):
    seeds = 2 * WIDTH + 1
    together = states(algo, seeds)
    assert torch.equal(states(algo, seeds, threads=2), together)
    assert torch.equal(states(algo, 3, first=WIDTH - 1), together[WIDTH - 1 : WIDTH + 2])
    assert torch.equal(states(algo, 1, first=seeds - 1), together[-1:])
    assert len(together.unique(dim=0)) == seeds


@pytest.mark.parametrize("algo", ["single_timescale", "double_loop"])
def test_a_diverging_seed_leaves_the_other_lanes_alone(algo):
    healthy, poisoned = states(algo, 4), states(algo, 4, poison=1)
    assert not poisoned[1].isfinite().all()
    assert torch.equal(poisoned[[0, 2, 3]], healthy[[0, 2, 3]])
