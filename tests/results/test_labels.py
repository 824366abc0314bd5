"""Whatever has labels goes by them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dhboot as dh

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(90, 3)), columns=["a", "b", "y"])
FRAME["batch"] = ["A", "B", "C"] * 30
NAMES = ("intercept", "a", "b", "batch=B", "batch=C")
ROWS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, -1, 1.0]])
TABLE = pd.DataFrame(ROWS, ["a - b", "C - B"], NAMES)


def fit(targets=None):
    return dh.fit(dh.OLS(), FRAME, "y", targets=targets)


def bootstrap(targets=None):
    return dh.bootstrap(dh.OLS(), FRAME, "y", targets=targets, n_resamples=199, rng=1)


@pytest.mark.parametrize(
    ("targets", "names"),
    [
        (TABLE.iloc[:, ::-1], TABLE.index),
        (TABLE.drop(columns="intercept"), TABLE.index),
        (TABLE.iloc[:, ::-1].to_dict("index"), TABLE.index),
        (dict(zip(TABLE.index, ROWS, strict=True)), TABLE.index),
        (TABLE.iloc[0, ::-1], ["a - b"]),
        (pd.Series({"b": -1, "a": 1}), ["contrast0"]),
        ({"b": -1, "a": 1}, ["contrast0"]),
        ([{"b": -1, "a": 1}, TABLE.iloc[1, ::-1]], ["contrast0", "contrast1"]),
        (pa.table(TABLE.iloc[:, ::-1].to_dict("list")), ["contrast0", "contrast1"]),
        (pd.DataFrame(ROWS), ["contrast0", "contrast1"]),
    ],
)
def test_contrasts(targets, names):
    rows, whole, result = ROWS[: len(names)], bootstrap(), bootstrap(targets)
    assert list(result.names) == list(names)
    assert_allclose(result.estimate, rows @ whole.estimate)
    assert_allclose(result.replicates, whole.replicates @ rows.T, atol=1e-6)


def test_labelled_contrasts_of_wide_data():
    X = RNG.normal(size=(12, 2100))
    result = dh.fit(dh.Mean(), X, targets={"gap": {"x2050": 1, "x3": -1}})
    assert result.names == ("gap",)
    assert_allclose(result.estimate, (X[:, 2050] - X[:, 3]).mean())


MASK = pd.Series([False, True, False, False, True], NAMES)


@pytest.mark.parametrize(
    ("wanted", "positions"),
    [
        (MASK[::-1], [1, 4]),
        (MASK[::-1].astype("boolean"), [1, 4]),
        (MASK[::-1].to_dict(), [1, 4]),
        (MASK.reset_index(drop=True), [1, 4]),
        (MASK.reset_index(drop=True)[::-1], [1, 4]),
        (pd.Series({"y": False, "batch": True, "a": True}), [1, 3, 4]),
        (pd.Series(NAMES)[[4, 1]], [4, 1]),
        (pd.Series([4, 1], [7, 9]), [4, 1]),
        ({"batch=C", "b", "a"}, [1, 2, 4]),
        ("batch", [3, 4]),
        (["batch", "a"], [3, 4, 1]),
    ],
)
def test_picking_parameters(wanted, positions):
    whole, names = fit(), [NAMES[j] for j in positions]
    assert list(fit(wanted).names) == names
    assert whole.group_test(wanted) == whole.group_test(positions)
    ax = whole.plot(parameter=wanted, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == names


def test_an_exact_name_wins_over_indicators():
    frame = FRAME[["a", "b", "y"]].set_axis(["x", "x=1", "x=2"], axis=1)
    assert dh.fit(dh.Mean(), frame, targets="x").names == ("x",)


def test_a_text_column_as_a_covariate():
    result = dh.fit(dh.Marginal("batch"), FRAME, "y")
    assert result.names == ("a", "b")
    assert_allclose(result.estimate[0], dh.fit(dh.OLS(), FRAME.drop(columns="b"), "y").estimate[1])


def test_columns_named_by_numbers():
    frame = FRAME[["a", "b"]].set_axis([2020, 2010], axis=1)
    result = dh.fit(dh.Mean(), frame)
    assert_allclose(result.pvalues(frame.mean()[::-1]), 1)


@pytest.mark.parametrize("verb", [fit, bootstrap])
def test_a_null_goes_by_its_labels(verb):
    result, null = verb(), np.array([0, 0.3, -0.2, 0.1, 0.1])
    expected = result.pvalues(null)
    series = pd.Series(null, NAMES)[::-1]
    for given in (
        series,
        series.to_dict(),
        pd.Series(null)[::-1],
        {"batch": 0.1, "b": -0.2, "a": 0.3},
    ):
        assert_array_equal(result.pvalues(given), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(TABLE.rename(columns={"b": "bb"})), "no parameter 'bb'"),
        (lambda: fit(TABLE.set_axis(["x", "x"])), "same name"),
        (lambda: fit(TABLE.replace(0, np.nan)), "Give 0"),
        (lambda: fit({"batch": 1, "a": -1}), "several indicators"),
        (lambda: fit({"gap": {"a": "1"}}), "Give a number"),
        (lambda: fit({}), "not all zero"),
        (lambda: fit([[1, 0], [1]]), "rows of 5 numbers"),
        (lambda: fit(["batch", "batch=B"]), "twice"),
        (lambda: fit("bat"), "no parameter 'bat'"),
        (lambda: fit(pd.Series([True] * 4)), "mask of 4"),
        (lambda: fit(pd.Series([True] * 5, range(10, 15))), "has the labels 10"),
        (lambda: fit().group_test(pd.Series({"a": 0, "b": 1})), "True or False"),
        (lambda: fit().pvalues({"aa": 1}), "no parameter 'aa'"),
        (lambda: fit().pvalues(pd.Series([1, 2], ["a", "a"])), "twice"),
        (lambda: fit().pvalues({"a": np.nan}), "finite"),
    ],
)
def test_labels_that_do_not_fit(call, message):
    with pytest.raises(dh.InputError, match=message):
        call()
