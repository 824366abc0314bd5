"""What is made of the clusters' sums agrees with plain refits, however the data are cut up."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dhboot as dh

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")


def clustered(n=3000, p=2, count=1200):
    """Clusters of a few scattered rows, and one with a tenth of them. They are numbered in turn."""
    rng = np.random.default_rng(0)
    g = np.where(rng.random(n) < 0.1, 7, rng.integers(count, size=n))
    g[:count] = np.arange(count)
    X = rng.normal(size=(n, p)) + rng.normal(size=(count, p))[g]
    return X, X[:, 0] + rng.normal(size=n) + rng.normal(size=count)[g], g, rng.random(n) + 0.5


def least_squares(X, y, w):
    D = np.c_[np.ones(len(X)), X]
    bread = np.linalg.inv(D.T * w @ D)
    beta = bread @ (D.T @ (w * y))
    return beta, (D * (y - D @ beta)[:, None]) @ bread


@pytest.fixture(params=["one task", "many tasks"])
def tasks(request, small_tasks):
    with small_tasks("128 KiB") if request.param == "many tasks" else nullcontext():
        yield


@pytest.mark.usefixtures("tasks")
@pytest.mark.parametrize(("scheme", "p"), [("pairs", 2), ("wild", 2), ("pairs", 15), ("wild", 15)])
def test_replicates_and_their_errors_are_refits(scheme, p):
    X, y, g, w = clustered(p=p)
    options = {"scheme": scheme, "studentize": True, "n_resamples": 3, "targets": [0, 1], "rng": 1}
    result = dh.bootstrap(dh.OLS(), X, y, groups=g, sample_weight=w, **options)
    response, weights = result.replay(2)
    beta, influence = least_squares(X, response, weights)
    sums = np.array([np.bincount(g, v * np.sqrt(w * weights)) for v in influence.T[:2]])
    factor = 1200 / 1199 * 2999 / (2999 - p)
    assert_allclose(result.replicates[2], beta[:2], rtol=1e-9)
    errors = result._distribution.source.replicates.errors
    assert_allclose(errors[2], np.sqrt(factor * (sums**2).sum(axis=1)), rtol=1e-9)


REFITS = {
    dh.OLS(): lambda X, y, w: least_squares(X, y, w)[0],
    dh.Mean(): lambda X, y, w: np.average(X, axis=0, weights=w),
    dh.Variance(0): lambda X, y, w: np.diag(np.cov(X.T, aweights=w, ddof=0)),
}


@pytest.mark.usefixtures("tasks")
@pytest.mark.parametrize("estimator", REFITS, ids=repr)
def test_the_jackknife_leaves_out_each_cluster(estimator):
    X, y, g, w = clustered()
    given = y if estimator.uses_response else None
    result = dh.jackknife(estimator, X, given, groups=g, sample_weight=w)
    refits = np.array([REFITS[estimator](X, y, w * (g != c)) for c in range(1200)])
    assert_allclose(result.replicates, refits, rtol=1e-9)
    assert_allclose(result.covariance(), 1199 * np.cov(refits.T, ddof=0), rtol=1e-6)


def test_what_one_cluster_determines_is_lost_with_it():
    X, y, g, _ = clustered(300, count=30)
    with pytest.warns(dh.DataWarning, match="2 of 30 replicates lost every row"):
        result = dh.jackknife(dh.OLS(), np.c_[X, g == 7, g == 3], y, groups=g)
    kept = g != 7
    assert np.argwhere(np.isnan(result.replicates)).tolist() == [[3, 4], [7, 3]]
    refit = least_squares(np.c_[X, g == 3][kept], y[kept], np.ones(kept.sum()))[0]
    assert_allclose(result.replicates[7, [0, 1, 2, 4]], refit, rtol=1e-8)


@pytest.mark.usefixtures("tasks")
@pytest.mark.parametrize("by_cluster", [False, True])
def test_bca_over_many_strata(by_cluster):
    X, _, g, _ = clustered()
    x, units = np.exp(X[:, 0]), g if by_cluster else np.arange(len(g))
    strata, options = units % 100, {"groups": g if by_cluster else None, "n_resamples": 99}
    result = dh.bootstrap(dh.Mean(), x, strata=strata, rng=1, **options)
    assert_allclose(result.replicates[5], np.average(x, weights=result.replay(5).weights))
    left_out = (x.sum() - np.bincount(units, x)) / (len(x) - np.bincount(units))
    u = (left_out.reshape(-1, 100).mean(axis=0) - left_out.reshape(-1, 100)).ravel()
    u *= 1 - 100 / len(u)
    a, draws = (u**3).sum() / 6 / (u**2).sum() ** 1.5, np.asarray(result.replicates)[:, 0]
    z0 = stats.norm.ppf((draws < result.estimate).mean())
    z = z0 + stats.norm.ppf([0.1, 0.9])
    ends = np.quantile(draws, stats.norm.cdf(z0 + z / (1 - a * z)))
    assert_allclose(np.ravel(result.confidence_interval(0.8, method="bca")), ends)
