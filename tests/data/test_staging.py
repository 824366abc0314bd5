"""Table files too large for memory are staged, give the same numbers, and leave nothing."""

import gc
import shutil
import socket
import subprocess
from types import SimpleNamespace

import dask.config
import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.data import limits

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.normal(size=(900, 2)).round(5), columns=["x", "y"]).assign(
    user=[f"u{k}" for k in rng.integers(200, size=900)], arm=np.repeat(["a", "b"], 450)
)
CALL = {"groups": "user", "columns": ["x", "arm"], "n_resamples": 99, "rng": 1, "scheme": "wild"}


@pytest.fixture
def scratch(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set({"dhboot.scratch": str(folder)}):
        yield folder


@pytest.fixture
def folder(tmp_path):
    FRAME.to_parquet(tmp_path / "t", partition_cols=["arm"], index=False)
    return tmp_path / "t"


@pytest.mark.parametrize("on_cluster", [False, True])
def test_staged_files_give_the_same_run(
    folder, scratch, tmp_path, monkeypatch, request, on_cluster
):
    loaded = dh.bootstrap(dh.OLS(), folder, "y", out=tmp_path / "out", **CALL)
    monkeypatch.setattr(limits, "SENT_BYTES" if on_cluster else "LOADED_BYTES", 1000)
    call = CALL | {"client": request.getfixturevalue("client") if on_cluster else None}
    result = dh.bootstrap(dh.OLS(), folder, "y", **call)
    assert any(f"staged under {scratch}" in note for note in result.notes)
    assert list(result.names) == ["intercept", "x", "arm=b"]
    np.testing.assert_allclose(result.standard_error, loaded.standard_error)
    np.testing.assert_allclose(result.replay(3).y, loaded.replay(3).y)
    dh.bootstrap(dh.OLS(), folder, "y", out=tmp_path / "out", **call)  # which knows its data
    del result
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_table_that_proves_large_and_an_array_beside_it(scratch, tmp_path, monkeypatch):
    holed = FRAME[["x"]].mask(FRAME.index.to_series() == 7).assign(z=FRAME.y**2)
    holed.round(1).to_csv(path := tmp_path / "t.csv.gz", index=False)
    monkeypatch.setattr(limits, "LOADED_BYTES", 12_000)
    with pytest.warns(dh.DataWarning, match="Dropped 1 of"):
        result = dh.fit(dh.OLS(), path, FRAME.y.to_numpy(), missing="drop")
    assert any("staged" in note for note in result.notes)
    expected = dh.fit(dh.OLS(), holed.round(1).drop(7), FRAME.y.drop(7))
    np.testing.assert_allclose(result.estimate, expected.estimate)


def test_room_and_faults(folder, scratch, monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 1000)
    with pytest.raises(dh.InputError, match="'x' is negative"):
        dh.fit(dh.Mean(), folder, groups="user", sample_weight="x")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5000))
    with pytest.raises(dh.StoreError, match=r"Staging the data takes.*dhboot\.scratch"):
        dh.fit(dh.Mean(), folder, groups="user")
    assert not list(scratch.iterdir())


def test_a_scratch_that_the_workers_cannot_see(folder, client, monkeypatch):
    monkeypatch.setattr(limits, "SENT_BYTES", 1000)
    unseen = dask.config.set({"dhboot.scratch": "memory://scratch"})
    with unseen, pytest.raises(dh.RunError, match=r"cannot see memory://scratch.*dhboot\.scratch"):
        dh.fit(dh.Mean(), folder, groups="user", client=client)
    with dask.config.set({"temporary-directory": "memory://tmp"}):  # unset, small files are sent
        assert not dh.fit(dh.Mean(), folder, groups="user", client=client).notes[1:]


def test_only_a_dead_process_loses_its_folder(folder, scratch, monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 1000)
    (ended := subprocess.Popen(["true"])).wait()
    host = "".join(c if c.isalnum() else "_" for c in socket.gethostname())
    names = [f"dhboot-{owner}-{'0' * 12}" for owner in (f"{host}-1", f"far-{ended.pid}")]
    for name in (*names, f"dhboot-{host}-{ended.pid}-{'0' * 12}"):
        (scratch / name).mkdir()
    dh.fit(dh.Mean(), folder, groups="user")
    gc.collect()
    assert {path.name for path in scratch.iterdir()} == set(names)
