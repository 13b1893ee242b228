import numpy as np
import pytest
import scipy.linalg
import torch

from torchlqr.linalg import lyapunov, skron, smat, svec


def symmetric(generator, size):
    M = generator.normal(size=(size, size))
    return M + M.T


@pytest.mark.parametrize("size", [1, 2, 5])
def test_svec_keeps_inner_products_and_smat_inverts_it(size):
    generator = np.random.default_rng(size)
    M, N = symmetric(generator, size), symmetric(generator, size)
    assert svec(M) @ svec(N) == pytest.approx(np.trace(M @ N))
    np.testing.assert_allclose(smat(svec(M)), M)


def test_symmetric_kronecker_product_acts_as_defined():
    generator = np.random.default_rng(0)
    M, N, X = *generator.normal(size=(2, 4, 4)), symmetric(generator, 4)
    np.testing.assert_allclose(skron(M, N) @ svec(X), svec(M @ X @ N.T + N @ X @ M.T) / 2)


@pytest.mark.parametrize("radius", [0.0, 0.5, 0.99, 0.99999])
def test_lyapunov_matches_scipy_for_arrays_and_tensors(radius):
    F = np.random.default_rng(1).normal(size=(4, 4))
    F *= radius / np.abs(np.linalg.eigvals(F)).max()
    expected = scipy.linalg.solve_discrete_lyapunov(F, np.eye(4))
    np.testing.assert_allclose(lyapunov(F, np.eye(4)), expected, rtol=1e-7, atol=1e-12)
    blind = lyapunov(torch.tensor(F), torch.eye(4).double(), stop_early=False)
    np.testing.assert_allclose(blind, expected, rtol=1e-7, atol=1e-12)


def test_an_unstable_matrix_gives_nan_and_leaves_its_neighbours_alone():
    F = np.array([0.5, 1.0, 1.5, 0.999])[:, None, None] * np.eye(2)
    X = lyapunov(F, np.eye(2))
    assert np.isnan(X[1:3]).all()
    assert (X[0] == lyapunov(F[0], np.eye(2))).all()
