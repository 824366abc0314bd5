"""Several quantiles, their intervals, and the quick ways to their replicates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dhboot as dh
from dhboot.solvers import quantiles

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
LEVELS = [0, 0.3, 0.5, 0.97]


def repeated(X, weights):
    return np.quantile(np.repeat(X, weights.astype(int), axis=0), LEVELS, axis=0).T.ravel()


@pytest.mark.parametrize("digits", [0, 2, 9])
@pytest.mark.parametrize(
    ("scheme", "clusters", "p"),
    [
        ("order-statistic", 0, 1),
        ("double-or-nothing", 0, 2),
        ("double-or-nothing", 5000, 2),
        ("pairs", 5000, 2),
        ("pairs", 7, 1),
    ],
)
def test_replicates_are_numpys_on_the_replayed_rows(scheme, clusters, p, digits, small_tasks):
    rng = np.random.default_rng(digits)
    groups = rng.integers(clusters, size=20_001) if clusters else None
    X = (rng.normal(size=(20_001, p)) + (groups[:, None] % 3 if clusters else 0)).round(digits)
    with small_tasks("1 MiB"):
        result = dh.bootstrap(
            dh.Quantile(LEVELS), X, groups=groups, scheme=scheme, n_resamples=130, rng=1
        )
    assert list(result.names)[:4] == ["x0@0", "x0@0.3", "x0@0.5", "x0@0.97"]
    assert_allclose(result.estimate, repeated(X, np.ones(len(X))), atol=1e-12)
    for b in {0, *result.replicates.argmin(axis=0), *result.replicates.argmax(axis=0)}:
        assert_allclose(result.replicates[b], repeated(X, result.replay(b).weights), atol=1e-12)


def test_drawn_order_statistics_have_the_law_of_efrons(monkeypatch):
    """P(k-th value ≤ x_j) is binomial. Kolmogorov's bound raises a false alarm once in 10⁶."""
    monkeypatch.setattr(quantiles, "REACH", 0.1)
    n, count, x = 201, 20_000, np.random.default_rng(0).permutation(201) + 1.0
    result = dh.bootstrap(
        dh.Quantile([0.5, 0.9]), x, scheme="order-statistic", n_resamples=count, rng=1
    )
    ranks = np.arange(1, n + 1)
    for column, k in zip(result.replicates.T, (101, 181), strict=True):
        found = (column[:, None] <= ranks + 1e-9).mean(axis=0)
        assert abs(found - stats.binom.sf(k - 1, n, ranks / n)).max() < 2.8 / count**0.5
    # Two order statistics correlate by √(q(1 − r)/(r(1 − q))); its error here is 0.006.
    assert np.corrcoef(result.replicates.T)[0, 1] == pytest.approx(1 / 3, abs=0.04)


def test_the_interval_lies_within_the_exact_one_and_tests_as_it_does(tmp_path):
    x = np.random.default_rng(0).lognormal(size=400)
    dh.bootstrap(dh.Quantile(0.9), x, n_resamples=9999, rng=1, out=tmp_path / "out")
    result = dh.open_result(tmp_path / "out")
    for level in 0.8, 0.95, 0.99:
        (low,), (high,) = result.confidence_interval(level)
        exact = stats.quantile_test(x, p=0.9).confidence_interval(level)
        assert exact.low <= low <= x[x > exact.low].min()
        assert x[x < exact.high].max() <= high <= exact.high
        assert_allclose([result.pvalues(low), result.pvalues(high)], 1 - level, atol=2e-3)


def test_an_end_that_the_rows_cannot_bound_is_infinite():
    x = np.random.default_rng(0).lognormal(size=20)
    with pytest.warns(dh.CalibrationWarning, match=r"too few rows to bound 'x0@0.95'.*72 rows"):
        low, high = dh.bootstrap(dh.Quantile([0.5, 0.95]), x, rng=1).confidence_interval()
    assert np.isfinite([*low, high[0]]).all() and high[1] == np.inf


def test_copies_in_a_cluster_count_once():
    x = np.random.default_rng(0).normal(size=3000)
    alone = dh.bootstrap(dh.Quantile(), x, n_resamples=50, rng=1).confidence_interval()
    groups = np.arange(3000).repeat(9)
    copied = dh.bootstrap(dh.Quantile(), x[groups], groups=groups, n_resamples=50, rng=1)
    assert_allclose(copied.confidence_interval(), alone, atol=0.004)


@pytest.mark.parametrize("digits", [0, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_closed_cluster_jackknife_is_brute_force(digits, weighted):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=600).round(digits), np.minimum(rng.integers(30, size=600), 24)
    weights = rng.random(600) if weighted else None
    result = dh.jackknife(dh.Quantile(LEVELS), x, groups=groups, sample_weight=weights)
    for b in range(25):
        w = result.replay(b).weights
        inverted = np.quantile(x[w > 0], LEVELS, weights=w[w > 0], method="inverted_cdf")
        assert_allclose(result.replicates[b], inverted if weighted else repeated(x, w), atol=1e-12)


@pytest.mark.parametrize("q", [[], [0.5, 0.5], [0.5, 2], "0.5", [[0.5]], True])
def test_bad_levels_are_refused(q):
    with pytest.raises(dh.InputError, match="q must be"):
        dh.Quantile(q)
