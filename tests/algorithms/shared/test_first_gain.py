import numpy as np
import pytest

from tests.helpers import PLANTS, column, plant, session
from torchlqr import Plant, learn
from torchlqr.control.oracle import Policy


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.usefixtures("general_build")
def test_the_first_gain_stabilises_and_is_zero_only_for_a_clearly_stable_plant(name):
    known = plant(name, K0=None)
    run = session(known, "certainty_equivalence", num_seeds=10)
    run.advance(run.offset)
    assert (Policy(known, run.K0).spectral_radius < 1).all()
    assert run.K0.any() == (np.abs(np.linalg.eigvals(known.A)).max() > 0.99)


@pytest.mark.usefixtures("general_build")
def test_the_first_gain_stabilises_a_quickly_sampled_plant():
    A = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 22, 0]]
    known = Plant(A, [0, 1, 0, 2], dt=0.005)
    run = session(known, "preconditioned", num_seeds=10)
    run.advance(run.offset)
    assert (Policy(known, run.K0).spectral_radius < 1).all()


@pytest.mark.parametrize("sampler", ["stationary", "trajectory"])
def test_the_search_counts_in_the_budget_and_engines_agree(sampler):
    fused, plain = (
        learn(plant("ex1", K0=None), "single_timescale", 2000, sampler=sampler, engine=engine)
        for engine in ("fused", "torch")
    )
    assert (fused.summary["first_gain_samples"], column(fused, "samples")) == (200, 2000)
    np.testing.assert_allclose(fused.K, plain.K, atol=1e-9)


def test_a_budget_too_small_for_the_search_is_refused():
    with pytest.raises(ValueError, match="Without K0"):
        learn(plant(K0=None), samples=100)
