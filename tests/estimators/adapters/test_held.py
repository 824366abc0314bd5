"""Tables reach a function as they were passed, with a label for each copy of a cluster."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression

import dhboot as dh
from tests.references import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*do not reach a tail")
RNG = np.random.default_rng(0)
USER = RNG.permutation(np.repeat(np.arange(40), 1 + np.arange(40) % 4))
FRAME = pd.DataFrame({"user": USER, "spend": RNG.normal(3, size=100)})
FRAME["text"] = [f"u{user}" for user in USER]
TOTALS = FRAME.groupby("user", sort=False).spend.sum().to_numpy()
BOOTSTRAP = partial(dh.bootstrap, n_resamples=12, rng=1)
VERBS = [
    BOOTSTRAP,
    partial(BOOTSTRAP, scheme="poisson"),
    dh.jackknife,
    partial(dh.subsample, n_resamples=12, rng=1, size=25, replace=True),
    partial(dh.little_bootstraps, n_subsets=2, n_resamples=6, rng=1),
]
TABLES = {
    "pandas": lambda d: d,
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "arrow": pa.table,
    "batch": pa.record_batch,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
}


def per_user(user, spend):
    return np.sum(np.asarray(spend)) / len(set(np.asarray(user).tolist()))


def assert_is_mean_of_totals(verb, result):
    expected = verb(np.mean, TOTALS)
    assert_same(expected, result)
    assert np.allclose(result.confidence_interval(), expected.confidence_interval())


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_keeps_its_type_and_a_cluster_drawn_twice_is_two(verb, kind):
    table = TABLES[kind](FRAME)

    def function(d):
        assert type(d) is type(table)
        d = d.collect() if kind == "lazy" else d
        return per_user(d["text"], d["spend"])

    assert_is_mean_of_totals(verb, verb(function, table, groups="text"))


@pytest.mark.parametrize("dtype", ["int8", "float32", "Int64", "category", "datetime64[s]", "str"])
@pytest.mark.parametrize("verb", [BOOTSTRAP, VERBS[3]])
def test_labels_keep_their_type(verb, dtype):
    frame = FRAME.astype({"user": dtype})

    def function(d):
        assert str(d.user.dtype) == str(frame.user.dtype)
        return d.groupby("user", observed=False).spend.sum().mean()

    assert_is_mean_of_totals(verb, verb(function, frame, groups="user"))


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda d: per_user(d.user, d.spend), [FRAME]),
        (lambda d: d.groupby("user").spend.sum().mean(), [FRAME.set_index("user")]),
        (
            lambda d: d.groupby("user").spend.sum().mean(),
            [FRAME.set_index(["spend", "user"], drop=False)[["spend"]]],
        ),
        (lambda s: s.groupby(level=0).sum().mean(), [FRAME.set_index("user").spend]),
        (lambda X: per_user(*X.T), [FRAME[["user", "spend"]].to_numpy()]),
        (lambda x, y: per_user(y, x), [FRAME.spend.to_numpy(), USER]),
        (lambda x, y: x.groupby(y).sum().mean(), [FRAME.spend, FRAME.user]),
        (per_user, [pl.Series(USER), FRAME.spend.to_numpy()]),
    ],
)
@pytest.mark.parametrize("verb", VERBS[:2])
def test_labels_passed_as_an_array_are_found(verb, function, data):
    assert_is_mean_of_totals(verb, verb(function, *data, groups=USER))


@pytest.mark.parametrize(
    "function", [lambda d: d.user.cov(d.spend), lambda d: d.user.max(), lambda d: d.user.mean()]
)
@pytest.mark.filterwarnings("ignore:.*(does not vary|equal the estimate)")
def test_labels_that_are_values_are_kept(function):
    with pytest.warns(dh.CalibrationWarning, match="clusters are renamed"):
        result = BOOTSTRAP(function, FRAME, groups="user")
    assert_same(BOOTSTRAP(function, FRAME, groups="text"), result)


@pytest.mark.parametrize("kind", TABLES)
def test_columns_are_chosen_and_incomplete_rows_dropped(kind):
    frame = FRAME.assign(junk=np.nan, y=FRAME.spend.where(USER > 1))

    def function(d, y):
        d = d.collect() if kind == "lazy" else d
        return per_user(d["text"], np.asarray(d["spend"]) * np.asarray(y))

    run = partial(BOOTSTRAP, function, TABLES[kind](frame), "y", groups="text", missing="drop")
    expected = BOOTSTRAP(function, TABLES[kind](frame[USER > 1]), "y", groups="text")
    for options in ({"exclude": "junk"}, {"columns": ["spend"]}):
        with pytest.warns(dh.DataWarning, match="Dropped 3 of 100 rows.*3 in 'y'"):
            assert_same(expected, run(**options))
    for option in ({"categorical": ["user"]}, {"delimiter": ";"}):
        with pytest.raises(dh.InputError, match=f"{next(iter(option))} does not apply"):
            run(**option)


def test_arrays_and_models_take_the_reading_options():
    x = np.ma.masked_greater(FRAME.spend.where(USER > 1).to_numpy(), 5)
    with pytest.warns(dh.DataWarning, match="Dropped"):
        result = BOOTSTRAP(np.mean, x, missing="drop")
    assert_same(BOOTSTRAP(np.mean, x.data[x.data <= 5]), result)
    frame = FRAME.assign(user=USER % 3)
    for options in ({"exclude": "text"}, {"exclude": "text", "categorical": "user"}):
        run = partial(BOOTSTRAP, X=frame, y="spend", scheme="pairs", **options)
        assert_same(run(dh.OLS()), run(LinearRegression()))
