"""Every route to a null statistic gives what a plain refit of `replay` gives."""

import numpy as np
import pytest

import dhboot as dh
from dhboot.estimators.permutation import linear
from dhboot.solvers.products import column_products

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
N = 48


def refit(design, y, weights):
    """The last coefficient and its classical t."""
    roots = np.sqrt(weights)
    design, y = design * roots[:, None], y * roots
    beta, squares = np.linalg.lstsq(design, y)[:2]
    variance = squares[0] / (np.count_nonzero(weights) - design.shape[1])
    return beta[-1], beta[-1] / np.sqrt(variance * np.linalg.inv(design.T @ design)[-1, -1])


def problem(p, m):
    rng = np.random.default_rng([p, m])
    Z = rng.normal(size=(N, 2))
    X = rng.normal(size=(N, p)) + Z[:, :1] + 100
    return X, Z, rng.normal(size=(N, m)) + 2 * Z[:, :1] + 0.3 * X[:, :1]


ROWS = {
    "plain": {},
    "weights": {"sample_weight": np.arange(N) % 4},
    "strata": {"strata": np.arange(N) % 3},
    "groups": {"groups": np.arange(N) % 16, "strata": np.arange(N) % 2},
    "flips": {
        "scheme": "sign-flip",
        "groups": np.arange(N) // 3,
        "sample_weight": 1 + np.arange(N),
    },
}


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("p", "m"), [(3, 1), (3, 2), (2, 20), (2100, 2)])
def test_marginal_is_freedman_lane(p, m, rows):
    X, Z, Y = problem(p, m)
    result = dh.permutation_test(dh.Marginal(Z), X, Y, n_resamples=19, rng=1, **ROWS[rows])
    y, weights = result.replay(5)
    for r, j in (0, 0), (m - 1, p - 1):
        design, place = np.column_stack([np.ones(N), Z, X[:, j]]), r * p + j
        observed = result.estimate[place], result.statistic[place]
        assert observed == pytest.approx(refit(design, Y[:, r], weights))
        again = refit(design, y.reshape(N, m)[:, r], weights)[1]
        assert result.replicates[5, place] == pytest.approx(again)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("m", [1, 2, 20])
def test_ols_permutes_the_residuals_of_each_reduced_model(m, rows):
    X, _, Y = problem(3, m)
    result = dh.permutation_test(dh.OLS(), X, Y, n_resamples=19, rng=1, **ROWS[rows])
    (y, weights), full = result.replay(5), np.column_stack([np.ones(N), X])
    assert np.isnan(result.statistic[0]) == (rows != "flips")
    for j in range(rows != "flips", 4):
        design, place = np.roll(full, 3 - j, axis=1), 4 * (m - 1) + j
        observed = result.estimate[place], result.statistic[place]
        assert observed == pytest.approx(refit(design, Y[:, -1], weights))
        assert result.replicates[5, place] == pytest.approx(refit(design, y[:, place], weights)[1])
    if rows == "plain":
        fitted = design[:, :3] @ np.linalg.lstsq(design[:, :3], Y[:, -1])[0]
        assert np.sort(y[:, place] - fitted) == pytest.approx(np.sort(Y[:, -1] - fitted))


@pytest.mark.parametrize("groups", [None, np.arange(N) // 2])
def test_means_flip_whole_units(groups):
    X = problem(3, 1)[0] - 99.9
    result = dh.permutation_test(dh.Mean(), X, groups=groups, n_resamples=19, rng=1)
    totals = (
        (X * result.replay(5).y[:, None]).reshape(N if groups is None else N // 2, -1, 3).sum(1)
    )
    t = totals.mean(axis=0) / totals.std(axis=0, ddof=1) * len(totals) ** 0.5
    assert result.replicates[5] == pytest.approx(t)
    assert result.estimate == pytest.approx(X.mean(axis=0))


def test_correlations_are_tested_by_the_t_of_their_slopes():
    X, _, Y = problem(3, 1)
    own, slopes = (dh.permutation_test(e, X, Y, rng=1) for e in (dh.Correlation(), dh.Marginal()))
    assert own.estimate == pytest.approx(np.corrcoef(X.T, Y.T)[-1, :3])
    assert own.replicates == pytest.approx(slopes.replicates)


def test_single_precision_keeps_the_ties_of_rare_variants(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.asfortranarray(rng.binomial(2, 0.03, (300, 4200)), np.int8)
    X[:, 1], y = 2, 1.0 * (rng.random(300) < 0.1)
    with pytest.warns(dh.DataWarning, match="constant.*x1"):
        double = dh.permutation_test(dh.Marginal(), X, y, n_resamples=199, rng=1)
        monkeypatch.setattr(linear, "MAX_IN_DOUBLE", 0)
        single = dh.permutation_test(dh.Marginal(), X, y, n_resamples=199, rng=1)
    assert np.isnan(single.pvalues()[1])
    for adjust in None, "step-down":
        np.testing.assert_array_equal(single.pvalues(adjust=adjust), double.pvalues(adjust=adjust))


def test_genotypes_with_filled_gaps_multiply_as_any_matrix_does():
    rng = np.random.default_rng(0)
    X = np.asfortranarray(rng.binomial(2, 0.3, (203, 520)), np.float32)
    X[rng.random(X.shape) < 0.01] = 0.6
    many, shifts = rng.normal(size=(203, 101)).astype(np.float32), X[0].astype(float)
    found = column_products(X, shifts, np.ones(203), np.ones((203, 1)), many)
    np.testing.assert_allclose(found.many, (X - shifts).T @ many, atol=1e-4)
    np.testing.assert_allclose(found.squares, ((X - shifts) ** 2).sum(axis=0))
