from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Lasso

import dhboot as dh
from dhboot.solvers.lasso import batching
from tests.estimators.sparse.data import lasso, standardized, toeplitz

FIXED = dh.Lasso(alpha=0.1, threshold=0.2)
X, Y = toeplitz(70, 16, rho=0.5)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def thresholded(X, y):
    A, b, scales = standardized(X, y)
    beta = lasso(A, b, 0.1)
    noise = np.sqrt(np.sum((b - A @ beta) ** 2) / (len(y) - np.count_nonzero(beta) - 1))
    kept = np.where(np.abs(beta) > 0.2 * noise, beta, 0)
    assert 0 < np.count_nonzero(kept) < np.count_nonzero(beta)
    return A, b - A @ kept, kept, scales


@pytest.mark.parametrize("scheme", ["perturbation", "residual", "pairs"])
def test_a_replicate_is_scikit_learns_fit_of_its_replay(route, scheme):
    weights = np.random.default_rng(0).integers(0, 6, 70)
    estimator = replace(FIXED, standardize=False)
    result = dh.bootstrap(
        estimator, X, Y, scheme=scheme, n_resamples=3, rng=1, sample_weight=weights
    )
    peer = Lasso(0.1, tol=1e-14, max_iter=10**5)
    close(result.estimate, peer.fit(X, Y, weights).coef_)
    close(result.replicates[2], peer.fit(X, *result.replay(2)).coef_)


def test_intervals_are_about_the_thresholded_fit():
    result = dh.bootstrap(FIXED, X, Y, n_resamples=19, rng=1)
    _, _, kept, scales = thresholded(X, Y)
    deviations = result.replicates[:] - kept / scales
    assert result.scheme == "perturbation" and result.tuning == {"alpha": 0.1, "threshold": 0.2}
    low, high = result.confidence_interval(0.9)
    close(low, result.estimate - np.quantile(deviations, 0.95, axis=0))
    close(high, result.estimate - np.quantile(deviations, 0.05, axis=0))
    close(result.confidence_interval(0.95, alternative="greater").low, low)
    close(result.confidence_region(0.95).radius, np.linalg.norm(deviations, axis=1).max())


@pytest.mark.parametrize("law", [None, stats.beta(0.5, 1.5)])
def test_perturbations_follow_their_law(law):
    """A false alarm in 10⁴."""
    result = dh.bootstrap(FIXED, X, Y, scheme=dh.Perturbation(law), n_resamples=30, rng=1)
    errors, law = thresholded(X, Y)[1], law or stats.expon()
    drawn = [(result.replay(b).y - Y) / errors + 2 for b in range(30)]
    assert stats.kstest(np.ravel(drawn) * law.mean(), law.cdf).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:.*far fewer columns")
@pytest.mark.parametrize("shape", [(70, 16), (60, 90)])
def test_pairs_recentres_the_score(route, shape):
    X, y = toeplitz(*shape, rho=0.5)
    estimator = dh.Lasso(alpha=0.3, threshold=0)
    result = dh.bootstrap(estimator, X, y, scheme="pairs", n_resamples=2, rng=1)
    weights = dh.bootstrap(dh.Mean(), y, scheme="pairs", n_resamples=2, rng=1).replay(1).weights
    A, b, scales = standardized(X, y)
    beta, errors = result.replicates[1] * scales, b - A @ (result.estimate * scales)
    own = b - A @ beta
    gradient = A.T @ (weights * (own - np.average(own, weights=weights)) - errors) / len(y)
    assert np.abs(gradient).max() < 0.3 + 1e-10
    close(gradient[beta != 0], 0.3 * np.sign(beta[beta != 0]))


def test_a_pairs_replicate_with_no_minimum_is_counted():
    X, y = toeplitz(30, 60, rho=0)
    wide = pytest.warns(dh.CalibrationWarning, match="has 60 and 30")
    with wide, pytest.warns(dh.DataWarning, match="too few distinct rows"):
        result = dh.bootstrap(dh.Lasso(0.25, 0.25), X, y, scheme="pairs", n_resamples=99, rng=1)
    assert 0 < result.n_failed == np.isnan(result.replicates[:]).all(axis=1).sum()
    with pytest.raises(dh.InputError, match="cannot be replayed"):
        result.replay(0)


def test_a_cluster_shares_one_perturbation():
    result = dh.bootstrap(FIXED, X, Y, groups=np.arange(70) % 35, n_resamples=2, rng=1)
    drawn = (result.replay(1).y - Y) / thresholded(X, Y)[1]
    close(drawn[:35], drawn[35:])


def test_units_change_nothing():
    factors = 10.0 ** np.arange(-8, 8)
    plain, scaled = (
        dh.bootstrap(dh.Lasso(), *data, n_resamples=99, rng=1)
        for data in [(X, Y), (X * factors, 1e6 * Y)]
    )
    close(np.array(scaled.confidence_interval()) * factors / 1e6, plain.confidence_interval())
    close(scaled.pvalues(), plain.pvalues())


def test_a_penalty_that_selects_nothing_is_warned_of():
    with pytest.warns(dh.CalibrationWarning, match="selects nothing"):
        result = dh.bootstrap(dh.Lasso(1e3), X, Y, n_resamples=9, rng=1)
    assert not result.estimate.any() and not result.replicates[:].any()


def test_a_repeated_column_is_named_and_changes_nothing_else(route):
    plain = dh.bootstrap(FIXED, X, Y, n_resamples=9, rng=1)
    with pytest.warns(dh.DataWarning, match="repeat 'x16'"):
        result = dh.bootstrap(FIXED, np.c_[X, 3 - 2 * X[:, 0]], Y, n_resamples=9, rng=1)
    close(result.replicates[:], np.c_[plain.replicates[:], np.zeros(9)])


def test_blocks_targets_and_contrasts(monkeypatch):
    def replicates(targets):
        return dh.bootstrap(FIXED, X, Y, n_resamples=9, rng=1, targets=targets).replicates[:]

    whole = replicates(None)
    close(replicates(X[:2]), whole @ X[:2].T)
    monkeypatch.setattr(batching, "MAX_AT_ONCE", 2)
    close(replicates(None), whole)
    close(replicates([8, 0, 15]), whole[:, [8, 0, 15]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dh.Lasso(threshold=-1), "threshold must be 'auto' or a number of 0 or more"),
        (lambda: dh.Lasso(alpha=np.nan), "alpha must be"),
        (lambda: dh.Perturbation(stats.uniform()), "0.577 times the mean"),
        (lambda: dh.Perturbation(stats.norm(1)), "non-negative"),
        (lambda: dh.bootstrap(dh.Lasso(), X, Y, groups=np.arange(70) % 5), "needs 10 groups"),
        (lambda: dh.bootstrap(FIXED, X, Y, scheme="multiplier"), "'perturbation'"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dh.InputError, match=words):
        call()
