import numpy as np
import torch

from tests.helpers import column, plant, random_plant, session
from torchlqr import Plant, learn
from torchlqr.control.oracle import Policy


def test_on_exact_data_the_gradient_is_the_oracles():
    given = random_plant(0)
    known = Plant(given.A, given.B, given.Q, given.R, given.N, K0=0)
    learner = session(known, "deepo").learner
    Phi = random_plant(1).W
    learner.Phi[0], learner.Y[0] = torch.tensor(Phi), torch.tensor(known.AB @ Phi)
    K = 0.5 * known.optimum[0]
    G = learner.gradient(torch.tensor(K)[None])[0].numpy()
    # [I; -K] = Phi V, so the chain rule takes the gradient in V to minus that in K.
    np.testing.assert_allclose(-np.linalg.solve(Phi, G)[3:], Policy(known, K).gradient, atol=1e-9)


def test_it_reaches_the_published_gap_on_the_laplacian():
    """Its authors report about 1e-4 within 200 steps."""
    result = learn(plant("laplacian", Q=1, D0=0.01, K0=0.5), "deepo", 224, num_seeds=10)
    assert np.median(column(result, "cost_gap")) < 3e-4
