"""Figures from the literature, on data of Fisher (1936), Henderson and Velleman (1981), and Efron
and Tibshirani (1993)."""

import numpy as np
import pytest
from sklearn.datasets import load_iris

import dhboot as dh

LSAT = [576, 635, 558, 578, 666, 580, 555, 661, 651, 605, 653, 575, 545, 572, 594]
GPA = [3.39, 3.30, 2.81, 3.03, 3.44, 3.07, 3.00, 3.43, 3.36, 3.13, 3.12, 2.74, 2.76, 2.88, 2.96]
MPG = """21 21 22.8 21.4 18.7 18.1 14.3 24.4 22.8 19.2 17.8 16.4 17.3 15.2 10.4 10.4 14.7 32.4 30.4
33.9 21.5 15.5 15.2 13.3 19.2 27.3 26 30.4 15.8 19.7 15 21.4"""
WEIGHT = """2.62 2.875 2.32 3.215 3.44 3.46 3.57 3.19 3.15 3.44 3.44 4.07 3.73 3.78 5.25 5.424 5.345
2.2 1.615 1.835 2.465 3.52 3.435 3.84 3.845 1.935 2.14 1.513 3.17 2.77 3.57 2.78"""


@pytest.mark.parametrize("mean", [dh.Mean(), np.mean])
def test_iris(mean):
    error = dh.jackknife(mean, load_iris().data[:, 0]).standard_error
    assert error == pytest.approx(0.06761132, abs=5e-9)


def test_mtcars():
    result = dh.jackknife(dh.OLS(), *(np.array(text.split(), float) for text in (WEIGHT, MPG)))
    found = result.estimate[1], result.standard_error[1]
    assert found == pytest.approx((-5.3444716, 0.7263368), abs=5e-8)


@pytest.mark.parametrize("correlation", [dh.Correlation(), lambda x, y: np.corrcoef(x, y)[0, 1]])
def test_law_school(correlation):
    left_out = dh.jackknife(correlation, LSAT, GPA)
    found = left_out.estimate[0], left_out.standard_error[0]
    assert found == pytest.approx((0.7763745, 0.1425186), abs=5e-8)
    # The Monte Carlo error is 0.0012: the false-alarm rate is under 1e-6.
    result = dh.bootstrap(correlation, LSAT, GPA, n_resamples=10_000, rng=1)
    assert result.standard_error == pytest.approx(0.1336, abs=0.006)


def test_aspirin():
    attack = np.concatenate([np.arange(11037) < 104, np.arange(11034) < 189])
    aspirin = np.arange(len(attack)) < 11037

    def ratio(attack, aspirin):
        return attack[aspirin].mean() / attack[~aspirin].mean()

    result = dh.bootstrap(ratio, attack, aspirin, strata=aspirin, scheme="pairs", rng=1)
    assert result.estimate == pytest.approx(0.5501, abs=5e-5)
    # The ends' Monte Carlo errors are 0.003 and 0.005: the false-alarm rate is under 1e-5.
    assert np.ravel(result.confidence_interval()) == pytest.approx((0.430, 0.694), abs=0.023)


@pytest.mark.parametrize("mean", [dh.Mean(), np.mean])
def test_the_exact_variance_of_a_mean_is_the_plug_in_variance_over_n(mean):
    x = np.array(GPA[:7])
    result = dh.bootstrap(mean, x, scheme="exhaustive")
    assert result.n_resamples == 1716
    assert result.standard_error**2 == pytest.approx(x.var() / 7, rel=1e-12)
    assert result.bias == pytest.approx(0, abs=1e-14)


def test_exact_summaries_are_those_of_all_ordered_resamples():
    x = np.array(GPA[:5]) - 3
    means = x[np.indices([5] * 5).reshape(5, -1)].mean(axis=0)
    result = dh.bootstrap(dh.Mean(), x, scheme="exhaustive")
    expected = np.quantile(means, [0.05, 0.95], method="inverted_cdf")
    assert np.ravel(result.confidence_interval(0.9)) == pytest.approx(expected)
    far = (np.abs(means - x.mean()) >= abs(x.mean())).mean()
    for adjust in (None, "westfall-young", "step-down"):
        assert result.pvalues(adjust=adjust) == pytest.approx(far)


def test_too_many_count_vectors_are_refused_with_their_number():
    with pytest.raises(dh.InputError, match="300,540,195 resamples"):
        dh.bootstrap(dh.Mean(), np.arange(16), scheme="exhaustive")
    with pytest.raises(dh.InputError, match=r"about 10\^602,0"):
        dh.bootstrap(dh.Mean(), np.arange(10**6), scheme="exhaustive")
