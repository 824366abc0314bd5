"""Arrays of every kind, ingested or read in place."""

import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import dhboot as dh
from dhboot.data.inputs import gather
from dhboot.data.readers import blocks

X = np.random.default_rng(0).integers(-3, 4, size=(50, 7)).astype(float)
Y = np.arange(50.0)
ARRAYS = {
    "numpy": lambda: X,
    "fortran": lambda: np.asfortranarray(X),
    "int8": lambda: X.astype(np.int8),
    "lists": X.tolist,
    "sparse": lambda: scipy.sparse.coo_array(X),
    "dask": lambda: da.from_array(X, chunks=((20, 1, 29), (3, 4))),
    "sparse dask": lambda: da.from_array(X, chunks=(9, 4)).map_blocks(scipy.sparse.csr_matrix),
    "zarr": lambda: zarr.array(X, chunks=(11, 2)),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_arrays_are_read_in_place_and_ingested(form, tmp_path):
    tile = gather(ARRAYS[form](), Y).table.part(slice(5, 40), np.array([6, 1])).read()
    np.testing.assert_array_equal(tile.X, X[5:40, [6, 1]])
    data = dh.ingest((ARRAYS[form](), Y), tmp_path / "d.zarr", chunks=(16, 3))
    assert data.dtype == (np.int8 if form == "int8" else np.float64)
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "d.zarr")["y"][:], Y)
    np.testing.assert_array_equal(da.from_zarr(tmp_path / "d.zarr", component="X"), X)


@pytest.mark.parametrize("version", [2, 3])
def test_other_programs_stores(version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    group = zarr.open_group("g.zarr", mode="w", zarr_format=version)
    sparse = np.where(Y[:, None] < 20, 0, X)  # Zarr leaves out the chunks of zeros
    shards = {"shards": (26, 4)} if version == 3 else {}
    group.create_array("X", data=sparse, chunks=(13, 2), **shards)
    group.create_array("y", data=Y, chunks=(9,))
    group.create_array("site", data=np.arange(50) % 5)
    group.attrs["columns"] = list("abcdefg")
    sources = (group, "g.zarr", dh.open_dataset("g.zarr"))
    tables = [gather(source).table for source in sources]
    tables.append(gather("g.zarr/X", group["y"]).table)
    assert gather("g.zarr", groups="site").table.layout.n_units == 5
    assert gather("g.zarr").names == list("abcdefg")
    sent = pickle.dumps(tables)
    monkeypatch.chdir("/")
    for table in pickle.loads(sent):
        assert table.X.source.addressable
        np.testing.assert_array_equal(table.read().X, sparse)
        np.testing.assert_array_equal(table.read().y, Y)


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_incomplete_rows_go_from_all_arrays_alike(wrap, tmp_path):
    holed, y, sites = X.copy(), Y.copy(), ["a", "b"] * 25
    holed[4, 2], y[9], sites[30] = np.nan, np.nan, None
    with pytest.raises(dh.InputError, match="2' is missing in row 4 "):
        dh.ingest(wrap(holed), tmp_path / "d.zarr")
    with pytest.warns(dh.DataWarning, match="Dropped 3 of 50"):
        data = dh.ingest((wrap(holed), y), tmp_path / "d.zarr", groups=sites, missing="drop")
    tile, kept = gather(data).table.read(), np.delete(np.arange(50), [4, 9, 30])
    np.testing.assert_array_equal(tile.X, X[kept])
    np.testing.assert_array_equal(tile.y, kept)
    np.testing.assert_array_equal(tile.units, kept % 2)


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_a_narrow_type_never_changes_a_whole_number(wrap, tmp_path):
    np.testing.assert_array_equal(dh.ingest(wrap(X), tmp_path / "a", dtype="int8").X, X)
    for values, dtype in ((X / 2, "int8"), (X * 100, "int8"), (X * 1e300, "float32")):
        with pytest.raises(dh.InputError, match=f"which {dtype} cannot store"):
            dh.ingest(wrap(values), tmp_path / "b", dtype=dtype)
    with pytest.raises(dh.InputError, match="negative"):
        dh.ingest(wrap(X), tmp_path / "b", sample_weight=Y - 1)


@pytest.mark.parametrize("text", [False, True])
def test_ingest_holds_a_fraction_of_the_file(text, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**17)
    n, header = 400_000, ",".join(f"c{j}" for j in range(20))
    rows = (f"{k}{',1' * 18},{'ab'[k % 2] if text else k % 2}\n" for k in range(n))
    (tmp_path / "t.csv").write_text(header + "\n" + "".join(rows))
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            data = dh.ingest(tmp_path / "t.csv", tmp_path / "d.zarr", chunks=4096)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * 20 / 3
    expected = np.column_stack([np.arange(n), np.arange(n) % 2])
    np.testing.assert_array_equal(data.X[:, [0, 19]], expected)
