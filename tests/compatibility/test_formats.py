"""Stores that earlier releases wrote still open whole, and their runs still resume."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dhboot as dh
from tests.compatibility.format_calls import FINISHED, SETTINGS, calls, frame


@pytest.fixture(params=["format-1"])
def old(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / request.param, tmp_path / "old")


def design():
    table = frame()
    indicators = [table["arm"] == level for level in ("drug", "placebo")]
    return np.column_stack([table["dose"], *indicators]), table["outcome"].to_numpy()


def test_the_dataset(old):
    data, (X, y) = dh.open_dataset(old / "dataset.zarr"), design()
    assert (len(data.names), data.names[0], data.response) == (3, "dose", "outcome")
    assert_array_equal(data.X, X)
    assert_array_equal(data.y, y)
    assert_array_equal(zarr.open_group(old / "dataset.zarr", mode="r")["X"][:], X)


@pytest.mark.parametrize("kind", ["fit", "jackknife", "bootstrap"])
def test_a_result_gives_the_table_that_it_gave(old, kind):
    result, (X, y) = dh.open_result(old / f"{kind}.zarr"), design()
    then = pd.read_csv(old / f"{kind}.csv", index_col="name")
    now = result.summary().reset_index().set_index("name")
    assert list(now.index) == list(then.index)
    for column in ("estimate", "standard_error", "low", "high", "pvalue", "pvalue_adjusted"):
        assert_allclose(now[column], then[column], rtol=1e-9)
    assert_allclose(result.estimate, np.linalg.lstsq(np.c_[np.ones(len(y)), X], y)[0], atol=1e-12)


def test_results_hold_all_that_fresh_ones_do(old):
    fresh = calls(old / "dataset.zarr")
    stored = {kind: dh.open_result(old / f"{kind}.zarr") for kind in fresh}
    for kind in fresh:
        assert_allclose(stored[kind].covariance(), fresh[kind].covariance(), atol=1e-9)
        assert (stored[kind].seed, stored[kind].scheme) == (1, fresh[kind].scheme)
    assert_allclose(stored["jackknife"].pseudovalues, fresh["jackknife"].pseudovalues, atol=1e-9)
    assert_allclose(stored["bootstrap"].replicates, fresh["bootstrap"].replicates, atol=1e-8)
    for method in ("bca", "studentized"):
        then, now = (r["bootstrap"].confidence_interval(method=method) for r in (stored, fresh))
        assert_allclose(then, now, atol=1e-7)


def test_zarr_alone_reads_the_replicates(old):
    root = zarr.open_group(old / "bootstrap.zarr", mode="r")
    group = root[root.attrs["dhboot_result"]["group"]]
    assert_array_equal(group["replicates"][:], dh.open_result(old / "bootstrap.zarr").replicates)


def test_an_unfinished_run_resumes_from_its_replicates(old):
    out = old / "unfinished.zarr"
    with pytest.raises(dh.InputError, match="unfinished run"):
        dh.open_result(out)
    (entry,) = out.glob("journal/replicates-1/*")
    dh.bootstrap(dh.OLS(), old / "dataset.zarr", out=out, **SETTINGS)
    batches = {path.name: range(*map(int, path.name.split("-"))) for path in entry.parent.iterdir()}
    assert len(batches[entry.name]) == FINISHED
    # A replicate that was made again would be in two batches.
    numbers = sorted(b for batch in batches.values() for b in batch)
    assert numbers == list(range(SETTINGS["n_resamples"]))
    resumed, whole = dh.open_result(out), dh.open_result(old / "bootstrap.zarr")
    assert_allclose(resumed.replicates, whole.replicates, atol=1e-8)
    assert_allclose(resumed.max_null, whole.max_null, rtol=1e-6)
