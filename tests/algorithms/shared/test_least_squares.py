import numpy as np
import pytest
import torch

from tests.helpers import random_plant, session
from torchlqr.algorithms.shared.least_squares import Dynamics, LeastSquares
from torchlqr.linalg import lyapunov


def test_rows_give_numpys_solution_however_they_are_cut_into_blocks():
    rows = torch.tensor(np.random.default_rng(0).normal(size=(1, 60, 6)))
    fit = LeastSquares(rows, 5, 2)
    for block in rows.tensor_split([1, 3, 9, 10, 40, 57], 1):
        fit.add(block[..., :4], block[..., 4:])
    regressors = np.hstack([rows[0, :, :4], np.ones((60, 1))])
    np.testing.assert_allclose(fit.solve()[0][0].T, np.linalg.lstsq(regressors, rows[0, :, 4:])[0])
    np.testing.assert_allclose(fit.scales()[0], np.sqrt((regressors**2).mean(0)))


@pytest.mark.usefixtures("general_build")
def test_the_cost_variance_of_a_fit_is_the_spread_of_its_cost_over_seeds():
    known = random_plant(1)
    learner = session(known, "certainty_equivalence", num_seeds=300).learner
    K = learner.actor.K + torch.tensor(known.optimum[0])
    z, _, x_next, _ = learner.collect(K, 1.0, 1000)
    dynamics = Dynamics(z, 3, 2)
    dynamics.add(z, x_next)
    A, B, _ = dynamics.model()
    M = np.vstack([np.eye(3), -known.optimum[0]])
    costs = (lyapunov((A - B @ K).numpy().mT, M.T @ known.W @ M) * known.D0).sum((1, 2))
    variance = dynamics.cost_variance(K, torch.tensor(known.W)).mean()
    assert variance == pytest.approx(costs.var() / costs.mean() ** 2, rel=0.25)
