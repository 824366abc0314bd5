"""Who is handed weights, and statistics that depend on their total."""

from functools import partial

import numpy as np
import pytest

import dhboot as dh
from tests.references import assert_replays, assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*do not reach a tail")
X = np.random.default_rng(0).normal(5, size=2000)


class Total(dh.Statistic):
    def terms(self, X, y):
        return X

    def finish(self, sums, weight):
        return sums


TOTALS = [Total(), np.sum, lambda x, weights: weights @ x]


@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("groups", [None, np.arange(2000) // 4])
def test_little_bootstraps_of_a_total_are_n_times_those_of_the_mean(total, groups):
    run = partial(dh.little_bootstraps, X=X, groups=groups, n_subsets=3, n_resamples=20, rng=1)
    result, mean = run(total), run(dh.Mean())
    assert np.allclose(result.standard_error, 2000 * mean.standard_error)
    assert np.allclose(result.confidence_interval(), 2000 * np.array(mean.confidence_interval()))
    assert_replays(result, lambda _, weights: weights @ X)


@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("x", [X, X - X.mean(), 1.0 * (np.arange(2000) > 1500)])
def test_subsamples_of_a_total_are_warned_of(total, x):
    with pytest.warns(dh.CalibrationWarning, match="as a total does"):
        dh.subsample(total, x, n_resamples=30, rng=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [np.mean, np.max, np.median, partial(np.var, ddof=1)])
def test_subsamples_of_other_statistics_are_not(function):
    assert dh.subsample(function, X, n_resamples=99, rng=1).standard_error > 0


@pytest.mark.parametrize("verb", [dh.bootstrap, dh.subsample, dh.little_bootstraps])
@pytest.mark.parametrize(
    "function", [partial(np.quantile, q=0.9), partial(np.nanpercentile, q=90), np.average]
)
def test_numpys_optional_weights_are_left_alone(verb, function):
    run = partial(verb, X=X[:200].reshape(100, 2), n_resamples=5, rng=1)
    assert_same(run(lambda x: function(x)), run(function))


def test_optional_weights_serve_where_rows_cannot_be_copied():
    for options in ({"scheme": "bayesian"}, {"scheme": "pairs", "sample_weight": X**2}):
        run = partial(dh.bootstrap, X=X, n_resamples=5, rng=1, **options)
        assert_same(run(dh.Mean()), run(np.average))
    result = dh.bootstrap(lambda x, weights=None: weights @ np.sort(x), X, n_resamples=5, rng=1)
    assert_replays(result, lambda _, weights: weights @ np.sort(X))
    with pytest.raises(dh.InputError, match="as sample_weight"):
        dh.bootstrap(partial(np.average, weights=X**2), X)
