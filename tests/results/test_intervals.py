from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import dhboot as dh
from tests.references import regression

SKEWED = np.random.default_rng(0).lognormal(size=(61, 3))


def scipys(samples, statistic, result, j=0, **options):
    earlier = SimpleNamespace(bootstrap_distribution=result.replicates[:, j])
    found = stats.bootstrap(samples, statistic, n_resamples=0, bootstrap_result=earlier, **options)
    return found.confidence_interval


def column(interval, j=0):
    return interval.low[j], interval.high[j]


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize(
    ("estimator", "statistic"),
    [
        (dh.Mean(), np.mean),
        (dh.Variance(ddof=0), np.var),
        (dh.Quantile(), np.median),
        (lambda X: stats.skew(X), stats.skew),
    ],
)
@pytest.mark.filterwarnings("ignore:The variance of")
def test_intervals_are_scipys(method, alternative, estimator, statistic):
    result = dh.bootstrap(estimator, SKEWED, n_resamples=150, rng=1)
    options = {"confidence_level": 0.9, "method": method, "alternative": alternative}
    theirs = scipys((SKEWED[:, 1],), statistic, result, 1, **options)
    assert np.allclose(column(result.confidence_interval(**options), 1), theirs)


def test_bca_of_two_samples_is_scipys():
    x, arm = SKEWED[:, 0], np.arange(61) < 20
    ratio = dh.bootstrap(lambda x, arm: x[arm].mean() / x[~arm].mean(), x, arm, strata=arm, rng=1)
    theirs = scipys((x[arm], x[~arm]), lambda a, b: a.mean() / b.mean(), ratio)
    assert np.allclose(column(ratio.confidence_interval()), theirs)


def test_the_grouped_jackknife_gives_nearly_the_exact_acceleration():
    """The mean of ten errs by 0.0008, about a bias of 0.0006: false alarms are under 1e-5."""
    x = np.sort(np.random.default_rng(0).lognormal(sigma=1.5, size=4000))
    exact = dh.bootstrap(dh.Mean(), x, n_resamples=9, rng=1)
    grouped = [dh.bootstrap(np.mean, x, n_resamples=9, rng=seed) for seed in range(10)]
    assert np.allclose(exact._acceleration.get(), stats.skew(x) / 6 / 4000**0.5)
    assert (
        abs(np.mean([g._acceleration.get() for g in grouped]) - exact._acceleration.get()) < 0.005
    )


def test_moments_and_the_other_methods_follow_their_formulas():
    result = dh.bootstrap(dh.Mean(), SKEWED, scheme="uniform", n_resamples=400, rng=1)
    moved, z = 12**0.5 * (result.replicates - result.estimate), stats.norm.ppf([[0.025], [0.975]])
    assert np.allclose(result.standard_error, moved.std(axis=0, ddof=1))
    assert np.allclose(result.bias, moved.mean(axis=0))
    assert np.allclose(result.covariance(), np.cov(moved.T))
    normal = result.estimate + z * result.standard_error
    assert np.allclose(result.confidence_interval(method="normal"), normal)
    levels = stats.norm.cdf(2 * stats.norm.ppf((moved[:, 0] < 0).mean()) + z[:, 0])
    corrected = result.estimate[0] + np.quantile(moved[:, 0], levels)
    assert np.allclose(column(result.confidence_interval(method="bc")), corrected)
    assert np.isclose(
        result.confidence_region(0.9).radius, np.sort(np.linalg.norm(moved, axis=1))[360]
    )


@pytest.mark.parametrize("options", [{}, {"scheme": "pairs"}, {"studentize": True}], ids=str)
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_simultaneous_intervals_invert_the_westfall_young_test(options, alternative):
    result = dh.bootstrap(dh.OLS(), *regression(300, 8), n_resamples=999, rng=1, **options)
    own = result.confidence_interval(alternative=alternative)
    low, high = result.confidence_interval(simultaneous=True, alternative=alternative)
    assert (low <= own.low).all() and (high >= own.high).all()
    end, outward = (high, 1) if alternative == "less" else (low, -1)
    for step, rejected in [(1e-6, True), (-1e-6, False)]:
        null = end + outward * step * result.standard_error
        pvalues = result.pvalues(null, adjust="westfall-young", alternative=alternative)
        assert ((pvalues <= 0.05) == rejected).all()


@pytest.mark.parametrize("method", ["percentile", "bca", "normal", "studentized"])
def test_the_monte_carlo_error_is_the_spread_between_seeds(method):
    """Sixty seeds measure the spread to 9%, and a factor of 1.65 is 5 times: alarms under 1e-4."""
    results = [dh.bootstrap(dh.Mean(), SKEWED[:, 0], rng=seed) for seed in range(60)]
    spread = np.std([r.confidence_interval(method=method) for r in results], axis=0, ddof=1)
    stated = np.mean([r.monte_carlo_error(method=method) for r in results], axis=0)
    assert (np.abs(np.log(stated / spread)) < 0.5).all()


def test_what_a_result_cannot_give_is_refused():
    result, fitted = dh.bootstrap(np.mean, SKEWED), dh.fit(dh.Mean(), SKEWED)
    for ask, message in [
        (lambda: result.confidence_interval(95), "between 0 and 1"),
        (lambda: result.confidence_interval(method="studentized"), "studentize=True"),
        (lambda: result.confidence_interval(method="percentil"), "Did you mean 'percentile'"),
        (lambda: result.confidence_interval(method="bca", simultaneous=True), "no simultaneous"),
        (lambda: result.pvalues([0, 1]), "one for each"),
        (lambda: result.replay(1999), "from -1,999 to 1,998"),
        (lambda: fitted.confidence_interval(method="bca"), "dh.bootstrap"),
        (lambda: fitted.pvalues(adjust="step-down"), "holm"),
    ]:
        with pytest.raises(dh.InputError, match=message):
            ask()
    with pytest.warns(dh.CalibrationWarning, match="do not reach a tail"):
        result.confidence_interval(0.9999)


def test_a_result_is_immutable():
    result = dh.bootstrap(dh.Mean(), SKEWED, n_resamples=50)
    for array in (result.estimate, result.replicates, result.standard_error):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        result.names = ()
    result.confidence_interval().low[:] = 99
    assert (result.confidence_interval().low < 99).all()


def test_simultaneous_t_intervals_of_independent_parameters_are_sidaks():
    """Each mean rests on three rows, so its wild replicates never pass 1.8 standard errors.

    The threshold's Monte Carlo error is 0.012, and 0.07 is near six of those: alarms under 1e-6.
    """
    cells, y = np.eye(8)[np.arange(24) % 8], SKEWED[:24, 0]
    result = dh.bootstrap(dh.OLS(fit_intercept=False), cells, y, n_resamples=20_000, rng=1)
    t = (
        result.confidence_interval(simultaneous=True).high - result.estimate
    ) / result.standard_error
    z = stats.norm.isf(stats.t.sf(t, result._reference.df))
    assert np.allclose(z, stats.norm.isf((1 - 0.95 ** (1 / 8)) / 2), atol=0.07)
