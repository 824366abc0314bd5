from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import dhboot as dh
from tests.references import assert_replays, assert_same, least_squares, regression

X, Y = regression(120, 2)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "arm": np.where(X[:, 0] > 0, "new", "old")})


@pytest.mark.parametrize("verb", [dh.bootstrap, dh.jackknife, dh.subsample, dh.little_bootstraps])
def test_a_closure_and_a_model_match_ols_on_a_cluster(verb, client):
    options = {"rng": 1, "groups": np.arange(120) // 2}
    options |= {} if verb is dh.jackknife else {"n_resamples": 12}
    options |= {"scheme": "pairs"} if verb is dh.bootstrap else {}
    options |= {"size": 30} if verb in (dh.subsample, dh.little_bootstraps) else {}
    expected, one = verb(dh.OLS(), X, Y, **options), 1.0
    assert_same(
        expected, verb(lambda X, y: one * least_squares(X, y), X, Y, client=client, **options)
    )
    model = verb(LinearRegression(), X, Y, **options)
    assert model.names == expected.names
    assert_same(expected, model)


@pytest.mark.parametrize(
    "data",
    [
        X,
        X[:, 0],
        X.astype(np.int16),
        X.reshape(20, 3, 4),
        FRAME,
        FRAME["arm"],
        pl.from_pandas(FRAME),
    ],
)
def test_a_function_gets_what_the_caller_passed(data):
    def check(sample):
        assert type(sample) is type(data) and sample.shape == data.shape
        assert np.all(getattr(sample, "dtypes", 0) == getattr(data, "dtypes", 0))
        assert getattr(sample, "dtype", 0) == getattr(data, "dtype", 0)
        return hash(str(sample)) % 1000

    assert dh.bootstrap(check, data, n_resamples=5, rng=1).standard_error > 0


def test_a_function_may_spoil_its_argument():
    x = Y.copy()
    result = dh.bootstrap(lambda x, weights: (x.sort(), weights @ x)[1], x, n_resamples=5)
    assert np.array_equal(x, Y)
    assert_replays(result, lambda _, w: w @ np.sort(Y))


def test_labelled_values_name_the_parameters():
    result = dh.bootstrap(
        lambda d: d.groupby("arm")["b"].mean(), FRAME, strata="arm", n_resamples=9
    )
    assert result.names == ("new", "old")
    assert result.replay(0).weights[X[:, 0] > 0].sum() == (X[:, 0] > 0).sum()


def test_a_pipeline_on_a_frame_with_text():
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["arm"]), remainder=StandardScaler()
    )
    model = make_pipeline(encode, Ridge())
    result = dh.bootstrap(model, FRAME.assign(y=Y), "y", n_resamples=4, rng=1)
    assert result.names == ("intercept", "onehotencoder__arm_old", "remainder__a", "remainder__b")

    def refit(y, weights):
        rows = np.repeat(np.arange(120), weights.astype(int))
        ridge = model.fit(FRAME.iloc[rows], y[rows])[-1]
        return np.r_[ridge.intercept_, ridge.coef_]

    assert_replays(result, refit)


def test_a_model_with_many_columns_is_warned_of():
    with pytest.warns(dh.CalibrationWarning, match="p/n = 0.25"):
        dh.bootstrap(Ridge(), *regression(40, 10), n_resamples=3)


def test_classes_prefix_the_names():
    labels = np.array(list("xyz"))[np.arange(120) % 3]
    names = dh.bootstrap(LogisticRegression(), FRAME[["a"]], labels, n_resamples=3).names
    assert names == ("x:intercept", "y:intercept", "z:intercept", "x:a", "y:a", "z:a")


@pytest.mark.parametrize("remote", [False, True])
def test_an_exception_comes_back_with_its_replicate_and_traceback(remote, client):
    x = np.arange(30.0)
    reference = dh.bootstrap(dh.Mean(), x, scheme="pairs", n_resamples=50, rng=1).replicates[:, 0]

    def fragile(x):
        return 1 / int(x.mean() < reference.max() - 1e-9)

    message = rf"(?s)ZeroDivisionError.* in replicate {reference.argmax()}\..*in fragile"
    with pytest.raises(dh.RunError, match=message):
        dh.bootstrap(fragile, x, n_resamples=50, rng=1, client=client if remote else None)


def test_rows_that_no_task_can_hold_are_refused_and_the_named_verbs_work(small_tasks, tmp_path):
    """The mean of the subsets' means has an error of 0.012 at most: alarms under 1e-6."""
    store = dh.ingest(np.random.default_rng(0).normal(size=(50_000, 1)), tmp_path / "x")

    def mean(x, weights):
        return np.average(x[:, 0], weights=weights)

    with small_tasks():
        with pytest.raises(dh.InputError, match=r"dh\.subsample or dh\.little_bootstraps"):
            dh.bootstrap(mean, store)
        for verb in (dh.subsample, dh.little_bootstraps):
            with pytest.warns(dh.CalibrationWarning, match="mean of the subsets"):
                result = verb(mean, store, n_resamples=40, rng=1)
            assert abs(result.estimate) < 0.06


@pytest.mark.filterwarnings("ignore:.*statistic2")
@pytest.mark.parametrize("kind", ["circular", "moving", "stationary"])
def test_blocks_keep_rows_in_order(kind):
    def steps(x):
        return (np.diff(x) % 600 == 1).mean(), x.mean(), (np.diff(x) == -599).sum()

    run = partial(dh.bootstrap, X=np.arange(600), scheme=dh.Blocks(20, kind), n_resamples=40, rng=1)
    ordered, means, wraps = run(steps).replicates.T
    # A run ends at one step in 20. The mean share has an error of 0.0014: alarms under 1e-6.
    assert ordered.mean() == pytest.approx(0.951, abs=0.008)
    assert np.allclose(means, run(dh.Mean()).replicates[:, 0])
    assert (wraps.sum() > 5) == (kind != "moving")


def test_a_sampler_draws_the_new_data(small_tasks):
    """An error of 1.6% against a tolerance of 8%: the false-alarm rate is under 1e-6."""
    scheme = dh.Parametric(lambda rng, x: rng.exponential(x.mean(), len(x)))
    result = dh.bootstrap(np.mean, Y**2, scheme=scheme, rng=1)
    assert result.standard_error == pytest.approx((Y**2).mean() / 120**0.5, rel=0.08)
    scheme = dh.Parametric(lambda rng, fitted: fitted + rng.laplace(size=120))
    with small_tasks("4 KiB"):
        result = dh.bootstrap(dh.OLS(), X, Y, scheme=scheme, n_resamples=9, sample_weight=Y**2)
    assert_replays(result, partial(least_squares, X))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (np.mean, {"scheme": "bayesian"}, "does not suit.*'pairs'"),
        (np.mean, {"sample_weight": Y**2}, "takes no weights"),
        (np.mean, {"y": Y}, r"f\(X, y\)"),
        (np.mean, {"studentize": True}, "cannot be studentized"),
        (lambda X: X, {}, "1-D array"),
        (lambda X: None, {}, "NoneType"),
        (lambda X: np.nan, {}, "missing values"),
        (lambda X: np.unique(X), {}, "in replicate 0"),
        (lambda X, y: 0, {}, "needs a response"),
        (KNeighborsRegressor(), {"y": Y}, "no coef_"),
    ],
)
def test_what_cannot_work_is_named(function, options, message):
    with pytest.raises(dh.InputError, match=message):
        dh.bootstrap(function, X, **options)
