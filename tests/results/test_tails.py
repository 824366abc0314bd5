"""P-values below 1/(B + 1), and the threshold."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import dhboot as dh
from dhboot.results import tails


@pytest.fixture(scope="module")
def genes():
    rng = np.random.default_rng(0)
    y = np.repeat([0.0, 1.0], 40)
    return rng.normal(size=(80, 2100)) + 1.6 * y[:, None] * (np.arange(2100) < 30), y


@pytest.fixture(scope="module")
def scan(genes):
    return dh.bootstrap(dh.Marginal(), *genes, n_resamples=499, rng=1)


@pytest.mark.parametrize(("adjust", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_a_wide_bootstrap_finds_what_fit_finds(genes, scan, adjust, theirs):
    found = scan.pvalues(adjust=adjust)
    assert np.allclose(found, multipletests(scan.pvalues(tail=True), method=theirs)[1], atol=0)
    by_fit = dh.fit(dh.Marginal(), *genes).pvalues(adjust=adjust)
    assert (by_fit <= 0.005).sum() >= 25 and (found[by_fit <= 0.005] <= 0.05).all()
    table = scan.summary(adjust=adjust)
    assert (table["pvalue"] <= table["pvalue_adjusted"]).all()
    with pytest.warns(dh.CalibrationWarning, match="no p-value below 0.002"):
        assert (scan.pvalues(adjust="holm", tail=False) == 1).all()


def test_the_tail_of_a_t_test_is_the_t_law(genes, scan):
    X, y = genes
    pooled = stats.ttest_ind(X[y == 1], X[y == 0]).pvalue  # its error floors the signals' HC2
    plain, tail = scan.pvalues(), scan.pvalues(tail=True)
    assert np.allclose(tail[:30], pooled[:30], atol=0) and (plain[:30] == 0.002).all()
    assert np.array_equal(tail[plain > 0.021], plain[plain > 0.021])
    above = scan.pvalues(tail=True, alternative="greater")
    assert np.allclose(above[:30], pooled[:30] / 2, atol=0)


def test_familywise_tails_keep_the_order_of_the_statistics(scan):
    own, joint = scan.pvalues(tail=True)[:30], scan.pvalues(adjust="step-down", tail=True)[:30]
    assert (joint >= own).all() and 0 < joint.min() < 1e-4
    low = joint < 0.002
    assert np.array_equal(np.argsort(joint[low]), np.argsort(own[low]))


def test_a_law_that_the_maxima_belie_is_not_followed():
    law, counts = np.array([1e-9, 1e-7, 1e-6]), np.array([0.0, 1, 2])
    assert tails.held_to_maxima(law, counts, 1999, 1000) is law
    raised = tails.held_to_maxima(law, 100 * counts, 1999, 1000)
    assert raised[0] == law[0] and (1000 * raised >= 100 * counts / 2000).all()


@pytest.mark.parametrize("law", [stats.halfnorm(), stats.expon(), stats.foldnorm(1), stats.t(8)])
def test_a_fitted_tail_is_near_the_true_one(law):
    """The median of 41 fits varies by a factor of 1.3, so a factor of 4 is five deviations."""
    rng, far = np.random.default_rng(0), law.isf([1e-4])
    found = [tails.fitted(law.rvs(1999, random_state=rng), far, 1999) for _ in range(41)]
    assert 0.25e-4 < np.nanmedian(found) < 4e-4


def test_a_function_gets_a_fitted_tail_or_is_told_why_not():
    x = np.random.default_rng(0).normal(0.5, size=100)
    result = dh.bootstrap(np.mean, x, scheme="pairs", n_resamples=999, rng=1)
    assert result.pvalues()[0] == 0.001 and 1e-12 < result.pvalues(tail=True)[0] < 1e-4
    few = dh.bootstrap(np.mean, x, scheme="pairs", n_resamples=49, rng=1)
    with pytest.warns(dh.CalibrationWarning, match="No generalised Pareto tail fits.*'mean'"):
        assert few.pvalues(tail=True)[0] == 0.02


def test_the_threshold_is_where_westfall_young_rejects(genes, scan):
    X, y = genes
    t = np.abs(stats.ttest_ind(X[y == 1], X[y == 0]).statistic)
    assert scan.threshold(0.1) == np.sort(scan.max_null)[449]
    assert np.array_equal(t > scan.threshold(0.1), scan.pvalues(adjust="westfall-young") <= 0.1)
    with pytest.warns(dh.CalibrationWarning, match="Raise n_resamples to 9,999"):
        scan.threshold(0.001)


def test_permutation_tests_have_both_kinds_of_tail(genes):
    X, y = genes
    result = dh.permutation_test(dh.Marginal(), X, y, n_resamples=499, rng=1)
    pooled = stats.ttest_ind(X[y == 1], X[y == 0]).pvalue
    assert np.allclose(result.summary(adjust="fdr")["pvalue"][:30], pooled[:30], atol=0)
    own = dh.permutation_test(lambda x, y: x @ (y - 0.5), X[:, 0], y, n_resamples=999, rng=1)
    assert 0 < own.pvalues(tail=True)[0] < 1e-4
