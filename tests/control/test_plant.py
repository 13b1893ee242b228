import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch

from torchlqr import Plant, learn, solve
from torchlqr.control import plant as plant_module
from torchlqr.control.random import random_dynamics

A, B = [[1, 2], [0, 1]], [[0], [1]]


@pytest.mark.parametrize(
    "change",
    [
        {"A": np.array(A, np.uint8), "B": np.array(B, np.uint8)},
        {"A": scipy.sparse.csc_array(np.array(A, np.int16))},
        {"A": torch.tensor(A)},
        {"A": np.array(A, complex)},
        {"A": "[1 2; 0 1]", "B": "[0; 1]"},
        {"A": "[1, 2\n 0, 1e0];"},
        {"B": [0, 1]},
        {"B": [[0, 1]]},
        {"Q": 2},
        {"Q": [2, 2]},
        {"Q": [[2], [2]]},
        {"Q": [[2, 1e-12], [0, 2]]},
        {"R": "1e-3", "N": 0},
    ],
)
def test_other_spellings_give_the_same_gain(change):
    expected = control.dlqr(np.array(A, float), B, 2 * np.eye(2), 1e-3)[0]
    found = solve(Plant(**{"A": A, "B": B, "Q": 2 * np.eye(2), "R": 1e-3} | change)).K
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A has shape 2x3, but it must be square"),
        ({"A": [[1, 2], [3]]}, "rows of A differ"),
        ({"A": [[[1.0]]]}, "nested too deeply"),
        ({"A": []}, "with entries"),
        ({"A": [[1, np.nan], [0, 1]]}, "nan in row 1, column 2"),
        ({"A": [[1, None], [0, 1]]}, "empty entry"),
        ({"A": [[1j, 0], [0, 1]]}, "complex"),
        ({"A": "[1+2i 0; 0 1]"}, "complex"),
        ({"A": "eye(2)"}, "not evaluated"),
        ({"A": scipy.sparse.eye_array(10**6)}, "limit of 2000"),
        ({"B": [1, 2, 3]}, "B has shape 1x3"),
        ({"Q": [[1, 1], [0, 1]]}, "symmetric"),
        ({"Q": [1, -1]}, "Q must be positive semidefinite"),
        ({"R": -1}, "R must be positive definite"),
        ({"R": "0,5"}, "one number or two"),
        ({"N": [5, 5]}, "cost can be negative"),
        ({"D0": np.eye(3)}, "D0 has shape 3x3"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"dt": 1e5}, "smaller dt"),
        ({"K0": [0, 0]}, "K0 does not stabilise"),
        ({"K0": [-0.3, -1.3]}, "the sign is u = -Kx"),
        ({"A": [[1.5, 0], [0, 0.5]]}, r"not stabilisable: the mode at 1\.5 "),
        ({"A": [[0.3, 0], [0, -1]], "dt": 0.1}, r"s = 0\.3 .* Is dt=0\.1 right"),
        ({"Q": 0}, "unit circle and costs nothing"),
    ],
)
def test_bad_plants_are_refused_with_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        Plant(**{"A": A, "B": B} | change)


def test_zero_order_hold_matches_scipy():
    continuous = np.array([[0, 1], [-2, -0.3]]), np.array(B, float)
    expected = scipy.signal.cont2discrete((*continuous, np.eye(2), np.zeros((2, 1))), 0.2)
    np.testing.assert_allclose(Plant(*continuous, dt=0.2).AB, np.hstack(expected[:2]))


def test_a_plant_keeps_its_own_read_only_copy():
    mine = np.array(A, float)
    known = Plant(mine, B)
    mine[0, 0] = 9
    assert known.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        known.A[0, 0] = 9


def test_python_control_systems(caplog):
    system = control.ss([[0, 1], [2, 0]], B, np.eye(2), 0)
    sampled = system.sample(0.1)
    expected = control.dlqr(sampled, np.eye(2), 1)[0]
    np.testing.assert_allclose(solve(sampled).K, expected)
    assert "No Q or R was given" in caplog.text
    np.testing.assert_allclose(learn(system, samples=1e5, dt=0.1).K, expected, rtol=0.05)
    with pytest.raises(ValueError, match="continuous"):
        learn(system)
    with pytest.raises(ValueError, match="already discrete"):
        learn(sampled, dt=0.1)
    with pytest.raises(ValueError, match="StateSpace"):
        learn(control.tf(1, [1, 1]))


def test_random_plants_are_seeded_and_have_their_radius():
    first, again, other = (random_dynamics(6, 2, 1.3, seed)["A"] for seed in (0, 0, 1))
    assert np.abs(np.linalg.eigvals(first)).max() == pytest.approx(1.3)
    assert (first == again).all()
    assert (first != other).all()


@pytest.fixture
def every_plant_is_large(monkeypatch):
    monkeypatch.setattr(plant_module, "LARGE", 1)
    monkeypatch.setattr(plant_module, "QUIET_SECONDS", 0)


@pytest.fixture
def no_slow_solver(every_plant_is_large, monkeypatch):
    monkeypatch.setattr(plant_module, "riccati", lambda *_: pytest.fail("This takes minutes."))


@pytest.mark.parametrize("seed", range(4))
def test_a_large_plant_is_solved_in_steps_that_show(no_slow_solver, caplog, seed):
    dynamics = random_dynamics(12, 3, 1.2, seed)
    N = np.random.default_rng(seed).normal(size=(12, 3)) / 10
    expected = control.dlqr(dynamics["A"], dynamics["B"], np.eye(12), np.eye(3), N)[0]
    np.testing.assert_allclose(solve(Plant(**dynamics, N=N, discrete=True)).K, expected, atol=1e-8)
    assert "Solving the Riccati equation: a horizon of 4 steps" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K0": 0}, "K0 does not stabilise"),
        ({"A": [[1.5, 0], [0, 0.5]]}, "not stabilisable"),
        ({"A": [[1.5, 0], [0, 0.5]], "K0": 0}, "not stabilisable"),
        ({"Q": 0}, "costs nothing"),
    ],
)
def test_a_large_plant_is_refused_before_the_slow_solver(no_slow_solver, change, message):
    with pytest.raises(ValueError, match=message):
        Plant(**{"A": A, "B": B} | change)


def test_an_unstable_mode_that_costs_nothing_falls_to_the_slow_solver(every_plant_is_large):
    assert pytest.approx(1.5) == solve(Plant(2, 1, Q=0)).K  # it mirrors the pole to 1/2
