import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import dhboot as dh

ORIENT = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


def columns(p):
    rng = np.random.default_rng(0)
    return rng.normal(size=(30, p)) + rng.normal(size=(30, 1)) + np.linspace(-1.2, 1.2, p)


@pytest.mark.parametrize("p", [12, 2500], ids=["held", "by blocks"])
@pytest.mark.parametrize("alternative", ORIENT)
@pytest.mark.filterwarnings("ignore:.*no p-value below")
def test_adjustments_follow_their_definitions(p, alternative):
    result = dh.bootstrap(dh.Mean(), columns(p), scheme="pairs", n_resamples=199, rng=1)
    orient, options = ORIENT[alternative], {"null": 0.1, "alternative": alternative}
    null = orient((result.replicates - result.estimate) / result.standard_error)
    t = orient((result.estimate - 0.1) / result.standard_error)

    def share(statistics, observed):
        return (1 + (statistics >= observed).sum(axis=0)) / 200

    raw = share(null, t)
    assert np.allclose(result.pvalues(**options), raw)
    single = share(null.max(axis=1, keepdims=True), t)
    assert np.allclose(result.pvalues(adjust="westfall-young", **options), single)
    order = np.argsort(t)
    stepwise = share(np.maximum.accumulate(null[:, order], axis=1), t[order])
    stepwise = np.maximum.accumulate(stepwise[::-1])[::-1]
    assert np.allclose(result.pvalues(adjust="step-down", **options)[order], stepwise)
    for ours, theirs in [("holm", "holm"), ("bonferroni", "bonferroni"), ("fdr", "fdr_bh")]:
        expected = multipletests(raw, method=theirs)[1]
        assert np.allclose(result.pvalues(adjust=ours, **options), expected)


@pytest.mark.parametrize("p", [12, 2500], ids=["held", "by blocks"])
def test_maxima_groups_and_intervals(p, small_tasks):
    with small_tasks("8 MiB"):
        result = dh.bootstrap(dh.Mean(), columns(p), scheme="pairs", n_resamples=199, rng=1)
    null = np.abs(result.replicates - result.estimate) / result.standard_error
    t, members = np.abs(result.estimate) / result.standard_error, [p // 3, p // 2, p // 2 + 1]
    assert np.allclose(result.max_null, null.max(axis=1))
    count = (null[:, members].max(axis=1) >= t[members].max()).sum()
    assert result.group_test([f"x{j}" for j in members]) == (1 + count) / 200
    threshold = np.sort(null.max(axis=1))[189]
    assert np.isclose(result.effective_tests(), 0.05 / (2 * stats.norm.sf(threshold)))
    assert np.allclose(
        result.confidence_interval(), np.quantile(result.replicates, [0.025, 0.975], 0)
    )


@pytest.mark.parametrize("p", [12, 2500], ids=["held", "by blocks"])
@pytest.mark.parametrize("adjust", [None, "step-down", "westfall-young", "holm", "fdr"])
@pytest.mark.filterwarnings("ignore:.*no p-value below")
def test_a_constant_column_leaves_the_others_alone(p, adjust):
    without = dh.bootstrap(dh.Mean(), columns(p), n_resamples=99, rng=1).pvalues(adjust=adjust)
    with pytest.warns(dh.DataWarning, match="'x5' does not vary"):
        result = dh.bootstrap(dh.Mean(), np.insert(columns(p), 5, 0.1, 1), n_resamples=99, rng=1)
    assert np.array_equal(result.pvalues(adjust=adjust), np.insert(without, 5, np.nan), True)


def test_the_fit_of_a_mean_is_the_t_test():
    result, theirs = dh.fit(dh.Mean(), columns(5)), stats.ttest_1samp(columns(5), 0)
    assert np.allclose(result.pvalues(), theirs.pvalue)
    assert np.allclose(result.confidence_interval(), theirs.confidence_interval())
    assert np.isclose(result.group_test([1, 2]), 1 - (1 - theirs.pvalue[1:3].min()) ** 2)
    joint = theirs.confidence_interval(0.95 ** (1 / 5))
    assert np.allclose(result.confidence_interval(simultaneous=True), joint)


def test_a_slope_that_the_lasso_never_selects_has_a_pvalue_of_one():
    X = np.random.default_rng(0).normal(size=(200, 3))
    y = 3 * X[:, 0] + np.random.default_rng(1).normal(size=200)
    result = dh.bootstrap(dh.Lasso(alpha=1), X, y, n_resamples=99, rng=1)
    assert list(result.pvalues()) == [0.01, 1, 1]
