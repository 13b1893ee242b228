import numpy as np
import torch

from torchlqr import Actor, Critic
from torchlqr.linalg import svec


def test_actor_acts_with_minus_k_x_for_one_gain_or_one_for_each_seed():
    assert Actor([[1, 2], [3, 4]])([1.0, -1.0]).tolist() == [1.0, 1.0]
    batched = Actor(np.array([[[1.0, 2.0]], [[3.0, 4.0]]]))
    assert isinstance(batched.K, torch.nn.Parameter)
    assert batched(torch.eye(2)).tolist() == [[-1.0], [-4.0]]


def test_critic_is_the_quadratic_form_of_its_matrix():
    generator = np.random.default_rng(0)
    Omega, z, K = generator.normal(size=(5, 5)), generator.normal(size=(7, 5)), np.ones((2, 3))
    Omega += Omega.T
    critic = Critic(3, 2)
    critic.weight.copy_(torch.tensor(svec(Omega)))
    values = critic(torch.tensor(z[:, :3]), torch.tensor(z[:, 3:]))
    np.testing.assert_allclose(values, np.einsum("ti,ij,tj->t", z, Omega, z))
    E = critic.natural_gradient(torch.tensor(K))
    np.testing.assert_allclose(E, Omega[3:, 3:] @ K - Omega[3:, :3])
