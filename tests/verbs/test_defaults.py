"""What auto makes of the influence values: quick schemes, their fall-backs, and warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal, special, stats

import dhboot as dh
from dhboot.inference.serial import block_length, lag_one

RNG = np.random.default_rng(0)
N = 24_000
X = RNG.normal(size=(N, 2))
Y = X[:, 0] + RNG.normal(size=N)
CASES = 1.0 * (RNG.random(N) < special.expit(X[:, 0]))


def series(rng, *shape):
    """With a correlation of 0.7 between neighbours."""
    return signal.lfilter([1], [1, -0.7], rng.normal(size=shape), axis=0)


@pytest.mark.parametrize(
    ("estimator", "y", "refit"),
    [
        (dh.Mean(), None, lambda w: np.average(X, 0, w)),
        (dh.Variance(), None, lambda w: np.diag(np.cov(X.T, fweights=w.astype(int)))),
        (dh.Correlation(), Y, lambda w: np.corrcoef(Y[w > 0], X[w > 0].T)[0, 1:]),
    ],
)
def test_many_rows_take_double_or_nothing_which_is_a_refit(estimator, y, refit):
    result = dh.bootstrap(estimator, X, y, n_resamples=130, rng=1)
    weights = result.replay(129).weights
    assert result.scheme == "double-or-nothing" and set(weights) == {0, 2}
    np.testing.assert_allclose(result.replicates[129], refit(weights), rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "y", "share"),
    [(dh.Logistic(), CASES, 0.1), (dh.Huber(scale=1.0), Y, 0.1), (dh.QuantileRegression(), Y, 0.6)],
)
def test_one_step_is_close_to_the_refit(estimator, y, share):
    """The gap is of order √(p/n) of a standard error, or its root for a quantile: 0.01 and 0.1."""
    result = dh.bootstrap(estimator, X, y, n_resamples=130, rng=1)
    assert result.scheme == "one-step"
    refit = dh.fit(estimator, X, y, sample_weight=result.replay(3).weights)
    assert (abs(result.replicates[3] - refit.estimate) < share * result.standard_error).all()


def test_one_step_is_the_first_newton_step():
    x, y = sm.add_constant(X[:300]), CASES[:300]
    result = dh.bootstrap(dh.Logistic(), X[:300], y, scheme="one-step", n_resamples=9, rng=1)
    fit = sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-13)
    scores = fit.resid_response / np.sqrt(1 - fit.get_hat_matrix_diag())
    step = fit.cov_params() @ x.T @ ((result.replay(8).weights - 1) * scores)
    np.testing.assert_allclose(result.replicates[8], fit.params + step, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "x", "y"),
    [
        (dh.Mean(), 1.0 * (X[:, 0] > 3), None),
        (dh.Variance(), np.exp(X[:, 0] / 2), None),
        (dh.Logistic(), np.c_[X[:, 0], X[:, 1] > 2.7], CASES),
        (dh.QuantileRegression(), np.c_[X[:, 0], X[:, 1] > 2], Y),
    ],
)
def test_a_rare_column_or_a_long_tail_falls_back_to_pairs(estimator, x, y, tmp_path):
    options = {"n_resamples": 6, "rng": 1}
    result = dh.bootstrap(estimator, x, y, out=tmp_path / "out", **options)
    assert result.scheme == "pairs" and "Auto chose pairs" in result.notes[0]
    named = dh.bootstrap(estimator, x, y, scheme="pairs", **options)
    np.testing.assert_array_equal(result.replicates, named.replicates)
    longer = dh.bootstrap(estimator, x, y, out=tmp_path / "out", n_resamples=8)
    np.testing.assert_array_equal(longer.replicates[:6], result.replicates)


def test_a_run_that_began_with_pairs_goes_on_with_it(tmp_path):
    dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=6, rng=1, out=tmp_path / "out")
    assert dh.bootstrap(dh.Mean(), X, n_resamples=8, out=tmp_path / "out").scheme == "pairs"


def test_a_rare_proportion_covers_or_warns():
    """Exact: it sums the binomial probabilities of the counts whose interval misses in silence."""
    n, found = 200, []
    for events in range(16):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = dh.bootstrap(dh.Mean(), 1.0 * (np.arange(n) < events), rng=1)
        found.append([*np.ravel(result.confidence_interval()), not caught])
    low, high, silent = np.transpose(found)
    for p in np.arange(2, 6) / n:
        assert stats.binom.pmf(range(16), n, p) @ (silent * ((p < low) | (p > high))) < 0.075


def test_expanded_bca_is_scipys_at_a_higher_level():
    x = np.exp(X[:60, 0] / 3)
    result = dh.bootstrap(dh.Correlation(), x, Y[:60], rng=1)
    moves = np.array([np.corrcoef(np.delete([x, Y[:60]], i, axis=1))[0, 1] for i in range(60)])
    moves -= result.estimate
    df = 2 / ((moves**4).sum() / (moves**2).sum() ** 2 - 1 / 60)
    level = 1 - 2 * special.ndtr(stats.t.ppf(0.025, df))
    expected = result.confidence_interval(level, method="bca")
    np.testing.assert_allclose(result.confidence_interval(), expected, rtol=1e-9)


@pytest.mark.parametrize("groups", [None, np.arange(200) // 2])
@pytest.mark.parametrize("estimator", [dh.Mean(), dh.Variance()])
def test_a_dominant_unit_is_named(estimator, groups):
    frame = pd.DataFrame({"calm": X[:200, 0], "wild": np.r_[X[:199, 1], 60]})
    with pytest.warns(dh.CalibrationWarning, match=r"variance of 'wild' rests on about 1\.\d of"):
        dh.bootstrap(estimator, frame, groups=groups, n_resamples=99, rng=1)


@pytest.mark.parametrize(
    "estimator", [dh.Mean(), dh.Quantile(), dh.OLS(), dh.Huber(), dh.Marginal(), np.median]
)
def test_a_series_is_warned_of_unless_it_goes_in_blocks(estimator):
    x, y = series(np.random.default_rng(1), 1500, 2).T
    data = (x, y) if getattr(estimator, "uses_response", False) else (x,)
    with pytest.warns(dh.CalibrationWarning, match=r"Neighbouring rows.*dh\.Blocks\(\)"):
        dh.bootstrap(estimator, *data, n_resamples=20, rng=1)
    blocks = dh.bootstrap(estimator, *data, scheme=dh.Blocks(), n_resamples=20, rng=1)
    assert blocks.tuning["block_length"] > 3


def test_a_series_that_is_short_is_warned_of():
    with pytest.warns(dh.CalibrationWarning, match="100 rows are few for"):
        dh.bootstrap(dh.Mean(), series(np.random.default_rng(1), 100), scheme=dh.Blocks(), rng=1)


def test_independent_and_sorted_rows_are_not():
    """Each of 4,000 columns alarms with a chance under 0.001, so 14 do with one under 10⁻⁴."""
    columns = np.exp(np.random.default_rng(2).normal(size=(4000, 300, 1)))
    assert sum(lag_one(column).any() for column in columns) < 14
    assert not lag_one(np.c_[np.sort(Y), np.sort(Y) ** 2]).any()


def test_the_block_length_is_near_the_best_for_an_autoregression():
    """It is (1.5·n·(2φ/(1 − φ²))²)^⅓ = 90.5, estimated to about 7% here."""
    length, kept = block_length(series(np.random.default_rng(3), 2**16, 1), 2**16, False)
    assert 0.7 < length / 90.5 < 1.3 and 0.95 < kept[0] < 0.99


def test_hadamard_wild_is_about_as_wide_as_hc3_on_an_uneven_design():
    design = sm.datasets.longley.load_pandas().exog
    ratios = []
    for y in np.random.default_rng(4).normal(size=(20, 16)):
        low, high = dh.bootstrap(dh.OLS(), design, y, n_resamples=199, rng=1).confidence_interval()
        hc3 = sm.OLS(y, sm.add_constant(design)).fit(cov_type="HC3", use_t=True).conf_int()
        ratios.append((high - low) / (hc3[1] - hc3[0]))
    assert np.median(ratios, axis=0).max() < 1.5


def test_the_floored_lasso_takes_the_larger_error():
    x, y = X[:80] @ RNG.normal(size=(2, 30)) + RNG.normal(size=(80, 30)), Y[:80]
    robust, plain = (dh.DebiasedLasso(0.2, 0.2, robust) for robust in (True, False))
    result = dh.bootstrap(robust, x, y, n_resamples=199, rng=1)
    errors = np.maximum(*(dh.fit(each, x, y).standard_error for each in (robust, plain)))
    low, high = result.confidence_interval(method="studentized")
    guarded = np.minimum(low, result.estimate - stats.t.ppf(0.975, 79) * errors)
    np.testing.assert_allclose(result.confidence_interval().low, guarded)
    assert result.scheme == "floored-wild" and (high <= result.confidence_interval().high).all()
