"""Where scipy gives NaN, there is an interval and a reason."""

import numpy as np
import pytest

import dhboot as dh

NOISE = np.random.default_rng(0).normal(size=30)
TIED = np.repeat([1.0, 2, 3, 4], [10, 36, 40, 10])


@pytest.mark.parametrize(
    ("statistic", "x", "message", "low", "high"),
    [
        (np.mean, np.full(35, 0.1), "does not vary", 0.1, 0.1),
        (dh.Mean(), np.full(35, 0.1), "does not vary", 0.1, 0.1),
        (dh.Variance(), np.full(35, 0.1), "does not vary", 0, 0),
        (dh.Quantile(), np.full(35, 0.1), "does not vary", 0.1, 0.1),
        (np.min, np.arange(20), "equal the estimate.*subsample", 0, 4),
        (np.median, TIED, "heavy ties", 2, 3),
        (dh.Quantile(), TIED, "heavy ties", 2, 3),
        (lambda x: max(x.mean(), 0), NOISE - NOISE.mean() - 0.1, "at a bound", 0, 0.3),
    ],
)
def test_a_sensible_interval_and_a_reason(statistic, x, message, low, high):
    with pytest.warns(dh.ResultWarning, match=message):
        result = dh.bootstrap(statistic, x, rng=1)
    ends = result.confidence_interval()
    assert low - 1e-12 <= ends.low <= result.estimate <= ends.high <= high + 1e-12
    assert np.isfinite(result.pvalues()).all()


def test_a_constant_component_leaves_the_others_untouched():
    alone = dh.bootstrap(np.mean, NOISE, rng=1).summary().drop(columns="name")
    with pytest.warns(dh.DataWarning, match="'statistic1' does not vary"):
        both = dh.bootstrap(lambda x: (x.mean(), 7), NOISE, rng=1).summary().drop(columns="name")
    assert np.allclose(both.iloc[0], alone.iloc[0])
    assert (both.loc[1, ["low", "high"]] == 7).all()


def test_nan_on_a_few_resamples_is_counted():
    plain = dh.bootstrap(np.mean, NOISE, rng=1).replicates[:, 0]
    cut = np.sort(plain)[10]
    with pytest.warns(dh.DataWarning, match="10 of 1,999 replicates gave NaN"):
        result = dh.bootstrap(lambda x: x.mean() if x.mean() >= cut else np.nan, NOISE, rng=1)
    assert result.n_failed == 10
    expected = np.quantile(plain[plain >= cut], [0.025, 0.975])
    assert np.allclose(np.ravel(result.confidence_interval(method="percentile")), expected)


def test_strata_of_7_and_23():
    arm = np.random.default_rng(1).permutation(30) < 7
    with pytest.warns(dh.CalibrationWarning, match="only 7.*7%"):
        result = dh.bootstrap(
            lambda x, a: x[a].mean() - x[~a].mean(), NOISE, arm, strata=arm, rng=1
        )
    assert all(result.replay(b).weights[arm].sum() == 7 for b in range(20))
    # A Monte Carlo error of 1.6% against a tolerance of 8%: alarms under 1e-6.
    plug_in = (NOISE[arm].var() / 7 + NOISE[~arm].var() / 23) ** 0.5
    assert result.standard_error == pytest.approx(plug_in, rel=0.08)
