import numpy as np
import pytest
import scipy.signal
import scipy.stats

from torchlqr.identification.regression import Regression, ages, lagged

random = np.random.default_rng(0)
X = random.standard_normal((60, 4)) * [1, 1e6, 1e-6, 1]
Y = X[:, [0, 3]] + random.standard_normal((60, 2)) @ [[1, 0.8], [0, 0.3]]


def test_a_line_and_its_errors_are_scipys():
    line = scipy.stats.linregress(X[:, 0], Y[:, 0])
    fit = Regression.of(np.column_stack([X[:, 0], np.ones(60)]), Y[:, :1])
    assert fit.coefficients[0] == pytest.approx([line.slope, line.intercept])
    errors = np.sqrt(fit.covariance.item()) * np.linalg.norm(fit.root, axis=1)
    assert errors == pytest.approx([line.stderr, line.intercept_stderr])
    assert fit.leverage(np.array([0.0, 1.0])) * fit.covariance.item() == pytest.approx(
        line.intercept_stderr**2
    )


def test_blocks_weights_forgetting_and_ridge_solve_the_normal_equations():
    weights, penalties = np.linspace(0.5, 2, 60), np.array([3, 0, 1e-5, 1])
    fit = Regression.of(X[:3], Y[:3], weights[:3]).with_rows(X[3:], Y[3:], weights[3:], 0.25)
    squares = weights**2 * np.where(np.arange(60) < 3, 0.25, 1)
    expected = np.linalg.solve(X.T * squares @ X + np.diag(penalties**2), X.T * squares @ Y)
    assert fit.with_ridge(penalties).coefficients == pytest.approx(expected.T, rel=1e-9, abs=0)
    assert fit.rows == pytest.approx(squares.sum())


def test_a_fit_on_some_regressors_is_that_of_their_columns():
    whole, part = Regression.of(X, Y), Regression.of(X[:, [3, 0]], Y)
    assert whole.on([3, 0]).coefficients == pytest.approx(part.coefficients)
    assert whole.on(1).covariance == pytest.approx(Regression.of(X[:, :1], Y).covariance)


def test_a_regressor_that_adds_nothing_takes_nothing_from_the_residuals():
    fit, plain = Regression.of(np.hstack([np.zeros((60, 1)), X]), Y), Regression.of(X, Y)
    assert fit.coefficients[:, 0] == pytest.approx([0, 0])
    assert np.abs(fit.residual_root) == pytest.approx(np.abs(plain.residual_root))


def test_draws_have_the_textbook_covariance():
    fit = Regression.of(X[:, [0, 3]], Y)
    draws = fit.draws(np.random.default_rng(1), 20_000, spread=2).reshape(-1, 4)
    expected = 4 * np.kron(fit.covariance, np.linalg.inv(X[:, [0, 3]].T @ X[:, [0, 3]]))
    assert np.cov(draws.T) == pytest.approx(expected, abs=0.03 * expected.max())


def test_the_criterion_finds_the_order_of_an_autoregression():
    noise = np.random.default_rng(2).standard_normal((2000, 1))
    z = scipy.signal.lfilter([1], [1, -0.5, 0.3, -0.4], noise, axis=0)
    rows = np.flatnonzero(ages(np.arange(2000) == 1000) >= 8)
    assert len(rows) == 2000 - 16
    assert Regression.of(lagged(z, rows, range(1, 9)), z[rows]).best_size(range(1, 10)) == 1 + 3
