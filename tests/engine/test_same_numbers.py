"""One seed gives the same replicates wherever the data are and whatever runs them."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import dhboot as dh
from tests.references import assert_same, regression

X, Y = regression(5000, 6)
X = X.astype(np.float32).astype(np.float64)
CASES = {
    "wild": {"scheme": "wild"},
    "residual": {"scheme": "residual"},
    "studentized pairs": {"scheme": "pairs", "studentize": True},
    "clusters": {"scheme": "bayesian", "groups": np.arange(5000) * 7 % 1100},
    "strata": {"scheme": "pairs", "strata": np.arange(5000) % 3, "sample_weight": 1 + Y**2},
}


@pytest.mark.parametrize("case", CASES)
def test_any_input_chunking_and_scheduler(case, client, small_tasks, tmp_path):
    run = partial(dh.bootstrap, dh.OLS(), n_resamples=140, rng=7, **CASES[case])
    expected = run(X, Y)
    store = dh.ingest((X.astype(np.float32), Y), tmp_path / "own", chunks=(777, 4))
    foreign = zarr.create_array(tmp_path / "foreign", data=X, chunks=(333, 5), zarr_format=2)
    lazy = da.from_array(X, chunks=(1234, 2)), da.from_array(Y, chunks=999)
    inputs = [(pd.DataFrame(X).assign(y=Y), "y"), (store,), (foreign, Y), lazy]
    for data in inputs:
        assert_same(expected, run(*data))
    with small_tasks("256 KiB"):
        for data in [(np.asfortranarray(X), Y), (store,), lazy]:
            assert_same(expected, run(*data))
        assert_same(expected, run(store, client=client))
    with dask.config.set(scheduler="sync"):
        assert_same(expected, run(X, Y))
    assert_same(expected, run(X, Y, client=client))


def test_integer_storage_is_as_accurate(tmp_path):
    counts = np.random.default_rng(0).integers(0, 250, size=(3000, 4)).astype(np.uint8)
    store = dh.ingest((counts, Y[:3000]), tmp_path / "data")
    run = partial(dh.bootstrap, n_resamples=20, rng=1)
    assert_same(run(dh.OLS(), counts.astype(float), Y[:3000]), run(dh.OLS(), store))
    assert_same(run(dh.Mean(), counts.astype(float)), run(dh.Mean(), store))


def test_a_short_run_is_the_start_of_a_long_one():
    short, long = (dh.bootstrap(dh.OLS(), X, Y, n_resamples=b, rng=1) for b in (50, 400))
    assert np.allclose(short.replicates, long.replicates[:50], rtol=1e-12)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1), np.random.SeedSequence(2)])
def test_the_seed_repeats_the_run(rng):
    run = partial(dh.bootstrap, dh.Mean(), X[:50], n_resamples=20)
    first = run(rng=rng)
    assert np.array_equal(first.replicates, run(rng=first.seed).replicates)
    assert not np.array_equal(first.replicates, run(rng=first.seed + 1).replicates)


def test_plan_reads_nothing():
    def explode(block):
        raise AssertionError("X was read")

    lazy = da.zeros((10**7, 50), chunks=(10**5, 50)).map_blocks(explode, meta=np.empty((0, 0)))
    plan = dh.plan(dh.OLS(), lazy, lazy[:, 0])
    assert (plan.scheme, plan.passes, plan.bytes_read) == ("wild", 3, 3 * lazy.nbytes)
    assert "leverage" in plan.reason
