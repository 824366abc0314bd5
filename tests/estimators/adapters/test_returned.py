"""What users' code returns is matched by label, and missing in any spelling is a failure."""

from collections import namedtuple
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import dhboot as dh
from tests.references import assert_same, regression

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
X, Y = regression(60, 2)
VERBS = [
    partial(dh.bootstrap, n_resamples=20, rng=1),
    dh.jackknife,
    partial(dh.subsample, n_resamples=20, rng=1),
    partial(dh.little_bootstraps, n_subsets=4, n_resamples=5, rng=1),
]
FORMS = {
    "dict": dict,
    "series": pd.Series,
    "tuple": lambda d: namedtuple("Values", d)(**d),
    "pandas": lambda d: pd.DataFrame([d]),
    "polars": lambda d: pl.DataFrame([d]),
    "arrow": lambda d: pa.Table.from_pylist([d]),
}


def in_any_order(x):
    items = [("mean", x.mean()), ("spread", x.std())]
    return dict(items if x.mean() >= Y.mean() else items[::-1])


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("form", FORMS)
def test_values_are_matched_by_label(verb, form):
    result = verb(lambda x: FORMS[form](in_any_order(x)), Y)
    expected = verb(lambda x: (x.mean(), x.std()), Y)
    assert result.names == ("mean", "spread")
    assert_same(expected, result)
    assert np.allclose(result.confidence_interval(), expected.confidence_interval())


@pytest.mark.parametrize("verb", VERBS)
def test_a_label_that_a_replicate_lacks_is_nan(verb):
    arm = pd.Series(np.repeat(["a", "b", "c"], [30, 29, 1]))
    with pytest.warns(dh.DataWarning, match="touches 'c'"):
        result = verb(lambda s: s.value_counts(normalize=True), arm)
    expected = np.asarray(verb(lambda s: [(s == k).mean() for k in "abc"], arm).replicates)
    assert np.allclose(result.replicates, np.where(expected > 0, expected, np.nan), equal_nan=True)


@pytest.mark.parametrize("verb", VERBS)
def test_new_labels_and_repeated_ones_that_move_are_refused(verb):
    with pytest.raises(dh.InputError, match="did not give at first"):
        verb(lambda x: {f"{x.mean()}": x.std()}, Y)
    with pytest.raises(dh.InputError, match="repeated"):
        verb(lambda x: pd.concat([pd.Series(in_any_order(x))] * 2), Y)
    assert verb(lambda x: pd.Series([x.mean(), x.std()], ["a", "a"]), Y).n_failed == 0


@pytest.mark.parametrize("verb", [VERBS[0], VERBS[2]])
def test_a_model_that_lacks_a_class_fails(verb):
    labels = np.repeat(["x", "y", "z"], [30, 29, 1])
    options = {"size": 40} if verb.func is dh.subsample else {}
    result = verb(LogisticRegression(), X, labels, **options)
    lacks = np.array([result.replay(b).weights[-1] == 0 for b in range(20)])
    assert 0 < lacks.sum() == result.n_failed
    assert np.array_equal(np.isnan(result.replicates), np.tile(lacks[:, None], 9))


@pytest.mark.parametrize("rare", ["a", "b"])
def test_a_one_hot_level_that_is_absent(rare):
    """Without the reference level 'a', every other coefficient would mean something else."""
    arm = np.array([rare, *np.resize([k for k in "abc" if k != rare], 59)])
    model = make_pipeline(OneHotEncoder(drop="first", sparse_output=False), LinearRegression())
    result = VERBS[0](model, pd.DataFrame({"arm": arm}), Y)
    assert result.n_failed > 0
    for b in range(20):
        w = result.replay(b).weights
        means = pd.Series(w * Y).groupby(arm).sum() / pd.Series(w).groupby(arm).sum()
        expected = [means["a"], means["b"] - means["a"], means["c"] - means["a"]]
        assert np.allclose(result.replicates[b], expected, equal_nan=True)
    assert VERBS[0](Ridge(), X, Y).n_failed == 0


MISSING = [np.ma.masked, None, pd.NA, pd.NaT, np.datetime64("NaT", "s"), pa.scalar(None, "float")]


