import numpy as np
import pytest
from sklearn.linear_model import Lasso

from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import measure
from dhboot.design.standardized import FOLDS, StandardizedDesign, folds_of
from dhboot.solvers.lasso import solver, tuning, working_sets
from dhboot.solvers.lasso.problems import OBSERVED, Columns, Problems
from tests.estimators.sparse.data import lasso, passes, standardized, toeplitz


@pytest.fixture(params=["one Gram matrix", "working sets", "streamed"])
def design_of(request, monkeypatch):
    if request.param == "working sets":
        monkeypatch.setattr(solver, "MAX_SHARED_COLUMNS", 0)

    def make(X, y, intercept=True, standardize=True, **options):
        data = passes(X, y, X.size * 12 if request.param == "streamed" else 2**28, **options)
        return StandardizedDesign(data, measure(data, intercept, standardize))

    return make


def solve(design, problems, alphas):
    alphas = np.tile(alphas, (len(problems), 1))
    solution = solver.Solver(design, problems).solve(alphas, SparseRows.zeros(len(problems)))
    return solution.coefficients.dense(np.arange(design.scaling.intercept)), solution


@pytest.mark.parametrize("shape", [(40, 150), (300, 60), (2500, 5)])
def test_a_path_from_nothing_to_near_interpolation_is_the_homotopys(design_of, shape):
    X, y = toeplitz(*shape)
    alphas = [10, 0.5, 0.05, 1e-3, 1e-5]
    found, solution = solve(design_of(X, y), OBSERVED, alphas)
    A, b, _ = standardized(X, y)
    np.testing.assert_allclose(found, [lasso(A, b, alpha) for alpha in alphas], atol=1e-8)
    assert not found[0].any()
    assert np.count_nonzero(found[-1]) == min(shape[0] - 1, shape[1])
    assert not solution.short.any()


@pytest.mark.parametrize("intercept", [True, False])
def test_weights_and_raw_columns_mean_what_they_do_in_scikit_learn(design_of, intercept):
    X, y = toeplitz(50, 80, rho=0.5)
    weights = np.random.default_rng(1).integers(0, 4, 50) * 7.0
    design = design_of(X, y, intercept, standardize=False, sample_weight=weights)
    peer = Lasso(0.3, fit_intercept=intercept, tol=1e-14, max_iter=10**5).fit(X, y, weights)
    found = solve(design, OBSERVED, [0.3])[0][0] * design.scaling.factors
    np.testing.assert_allclose(found, peer.coef_, atol=1e-9)


def test_each_column_is_fitted_by_the_others(design_of):
    X, y = toeplitz(30, 90)
    members, A = np.array([89, 0, 41]), standardized(X, y)[0]
    found, _ = solve(design_of(X, y), Problems(Columns(), members), [0.03])
    for j, row in zip(members, found, strict=True):
        expected = np.insert(lasso(np.delete(A, j, axis=1), A[:, j], 0.03), j, 0)
        np.testing.assert_allclose(row, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_degenerate_designs_meet_the_optimality_conditions(design_of, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 2, (16, 40)).astype(float)
    near = X[:, :10] + 10.0 ** -rng.integers(4, 12) * rng.normal(size=(16, 10))
    X = np.hstack([X, X[:, :20], 1 - X, X[:, :10] + X[:, 10:20], near])
    y = X[:, :3].sum(axis=1) + seed % 2 * rng.normal(size=16)
    A, b, _ = standardized(X, y)
    alphas = [0.3, 1e-2, 1e-4]
    found, solution = solve(design_of(X, y), OBSERVED, alphas)
    assert not solution.short.any()
    for alpha, beta in zip(alphas, found, strict=True):
        gradient = A.T @ (b - A @ beta) / 16
        assert np.abs(gradient).max() <= alpha + 1e-10
        np.testing.assert_allclose(
            gradient[beta != 0], alpha * np.sign(beta[beta != 0]), atol=1e-10
        )


@pytest.mark.parametrize("shape", [(45, 100), (200, 12)])
def test_cross_validation_is_ten_refits(design_of, shape):
    X, y = toeplitz(*shape)
    curves = tuning.separate_curves(design_of(X, y), OBSERVED)
    A, b, _ = standardized(X, y)
    folds, on_path = folds_of(np.arange(len(y))), np.flatnonzero(np.isfinite(curves.errors[0]))
    sizes = np.bincount(folds)
    assert len(sizes) == FOLDS and np.ptp(sizes) <= 1
    for place in on_path[::7]:
        errors = []
        for out in np.arange(FOLDS)[:, None] == folds:
            centre, mean = A[~out].mean(axis=0), b[~out].mean()
            beta = lasso(A[~out] - centre, b[~out] - mean, curves.alphas[0, place])
            errors.append(np.mean((b[out] - mean - (A[out] - centre) @ beta) ** 2))
        error = np.average(errors, weights=sizes)
        deviation = np.sqrt(np.average((errors - error) ** 2, weights=sizes) / (FOLDS - 1))
        found = curves.errors[0, place], curves.standard_errors[0, place]
        np.testing.assert_allclose(found, (error, deviation), rtol=1e-7)
    assert curves.alphas[0, on_path[-1]] < curves.least() < curves.within_one_standard_error()


def test_the_two_rules_on_four_numbers():
    alphas, errors = np.array([[8.0, 4, 2, 1]]), np.array([[3.0, 2.4, 2, 2.1]])
    curves = tuning.Curves(alphas, errors, np.array([[9, 0, 0.5, 0]]), np.zeros(1, bool))
    assert (curves.least(), curves.within_one_standard_error()) == (2, 4)


def test_a_solver_that_is_cut_short_says_so(design_of, monkeypatch):
    monkeypatch.setattr(working_sets, "STEPS_PER_COLUMN", 0.1)
    monkeypatch.setattr(working_sets, "MAX_ROUNDS", 2)
    assert solve(design_of(*toeplitz(40, 150)), OBSERVED, [0.01])[1].short.all()
