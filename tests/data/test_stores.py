"""A store holds a whole dataset or says what is wrong with it, on a disk and on S3."""

import errno
import itertools
import json
import uuid

import dask.config
import numpy as np
import pandas as pd
import pytest
import zarr

import dhboot as dh
from dhboot.data import atomic, retries
from dhboot.data.inputs import gather
from dhboot.data.locations import Location
from dhboot.data.store import staging
from tests.deploy.s3 import SECRET, serve

OLD = np.arange(12.0).reshape(6, 2)
NEW = -np.arange(12.0).reshape(4, 3)


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setattr(retries, "FIRST_PAUSE", 0.001)
        with serve("lab") as server:
            yield server.options, server


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    if request.param == "disk":
        return Location.of(tmp_path / "d.zarr")
    return Location.of(f"s3://lab/{uuid.uuid4().hex}/d.zarr", request.getfixturevalue("s3")[0])


def put(source, store, **options):
    return dh.ingest(source, store.url, storage_options=store.options, chunks=3, **options)


def get(store):
    return gather(store.url, storage_options=store.options).table.read().X


def test_replacing_needs_overwrite_and_leaves_nothing_old(store):
    old = put((OLD, OLD[:, 0]), store)
    with pytest.raises(dh.InputError, match="already holds a dataset"):
        put(NEW, store)
    put(old, store, overwrite=True, columns=["x1"])
    np.testing.assert_array_equal(get(store), OLD[:, 1:])
    assert put(NEW, store, overwrite=True).y is None
    np.testing.assert_array_equal(get(store), NEW)
    assert store.names() == ["X", "zarr.json"]
    with pytest.raises(dh.StoreError, match="was replaced"):
        gather(old)


def test_a_failed_overwrite_loses_nothing(store):
    put(OLD, store)
    with pytest.raises(dh.InputError, match="infinite in row 4"):
        put(np.vstack([NEW, [0, 0, np.inf]]), store, overwrite=True)
    np.testing.assert_array_equal(get(store), OLD)
    assert store.names() == ["X", "zarr.json"]


def test_other_files_are_never_overwritten(store):
    store.write("thesis.tex", b"precious")
    with pytest.raises(dh.InputError, match="never overwritten"):
        put(NEW, store, overwrite=True)
    assert store.names() == ["thesis.tex"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("replacing", [False, True])
def test_a_writer_may_die_at_any_step(store, replacing, monkeypatch):
    """From step `last` on, nothing that the writer does reaches the store."""
    outcomes = set()
    for last in itertools.count():
        place, steps = store / str(last), itertools.count()
        if replacing:
            put(OLD, place)

        def mortal(function, steps=steps, last=last):
            def call(*arguments, **options):
                if next(steps) >= last:
                    raise Killed
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("write", "remove", "copy_to"):
                patch.setattr(Location, name, mortal(getattr(Location, name)))
            patch.setattr(staging, "_move", mortal(staging._move))
            try:
                put(NEW, place, overwrite=True)
                break
            except Killed:
                pass
        try:
            found = get(place).tolist()
            outcomes.add({str(OLD.tolist()): "old", str(NEW.tolist()): "new"}[str(found)])
        except dh.InputError as error:
            assert "unfinished" in str(error) or "no file or store" in str(error)
            outcomes.add("none")
        put(OLD + 1, place, overwrite=True)
        np.testing.assert_array_equal(get(place), OLD + 1)
        assert place.names() == ["X", "zarr.json"]
    assert outcomes == {"old" if replacing else "none", "new"}


def test_the_earlier_of_two_writers_gives_way(tmp_path):
    store = Location.of(tmp_path / "d.zarr")
    with (
        pytest.raises(dh.StoreError, match="took over"),
        staging.staging_in(store, False) as first,
    ):
        put(NEW, store)
        first.commit()
    np.testing.assert_array_equal(get(store), NEW)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("X/c/1/0", None, "X/c/1/0 is missing"),
        ("X/c/1/0", lambda data: data[:-9], "X/c/1/0 is truncated"),
        ("y/c/0", lambda data: bytes([data[0] ^ 1]) + data[1:], "y/c/0 fails its checksum"),
        ("X/zarr.json", lambda data: data.replace(b"6,", b"5,"), "X/zarr.json disagrees"),
        ("zarr.json", lambda data: data.replace(b'"y": "y"', b'"y": "x"'), "fails its checksum"),
        ("zarr.json", lambda data: data[:50], "zarr.json is not valid"),
        ("zarr.json", None, "zarr.json is missing"),
        ("zarr.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), "format 2.*newer"),
    ],
)
def test_damage_is_an_error_that_names_it(store, name, change, message):
    put((OLD, OLD[:, 0]), store)
    store.write(name, change(store.read(name))) if change else store.remove(name)
    with pytest.raises(dh.StoreError, match=message):
        get(store)


