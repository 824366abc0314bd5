"""The built-in statistics, and subsets of a store, against NumPy."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dhboot as dh
from dhboot.data.store.arrays import ChunkGrid
from dhboot.solvers import quantiles
from tests.references import assert_same, least_squares, regression

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([2, 9, 150, 6000]),
    q=st.sampled_from([0, 0.01, 0.3, 0.5, 1]),
    digits=st.sampled_from([0, 2, 9]),
    weighted=st.booleans(),
    scheme=st.sampled_from(["pairs", "bayesian"]),
)
def test_quantiles_are_numpys(n, q, digits, weighted, scheme):
    rng = np.random.default_rng(n)
    X, weights = rng.normal(size=(n, 2)).round(digits), rng.random(n) if weighted else None
    options = {"scheme": scheme, "sample_weight": weights, "n_resamples": 6, "rng": 1}
    result = dh.bootstrap(dh.Quantile(q), X, **options)
    for b in range(6):
        w = result.replay(b).weights
        if weighted or scheme == "bayesian":
            expected = np.quantile(X[w > 0], q, 0, weights=w[w > 0], method="inverted_cdf")
        else:
            expected = np.quantile(np.repeat(X, w.astype(int), axis=0), q, axis=0)
        assert np.allclose(result.replicates[b], expected)


@pytest.mark.parametrize("digits", [1, 3, 15])
@pytest.mark.parametrize("q", [0, 0.3, 0.5])
@pytest.mark.parametrize("ordered", [False, True])
def test_one_long_columns_packed_tallies_give_numpys_quantiles(digits, q, ordered):
    x = np.random.default_rng(digits).normal(size=150_001).round(digits)
    x = np.sort(x) if ordered else x
    result = dh.bootstrap(dh.Quantile(q), x, n_resamples=4, rng=1)
    resamples = (np.repeat(x, result.replay(b).weights.astype(int)) for b in range(4))
    expected = [np.quantile(resample, q) for resample in resamples]
    assert np.allclose(result.replicates[:, 0], expected, rtol=0, atol=1e-12)


def test_a_quantile_outside_its_window_gets_a_wider_one(monkeypatch, small_tasks):
    x = np.sort(np.random.default_rng(0).normal(size=9000))
    run = partial(dh.bootstrap, X=x, groups=np.arange(9000) // 600, n_resamples=30, rng=1)
    monkeypatch.setattr(quantiles, "REACH", 0.1)
    with small_tasks():
        ours = run(dh.Quantile())
    assert_same(run(np.median), ours)


@pytest.mark.parametrize("q", [0, 0.25, 0.5, 0.9, 1])
@pytest.mark.parametrize("weights", [None, 1 + np.arange(41) % 3, 0.3 + np.arange(41) % 3])
def test_the_closed_jackknife_of_a_quantile_is_brute_force(q, weights):
    x = np.random.default_rng(0).normal(size=41).round(1)
    result = dh.jackknife(dh.Quantile(q), x, sample_weight=weights)
    refits = [dh.fit(dh.Quantile(q), x, sample_weight=result.replay(i).weights) for i in range(41)]
    assert np.allclose(result.replicates, [refit.estimate for refit in refits])


def test_a_quantiles_analytic_error_is_the_asymptotic_one():
    """The slope of the cdf is measured to 3%, and the tolerance is 16%: alarms under 1e-6."""
    x = np.random.default_rng(0).normal(size=300_000)
    expected = (np.pi / 2 / len(x)) ** 0.5
    assert dh.fit(dh.Quantile(), x).standard_error == pytest.approx(expected, rel=0.16)


def test_an_offset_costs_no_digits():
    X, y = regression(500, 2)
    X = np.round(X * 1024) / 1024
    run = partial(dh.bootstrap, n_resamples=20, rng=1)
    assert_same(run(dh.Variance(), X), run(dh.Variance(), X + 1e9))
    assert_same(run(dh.Correlation(), X, y), run(dh.Correlation(), X + 1e9, y))


@pytest.mark.parametrize(
    "verb", [partial(dh.subsample, size=30), partial(dh.little_bootstraps, size=30)]
)
@pytest.mark.parametrize("groups", [None, np.arange(20_000) * 7 % 5000], ids=["rows", "clusters"])
def test_subsets_of_a_large_store_take_one_pass(verb, groups, tmp_path, monkeypatch, small_tasks):
    X, y = regression(20_000, 2)
    store, reads = dh.ingest((X, y), tmp_path / "data", chunks=(1024, 2)), Counter()
    read = ChunkGrid.read_into

    def counted(grid, i, j, chunk):
        reads[grid.location.url.endswith("X"), i] += 1
        read(grid, i, j, chunk)

    monkeypatch.setattr(ChunkGrid, "read_into", counted)
    with small_tasks("256 KiB"):
        dh.fit(dh.OLS(), store, groups=groups)
        fitting = reads[True, 7]
        result = verb(dh.OLS(), store, groups=groups, n_resamples=10, rng=1)
    assert reads[True, 7] == 2 * fitting + 1
    assert_same(verb(dh.OLS(), X, y, groups=groups, n_resamples=10, rng=1), result)
    assert np.allclose(result.replicates[-1], least_squares(X, *result.replay(-1)))


@pytest.mark.parametrize(
    "verb",
    [
        partial(dh.subsample, size=1500),
        partial(dh.subsample, replace=True),
        dh.little_bootstraps,
        partial(dh.jackknife, delete=1000),
    ],
)
def test_every_verb_is_scaled_to_the_error_of_a_mean(verb):
    """Monte Carlo errors of 1.8% at most against a tolerance of 9%: alarms under 1e-6 each."""
    x = np.random.default_rng(0).normal(size=3000)
    assert verb(dh.Mean(), x, rng=1).standard_error == pytest.approx(x.std() / 3000**0.5, rel=0.09)


def test_delete_d_over_all_sets_is_exact_for_a_mean():
    x = np.random.default_rng(0).normal(size=9)
    result = dh.jackknife(dh.Mean(), x, delete=3)
    assert result.n_resamples == 84
    assert result.standard_error == pytest.approx(x.std(ddof=1) / 3)


@pytest.mark.parametrize("kind", [dh.Mean, dh.Variance, dh.Quantile, dh.Correlation])
def test_columns_that_are_not_named_are_neither_read_nor_refused(kind, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=[*"aby"])
    y = "y" if kind is dh.Correlation else None
    expected = dh.fit(kind(), frame[["b", "a", "y"] if y else ["b", "a"]], y)
    store = dh.ingest(frame.assign(other=1.0), tmp_path / "store")
    frame = frame.assign(day=pd.Timestamp("2020-01-01"), gaps=np.nan, id=frame["a"].astype(str))
    frame.to_parquet(tmp_path / "events.parquet")
    for data in frame, tmp_path / "events.parquet", store:
        result = dh.fit(kind(columns=["b", "a"]), data, y)
        assert list(result.names) == ["b", "a"]
        assert np.allclose(result.estimate, expected.estimate)
    with pytest.raises(dh.InputError, match="must name one or more columns"):
        kind(columns=[0])
