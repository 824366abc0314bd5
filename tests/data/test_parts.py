"""A cluster makes the store that one machine makes, and finds the same faults."""

import io
import os
import tempfile
import warnings

import dask.array
import dask.dataframe
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import dhboot as dh
from dhboot.data.encoding import numbering
from dhboot.data.encoding.conversion import Conversion
from dhboot.data.locations import Location
from dhboot.data.readers import parts
from dhboot.engine.workers import ClusterWorkers
from tests.deploy.s3 import serve
from tests.engine.farm import Farm

ROLES = {"response": "y", "groups": "user"}


def events(n):
    """One user has a tenth of the rows, and one level comes only at the end."""
    rng = np.random.default_rng(n)
    user = np.where(rng.random(n) < 0.1, 7, rng.integers(n // 4, size=n))
    return pd.DataFrame(
        {
            "x": rng.normal(size=n).round(5),
            "user": "u" + pd.Series(user).astype(str),
            "arm": [*rng.choice(["c", "b"], n - 1), "a"],
            "y": rng.integers(9, size=n),
        }
    )


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "MIN_PART_BYTES", 1000)
    monkeypatch.setattr(numbering, "BUCKET_KEYS", 20_000)


@pytest.fixture
def jobs(monkeypatch):
    """How many jobs the cluster was given under each label."""
    counts, plain = {}, ClusterWorkers.map

    def counting(self, label, function, items, *shared, **inputs):
        counts[label] = counts.get(label, 0) + len(items)
        return plain(self, label, function, items, *shared, **inputs)

    monkeypatch.setattr(ClusterWorkers, "map", counting)
    return counts


def files_of(store):
    return {p.relative_to(store): p.read_bytes() for p in store.rglob("*") if p.is_file()}


@pytest.fixture
def both(client, tmp_path):
    def ingest(source, **options):
        with warnings.catch_warnings(action="ignore", category=dh.DataWarning):
            dh.ingest(source, tmp_path / "here", **options)
            data = dh.ingest(source, tmp_path / "there", client=client, **options)
        assert files_of(tmp_path / "there") == files_of(tmp_path / "here")
        return data

    return ingest


def check(data, frame):
    group = zarr.open_group(data.store)
    np.testing.assert_array_equal(group["X"][:, 0], frame.x)
    np.testing.assert_array_equal(group["y"][:], frame.y)
    np.testing.assert_array_equal(group["groups"][:], frame.user.factorize()[0])
    if "arm" in data.levels:
        np.testing.assert_array_equal(group["X"][:, 1:], pd.get_dummies(frame.arm).iloc[:, 1:])


def folder_of(frame, folder):
    """Files of many row groups, of one, and of none."""
    folder.mkdir()
    edges = np.array([0, 0.6, 0.6, 0.61, 0.63, 1]) * len(frame)
    for k in range(5):
        part = frame.iloc[int(edges[k]) : int(edges[k + 1])]
        part.to_parquet(folder / f"{k}.parquet", row_group_size=len(frame) // 23, index=False)
    return folder


def test_parquet_goes_straight_to_its_chunks(both, jobs, tmp_path):
    frame = events(280_000)
    check(both(folder_of(frame, tmp_path / "t"), exclude=["arm"], chunks=5000, **ROLES), frame)
    assert jobs["Reading"] > 5 < jobs["Matching labels"]


@pytest.mark.parametrize("form", ["parquet", "csv", "dask"])
def test_indicators_gaps_and_a_total(both, jobs, tmp_path, form):
    frame = events(3000)
    frame.loc[[5, 2000], "x"], frame.loc[1500, "user"] = np.nan, None
    total = {"x": frame.x.sum(), "user": "all", "arm": "all", "y": frame.y.sum()}
    source = whole = pd.concat([frame, pd.DataFrame([total])], ignore_index=True)
    if form == "dask":
        source = dask.dataframe.from_pandas(whole, npartitions=5)
    elif form == "csv":
        whole.to_csv(source := tmp_path / "t.csv", index=False)
    else:
        whole.to_parquet(source := tmp_path / "t.parquet", row_group_size=400)
    data = both(source, missing="drop", total_row="drop", compression="zstd", **ROLES)
    check(data, frame.dropna())
    assert jobs["Reading"] > 5
    assert any("Dropped the last row" in note for note in data.notes)


def test_a_text_response_and_folders(both, tmp_path):
    frame = events(2000).sort_values("arm").assign(y=lambda f: np.where(f.y > 3, "yes", "no"))
    frame.to_parquet(tmp_path / "t", partition_cols=["arm"], index=False)
    check(both(tmp_path / "t", categorical=["arm"], **ROLES), frame.assign(y=frame.y == "yes"))


def test_line_ends_within_quotes(both, tmp_path):
    frame = events(400).assign(user=lambda f: f.user + "\n1,2,3,4" * 30)
    frame.to_csv(tmp_path / "t.csv", index=False)
    check(both(tmp_path / "t.csv", **ROLES), frame)


@pytest.mark.parametrize("line", ["oops,u1,a,1", "1,u1,a", "1,u1,a,"])
def test_a_fault_has_its_line(client, tmp_path, line):
    lines = events(3000).to_csv(index=False).splitlines()
    (tmp_path / "t.csv").write_text("\n".join([*lines[:2500], line, *lines[2500:]]))
    with pytest.raises(dh.InputError, match="line 2501 "):
        dh.ingest(tmp_path / "t.csv", tmp_path / "d", client=client, **ROLES)
    assert not (tmp_path / "d").exists()


@pytest.mark.parametrize("form", ["npy", "dask"])
def test_arrays(both, jobs, tmp_path, form):
    X = np.random.default_rng(0).normal(size=(70_000, 4))
    np.save(tmp_path / "1.npy", X[:999])
    np.save(tmp_path / "2.npy", np.asfortranarray(X[999:]))
    source = tmp_path / "*.npy" if form == "npy" else dask.array.from_array(X, (9999, 3))
    data = both(source, response="x1", chunks=(5000, 2))
    np.testing.assert_array_equal(zarr.open_group(data.store)["X"][:], X[:, [0, 2, 3]])
    assert jobs["Writing X"] and jobs["Writing y"]


def test_simulate(client, jobs, tmp_path):
    settings = {"rows": 70_000, "columns": 3, "correlation": 0.3, "rng": 1}
    dh.simulate(tmp_path / "here", **settings)
    dh.simulate(tmp_path / "there", client=client, **settings)
    assert files_of(tmp_path / "there") == files_of(tmp_path / "here")
    assert jobs["Writing X"] and jobs["Writing y"]


def test_a_worker_may_die_in_any_step(tmp_path):
    frame = events(300)
    dh.ingest(source := folder_of(frame, tmp_path / "t"), tmp_path / "here", **ROLES)
    with Farm(tmp_path / "farm") as farm:
        farm.start()
        farm.order(die="once")
        farm.finish(farm.begin(dh.ingest, source, tmp_path / "there", **ROLES))
        assert {"reading", "matching-labels", "writing-codes", "writing-x"} <= farm.deaths()
    assert files_of(tmp_path / "there") == files_of(tmp_path / "here")


def test_s3_after_an_ingest_was_cut_off(client, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    frame = events(300)
    with serve("shop") as server:
        bucket = Location.of("s3://shop", server.options)
        bucket.write("t/1.parquet", frame[:200].to_parquet())
        bucket.write("t/2.csv", frame[200:].to_csv().encode())
        monkeypatch.setattr(parts, "MIN_PART_BYTES", 9000)
        options = {"storage_options": server.options, **ROLES}
        server.refuse = lambda _, request: (
            400 * ("/X/zarr" in request["PATH_INFO"] or request["REQUEST_METHOD"] == "DELETE")
        )
        with pytest.raises(dh.StoreError):
            dh.ingest("s3://shop/t", "s3://shop/d", **options)
        server.refuse = lambda *_: False
        with pytest.raises(dh.InputError, match="unfinished"):
            dh.open_dataset("s3://shop/d", storage_options=server.options)
        dh.ingest("s3://shop/t", "s3://shop/d", client=client, **options)
        dh.ingest("s3://shop/t", tmp_path / "here", **options)
        found = {name: bucket.read(f"d/{name}") for name in (bucket / "d").files()}
    assert found == {str(name): data for name, data in files_of(tmp_path / "here").items()}


def test_files_that_the_workers_cannot_see(client, tmp_path):
    fsspec.filesystem("memory").pipe("/unseen.csv", b"a\n1\n2\n")
    with pytest.raises(dh.RunError, match=r"cannot see memory://unseen\.csv"):
        dh.ingest("memory://unseen.csv", tmp_path / "d", client=client)
    with client.as_current():
        assert dh.ingest("memory://unseen.csv", tmp_path / "d").shape == (2, 1)


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs /dev/shm")
def test_workers_read_files_in_shared_memory(client, tmp_path, monkeypatch):
    monkeypatch.delattr(Conversion, "in_order")  # which is how the client reads
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        events(300).to_parquet(path := f"{folder}/events.parquet")
        assert dh.ingest(path, tmp_path / "d", client=client, **ROLES).shape == (300, 3)


@pytest.mark.parametrize("form", ["parquet", "npy", "npy by columns"])
def test_a_remote_file_is_fetched_once(tmp_path, monkeypatch, form):
    frame, file = events(100_000), io.BytesIO()
    numbers = frame[["x", "y"]].to_numpy().copy("F" if "columns" in form else "C")
    frame.to_parquet(file, row_group_size=9000) if form == "parquet" else np.save(file, numbers)
    url, sizes, fetch = f"memory://once.{form.split()[0]}", [], MemoryFileSystem.cat_file
    Location.of(url).write("", file.getvalue())

    def counting(*arguments, **options):
        sizes.append(len(data := fetch(*arguments, **options)))
        return data

    monkeypatch.setattr(MemoryFileSystem, "cat_file", counting)
    data = dh.ingest(url, tmp_path / "d", **(ROLES if form == "parquet" else {}))
    np.testing.assert_array_equal(zarr.open_group(data.store)["X"][:, 0], frame.x)
    assert sum(sizes) < 1.05 * file.tell()
    assert len(sizes) < 16