def test_our_arrays_are_checked_when_opened_through_zarr(tmp_path):
    put(OLD, Location.of(tmp_path / "d.zarr"))
    (tmp_path / "d.zarr/X/c/1/0").unlink()
    group = zarr.open_group(tmp_path / "d.zarr")
    for source in (group, group["X"]):
        with pytest.raises(dh.StoreError, match="is missing"):
            gather(source).table.read()


def test_a_full_disk_is_named_and_spares_the_old_data(tmp_path, monkeypatch):
    put(OLD, store := Location.of(tmp_path / "d.zarr"))
    draft = atomic._draft

    def full(path, *arguments):
        if "/c/1/" in path:
            raise OSError(errno.ENOSPC, "No space left on device")
        return draft(path, *arguments)

    monkeypatch.setattr(atomic, "_draft", full)
    with pytest.raises(dh.StoreError, match=r"d\.zarr.*No space left.*Free some"):
        put(NEW, store, overwrite=True)
    np.testing.assert_array_equal(get(store), OLD)


def test_the_description_is_as_documented(tmp_path):
    put(pd.DataFrame({"a": [1, 2], "b": [3, 4]}), Location.of(tmp_path / "d"), response="b")
    manifest = json.loads((tmp_path / "d/zarr.json").read_text())["attributes"]["dhboot"]
    expected = {"kind": "dataset", "format": 1, "finished": True, "names": ["a"]}
    assert manifest.items() >= {**expected, "roles": {"y": "b"}, "levels": {}}.items()


def test_s3_from_files_to_store_while_requests_fail(s3, monkeypatch):
    options, server = s3
    folder, frame = Location.of("s3://lab/trial", options), pd.DataFrame(OLD, columns=["a", "y"])
    frame["arm"] = list("uvuvuv")
    folder.write("1.csv", frame[:3].to_csv().encode())
    folder.write("2.parquet", frame[3:].to_parquet())
    store = Location.of("s3://lab/trial.zarr", options)
    monkeypatch.setattr(server, "refuse", lambda number, request: number % 7 == 0)
    for source in ("s3://lab/trial/*", "s3://lab/trial"):
        data = put(source, store, response="y", overwrite=True)
        np.testing.assert_array_equal(data.X, np.column_stack([frame.a, frame.arm == "v"]))
    assert server.refused > 5
    monkeypatch.setattr(server, "refuse", lambda number, request: True)
    impatient = dask.config.set({"dhboot.store-timeout": 0})
    with impatient, pytest.raises(dh.StoreError, match=r"s3://lab/trial\.zarr") as failure:
        get(store)
    assert SECRET not in f"{failure.value} {data!r}"
    monkeypatch.setattr(server, "refuse", lambda number, request: False)
    assert SECRET.encode() not in store.read("zarr.json")


def test_s3_stores_of_other_programs(s3):
    options = s3[0]
    zarr.create_array("s3://lab/theirs", data=OLD, chunks=(4, 1), storage_options=options)
    np.testing.assert_array_equal(get(Location.of("s3://lab/theirs", options)), OLD)
    with pytest.raises(dh.Error, match="s3://nowhere"):
        put(OLD, Location.of("s3://nowhere/d.zarr", options))


def test_a_compressed_store_is_read_back_and_its_damage_is_named(tmp_path):
    X = np.arange(60.0).reshape(20, 3)
    data = dh.ingest(X, tmp_path / "d", chunks=8, compression="zstd")
    np.testing.assert_array_equal(data.X.compute(), X)
    (chunk := tmp_path / "d/X/c/1/0").write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(dh.StoreError, match="fails its checksum"):
        data.X.compute()
    chunk.unlink()
    with pytest.raises(dh.StoreError, match="is missing"):
        data.X.compute()
