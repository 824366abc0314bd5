"""Wald tests on every result that has a covariance."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import dhboot as dh

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3)) @ [[1, 0.6, 0], [0, 1, 0.3], [0, 0, 1]]
Y, GROUPS = X @ [0.1, 0.1, 1] + RNG.normal(size=300), np.arange(300) % 30
ROWS, NULL = np.array([[0, 1, -1, 0], [0, 0, 0, 1]]), [0.1, 0.9]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"covariance": "classical"}, {}),
        ({"covariance": "hc3"}, {"cov_type": "HC3"}),
        (
            {"covariance": "cr1", "groups": GROUPS},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
        ),
    ],
)
def test_the_f_test_of_statsmodels(ours, theirs):
    expected = sm.OLS(Y, sm.add_constant(X)).fit(use_t=True, **theirs).f_test((ROWS, NULL))
    statistic, pvalue = dh.fit(dh.OLS(), X, Y, **ours).joint_test(ROWS, NULL)
    np.testing.assert_allclose([statistic / 2, pvalue], [expected.fvalue, expected.pvalue])


def test_means_get_hotellings_test():
    x = X[:12]
    square = 12 * x.mean(0) @ np.linalg.solve(np.cov(x.T), x.mean(0))
    for verb in (dh.fit, dh.jackknife):
        found = verb(dh.Mean(), x).joint_test(["x2", "x0", "x1"])
        np.testing.assert_allclose(found, [square, stats.f.sf(square * 9 / 33, 3, 9)])


@pytest.mark.parametrize("scheme", ["auto", "pairs", "uniform"])
def test_replicates_agree_with_the_sandwich(scheme):
    """P is near 0.2, and 0.05 is over five of its Monte Carlo errors."""
    result = dh.bootstrap(dh.OLS(), X, Y, scheme=scheme, n_resamples=3999, rng=1)
    found, gaps = result.joint_test(ROWS, NULL), ROWS @ result.estimate - NULL
    wald = gaps @ np.linalg.solve(ROWS @ result.covariance() @ ROWS.T, gaps)
    assert found.statistic == pytest.approx(wald)
    assert found.pvalue == pytest.approx(dh.fit(dh.OLS(), X, Y).joint_test(ROWS, NULL)[1], abs=0.05)
    assert result.joint_test(["x2", "x0"]).pvalue == 1 / 4000


def test_a_null_goes_by_name_or_by_order():
    result = dh.fit(dh.OLS(), X, Y)
    by_name = result.joint_test(["x2", "x0"], {"x0": 0.2, "x2": 1})
    assert by_name == pytest.approx(result.joint_test(["x0", "x2"], [0.2, 1]))
    assert result.joint_test("x1", 0.3).pvalue == pytest.approx(result.pvalues(0.3)[2])


@pytest.mark.parametrize(
    ("members", "null", "words"),
    [([[0, 1, 0, 0], [0, 2, 0, 0]], 0, "singular"), ("x0", [1, 2], "null must"), ("x9", 0, "x9")],
)
def test_refusals(members, null, words):
    with pytest.raises(dh.InputError, match=words):
        dh.fit(dh.OLS(), X, Y).joint_test(members, null)
