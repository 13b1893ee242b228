import numpy as np
import pytest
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


FORMS = [
    np.ndarray.tolist,
    np.float32,
    lambda x: x.astype(int),
    lambda x: x[::-1].copy()[::-1],
    lambda x: np.broadcast_to(x, x.shape),  # read-only
    lambda x: torch.tensor(x, dtype=torch.float32),
    lambda x: torch.tensor(x, dtype=torch.int64),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", FORMS)
def test_the_modules_take_any_form_of_numbers(form, dtype):
    z, K = np.arange(24.0).reshape(4, 2, 3), np.array([[1.0, -2.0]])
    Omega = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 4]])
    critic = Critic(2, 1, dtype=dtype)
    critic.weight.copy_(critic.svec(form(Omega)))
    values = np.einsum("...i,ij,...j", z, Omega, z)
    np.testing.assert_allclose(critic(form(z[..., :2]), form(z[..., 2:])), values, rtol=1e-5)
    features = svec(z[..., None] * z[..., None, :])
    np.testing.assert_allclose(critic.features(form(z)), features, rtol=1e-5)
    np.testing.assert_allclose(critic.natural_gradient(form(K)), [[4, -7]], rtol=1e-5)
    np.testing.assert_allclose(Actor(form(K)).to(dtype)(form(z[..., :2])), -z[..., :2] @ K.T)


def test_one_action_or_gain_serves_a_whole_batch():
    critic = Critic(2, 1, num_seeds=3)
    critic.weight[:, -1] = torch.tensor([1, 2, 3])  # the weight of u^2
    assert critic(np.ones((5, 1, 2)), 2).tolist() == [[4, 8, 12]] * 5
    assert critic.natural_gradient([[1, 0]])[:, 0, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Critic(2, 1)(torch.ones(3), torch.ones(1)), r"x has shape \(3,\).*\(\.\.\., 2\)"),
        (lambda: Critic(2, 1)([1], [1, 1]), "x has shape"),
        (lambda: Critic(2, 1)([1, 1], []), "u has shape"),
        (lambda: Critic(2, 1)(np.ones((4, 2)), np.ones((5, 1))), "batches do not match"),
        (lambda: Critic(2, 1, 3)(np.ones((4, 2)), [1]), r"x \(4,\), seeds \(3,\)"),
        (lambda: Critic(2, 1).features([1, 2, 3, 4]), "z has shape"),
        (lambda: Critic(2, 1).smat([1] * 7), "omega has shape"),
        (lambda: Critic(2, 1).svec(np.eye(4)), "M has shape"),
        (lambda: Critic(2, 1).natural_gradient([[1], [2]]), "K has shape"),
        (lambda: Critic(0, 1), "num_states must be"),
        (lambda: Critic(2, 1.5), "num_inputs must be"),
        (lambda: Actor([[1, 2]])([1, 2, 3]), "x has shape"),
        (lambda: Actor(np.ones((3, 1, 2)))(np.ones((4, 2))), "batches do not match"),
        (lambda: Actor([[1, 2]])([1j, 0]), "real numbers"),
        (lambda: Actor([[1, 2], [3]]), "rows of one length"),
    ],
)
def test_a_wrong_size_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