@pytest.mark.parametrize(
    "returned",
    [
        *MISSING,
        *([gap, 1.0] for gap in MISSING),
        *({"b": 1.0, "a": gap} for gap in MISSING),
        np.ma.array([0, 1], mask=[True, False]),
        pd.Series([None, 1], ["a", "b"], "Int64"),
        pl.Series([None, 1]),
        pl.Series([None, True]),
        pa.array([None, 1]),
        pl.DataFrame({"a": [None], "b": [1]}),
    ],
)
def test_a_missing_result_is_a_failed_replicate(returned):
    low = VERBS[0](np.mean, Y).replicates[:, 0] < Y.mean()
    with pytest.warns(dh.DataWarning, match="gave NaN"):
        result = VERBS[0](lambda x: returned if x.mean() < Y.mean() else {"a": 5, "b": 2}, Y)
    assert result.n_failed == low.sum() > 0
    assert np.array_equal(result.replicates[:, 0], np.where(low, np.nan, 5), equal_nan=True)


class Moments(dh.Statistic):
    """Gives its labelled rows and columns in orders that depend on the data."""

    def names(self, columns):
        return ["first", "second"]

    def terms(self, X, y):
        frame = pd.DataFrame({"x": X[:, 0], "xx": X[:, 0] ** 2}).sort_values("x")
        return frame if X[0, 0] == Y[0] else frame[["xx", "x"]]

    def finish(self, sums, weight):
        return pd.DataFrame(sums / weight, columns=["first", "second"]).iloc[::-1, ::-1]


@pytest.mark.parametrize("verb", VERBS)
def test_a_statistics_labels_are_matched(verb, small_tasks):
    y = np.append(Y, np.random.default_rng(0).normal(size=2500))
    with small_tasks("16 KiB"):
        result = verb(Moments(), y)
    assert_same(verb(dh.Mean(), np.column_stack([y, y**2])), result)


class Custom(dh.Statistic):
    def __init__(self, **methods):
        vars(self).update(methods)

    def terms(self, X, y):
        return X

    def finish(self, sums, weight):
        return sums / weight


def test_a_statistics_masked_values_are_failures():
    means = VERBS[0](Custom(), Y).replicates
    result = VERBS[0](Custom(finish=lambda s, w: np.ma.masked_less(s / w, Y.mean() - 1e-9)), Y)
    assert result.n_failed == (means < Y.mean()).sum() > 0


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("method", ["terms", "finish", "names"])
def test_an_exception_in_a_statistic_has_its_traceback(verb, method):
    def broken(*_):
        return 1 / 0

    with pytest.raises(dh.RunError, match=rf"(?s)Custom.{method} raised ZeroDiv.*in broken"):
        verb(Custom(**{method: broken}), Y)


def test_terms_that_lie_on_their_side_are_refused():
    with pytest.raises(dh.InputError, match=r"terms returned shape \(2, 60\)"):
        dh.bootstrap(Custom(terms=lambda X, y: [X[:, 0], X[:, 1]]), X)


@pytest.mark.parametrize("index", [None, np.arange(60) * 7 % 60])
def test_a_samplers_rows_are_matched_by_label(index):
    frame, y = pd.DataFrame(X, index), pd.Series(Y, index)

    def run(sampler, estimator=lambda X, y: X[0].cov(y)):
        scheme = dh.Parametric(lambda rng, *data: sampler(rng, data[-1]))
        return VERBS[0](estimator, frame, y, scheme=scheme)

    expected = run(lambda rng, y: y + rng.normal(size=60))
    assert_same(expected, run(lambda rng, y: (y + rng.normal(size=60)).sort_values()))
    assert_same(expected, run(lambda rng, y: pd.Series(Y + rng.normal(size=60))))
    permuted = run(lambda rng, y: pd.Series(y.sample(frac=1, random_state=rng).to_numpy()))
    assert_same(permuted, run(lambda rng, y: y.sample(frac=1, random_state=rng)))
    with pytest.raises(dh.InputError, match="shuffled index"):
        run(lambda rng, y: pd.Series(y + rng.normal(size=60)).sort_values(), dh.OLS())
    with pytest.raises(dh.InputError, match="finite responses"):
        run(lambda rng, y: np.ma.masked_less(y, y.mean()), dh.OLS())
