"""Zarr arrays mean what their writer meant: xarray's encodings, and copies of our own."""

import numpy as np
import pytest
import xarray as xr
import zarr

import dhboot as dh
from dhboot.data.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:xarray", "ignore::UserWarning:zarr")
X = np.random.default_rng(0).integers(0, 250, (12, 3)).astype(float)
X[0, 0] = 0
GAPPED = np.where(np.eye(12, 3, -2), np.nan, X)


@pytest.fixture(params=[2, 3])
def write(request, tmp_path):
    def write(encoding=None, **arrays):
        data, path = xr.Dataset(arrays), tmp_path / "a.zarr"
        data.to_zarr(path, mode="w", zarr_format=request.param, encoding=encoding)
        return path

    return write


@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9999.0},
        {"missing_value": -9999.0},
        {"missing_value": 1e20, "dtype": "float32"},
        {"_FillValue": 9.96921e36, "dtype": "float32"},
        {"_FillValue": -1, "dtype": "int16"},
        {"_FillValue": -999, "dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0},
        {"_FillValue": -1, "dtype": "int8", "_Unsigned": "true"},
    ],
    ids=str,
)
def test_encodings_are_read_as_xarray_reads_them(write, encoding):
    path = write({"X": encoding, "y": encoding}, X=(("i", "j"), GAPPED), y=("i", GAPPED[:, 1]))
    data, theirs = dh.open_dataset(path), xr.open_zarr(path)
    np.testing.assert_array_equal(theirs.X, GAPPED)
    np.testing.assert_array_equal(data.X, theirs.X)
    np.testing.assert_array_equal(data.y, theirs.y)
    with pytest.raises(dh.InputError, match="'x0' is missing in row 2"):
        dh.fit(dh.Mean(), zarr.open_group(path)["X"])


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({}, [0, 1, 2, 3]),
        ({"_FillValue": "NaN"}, [0, 1, 2, 3]),
        ({"missing_value": [1, 3]}, [0, np.nan, 2, np.nan]),
        ({"valid_range": [1, 2], "scale_factor": 10}, [np.nan, 10, 20, np.nan]),
        ({"valid_max": 25.0, "scale_factor": 10}, [0, 10, 20, np.nan]),
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_attributes_of_plain_arrays(tmp_path, version, attributes, expected):
    zarr.create_array(tmp_path, data=np.arange(4), attributes=attributes, zarr_format=version)
    np.testing.assert_array_equal(dh.open_dataset(tmp_path).X[:, 0], expected)


def test_a_missing_label_is_not_a_cluster(write):
    encoding = {"site": {"_FillValue": -1, "dtype": "int8"}}
    path = write(encoding, X=(("i", "j"), X), site=("i", [1, 2, np.nan] * 4))
    with pytest.raises(dh.InputError, match="groups is missing in row 2"):
        gather(path, groups="site")


@pytest.mark.parametrize(
    ("values", "attributes", "message"),
    [
        (np.datetime64("2020-01-01", "ns") + np.arange(12) // 3 * 10**9, {}, "dates"),
        ((np.arange(12) // 3 * 10**9).astype("m8[ns]"), {}, "durations"),
        (np.arange(12) // 3, {"flag_values": [0, 1, 2, 3]}, "categories"),
    ],
)
def test_what_is_no_number_is_refused_but_may_label(write, values, attributes, message):
    path = write(X=(("i", "j"), X), t=("i", values, attributes))
    with pytest.raises(dh.InputError, match=f"/t holds .*{message}"):
        gather(path, "t")
    assert gather(path, groups="t").table.layout.n_units == 4


def test_dimensions_are_heeded(write):
    with pytest.raises(dh.InputError, match=r"'y' runs along 'i'.*transposed"):
        gather(write(X=(("j", "i"), X[:3]), y=("i", X[0])))
    assert dh.open_dataset(write(heat=(("y", "x"), X), y=np.arange(12.0))).y is None


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"zarr_format": 2},
        {"compressors": zarr.codecs.Crc32cCodec(), "chunk_key_encoding": {"name": "v2"}},
        {
            "compressors": zarr.codecs.Crc32cCodec(),
            "serializer": zarr.codecs.BytesCodec(endian="big"),
        },
    ],
)
def test_a_copy_with_our_attributes_opens(tmp_path, layout):
    dh.ingest((X, X[:, 0]), tmp_path / "a", groups=np.arange(12) // 2)
    old, layout = zarr.open_group(tmp_path / "a"), dict(layout)
    version = layout.pop("zarr_format", 3)
    new = zarr.create_group(tmp_path / "b", attributes=dict(old.attrs), zarr_format=version)
    for name, array in old.arrays():
        new.create_array(name, data=array[:], attributes=dict(array.attrs), **layout)
    for source in (tmp_path / "b", new, tmp_path / "b/X", new["X"]):
        np.testing.assert_array_equal(gather(source).table.read().X, X)
    assert gather(tmp_path / "b").table.layout.n_units == 6
