"""What PLINK 1.9 and nilearn 0.14 printed for these data.

They drew 20,000 permutations or more, and we draw 9,999, so the difference of two p-values has a
standard error of 0.0061 at most. At 4.5 of those, a false alarm among all has probability 3·10⁻⁴.
"""

import numpy as np
import pytest

import dhboot as dh

RNG = np.random.RandomState(15)  # whose stream never changes
X = RNG.binomial(2, 0.3, (150, 6))
X[:, 1] = np.where(RNG.rand(150) < 0.8, X[:, 0], X[:, 1])
Z = RNG.normal(size=(150, 2)).round(3)
TRAIT = (0.35 * X[:, 0] + RNG.normal(size=150)).round(3)
CASES = 0.4 * X[:, 0] + RNG.normal(size=150) > 0.5
VOXELS = RNG.normal(size=(150, 20)) + Z[:, :1] + 0.04 * np.arange(20) * X[:, :1]


def permuted(estimator, X, y, **options):
    return dh.permutation_test(estimator, X, y, n_resamples=9999, rng=1, **options)


def assert_alike(ours, theirs):
    p = np.clip((ours + np.array(theirs)) / 2, 1e-3, 1 - 1e-3)
    assert (np.abs(ours - theirs) < 4.5 * np.sqrt(p * (1 - p) * (1 / 9999 + 1 / 20_000))).all()


def test_plink_linear_mperm_with_covariates():
    result = permuted(dh.Marginal(Z), X, TRAIT)
    slopes = [0.02943, -0.09476, -0.07459, 0.006352, 0.2691, -0.2133]
    assert result.estimate == pytest.approx(slopes, rel=5e-4)
    t = [0.2231, -0.7369, -0.645, 0.04789, 2.094, -1.721]
    assert result.statistic == pytest.approx(t, rel=5e-4)
    assert_alike(result.pvalues(), [0.8227, 0.4655, 0.5185, 0.9615, 0.0401, 0.0899])
    assert_alike(result.pvalues(adjust="westfall-young"), [1, 0.9681, 0.9828, 1, 0.1936, 0.4006])


def test_plink_assoc_mperm():
    result, t = permuted(dh.Marginal(), X, TRAIT), [0.499, -0.4469, -0.5741, 0.1442, 1.972, -1.959]
    assert result.statistic == pytest.approx(t, rel=5e-4)
    adjusted = [0.9957, 0.9975, 0.9907, 1, 0.2534, 0.2601]
    assert_alike(result.pvalues(adjust="westfall-young"), adjusted)


def test_plinks_trend_test_of_cases():
    """PLINK counts a tie as half a replicate, where we count it whole."""
    result = permuted(dh.Correlation(), X, CASES)
    trend = [10.56, 3.626, 12.29, 0.2434, 1.671, 0.2137]
    assert 150 * result.estimate**2 == pytest.approx(trend, rel=5e-4)
    t = np.abs(result.statistic)
    halved = np.mean([result.max_null[:, None] > t * edge for edge in (1 - 1e-9, 1 + 1e-9)], (0, 1))
    assert_alike(halved, [0.00656, 0.2768, 0.00282, 0.9968, 0.7269, 0.9987])


@pytest.mark.parametrize("estimator", [dh.Marginal(["x1", "x2"]), dh.OLS()])
def test_nilearns_permuted_ols(estimator):
    result = permuted(estimator, np.c_[X[:, 0], Z], VOXELS, targets="x0")
    t = [0.19376637, 0.68086762, 1.17949816, 3.23210462, 3.2345388, 2.36696648, 7.49909531]
    assert result.statistic[::3] == pytest.approx(t, abs=1e-8)
    adjusted = [1, 1, 0.9952, 0.0308, 0.0304, 0.3195, 0]
    assert_alike(result.pvalues(adjust="westfall-young")[::3], adjusted)
