"""A large frame is read where it lies, and gives the table that a copy would."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dhboot as dh
from dhboot.data import limits
from dhboot.data.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.ResultWarning")


def make(n, gaps=False):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 10)), columns=[*"abcdefghi", "y"])
    frame = frame.astype({"b": "float32"}).assign(count=rng.integers(9, size=n, dtype=np.int8))
    frame["firm"] = rng.integers(-20, 20, size=n) * 10**12
    frame["site"], frame["w"] = (frame.firm // 10**12 % 3).astype(np.uint8), rng.random(n)
    if gaps:
        frame.loc[[0, 7], "a"] = np.nan
    return frame


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("missing", ["error", "drop", "mean"])
@pytest.mark.parametrize("categorical", [None, ["count"]])
def test_in_place_is_as_from_a_file(kind, missing, categorical, tmp_path, monkeypatch):
    (frame := make(300, missing != "error")).to_parquet(file := tmp_path / "frame.parquet")
    call = {"groups": "firm", "strata": "site", "sample_weight": "w"}
    call["reading"] = {"missing": missing, "categorical": categorical}
    expected = gather(file, "y", **call)
    monkeypatch.setattr(limits, "COPIED_BYTES", 0)
    monkeypatch.setattr(limits, "LOADED_LABELS", 0)
    found = gather(kind(frame), "y", **call)
    assert (found.names, [*map(str, found.notes)]) == (expected.names, [*map(str, expected.notes)])
    np.testing.assert_equal(vars(found.table.layout), vars(expected.table.layout))
    for role, array in expected.table.read().arrays.items():
        np.testing.assert_allclose(found.table.read().arrays[role], array, rtol=1e-13)


def test_a_formula_on_a_frame_in_place(monkeypatch):
    frame, formula = make(300), "y ~ c + a + I(b**2) + C(site):d | firm + count"
    expected = dh.fit(dh.OLS(), frame, formula, groups="firm")
    monkeypatch.setattr(limits, "COPIED_BYTES", 0)
    monkeypatch.setattr(limits, "LOADED_LABELS", 0)
    found = dh.fit(dh.OLS(), frame, formula, groups="firm")
    np.testing.assert_allclose(found.standard_error, expected.standard_error, rtol=1e-10)


def test_a_large_frame_is_not_copied(monkeypatch):
    pytest.importorskip("pandas", "3")
    monkeypatch.setattr(limits, "COPIED_BYTES", 2**26)
    frame = make(2**20 + 1)
    tracemalloc.start()
    try:
        table = gather(frame, "y", groups="firm").table
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < table.layout.nbytes / 20 and peak < table.layout.nbytes


def test_workers_out_and_plan_take_a_frame_in_place(client, tmp_path, monkeypatch):
    data = dh.OLS(), make(300, gaps=True), "y ~ a + b + count | site"
    call = {"groups": "firm", "missing": "drop", "n_resamples": 40, "rng": 1}
    expected, plan = dh.bootstrap(*data, **call, out=tmp_path / "out"), dh.plan(*data, **call)
    monkeypatch.setattr(limits, "COPIED_BYTES", 0)
    monkeypatch.setattr(limits, "LOADED_LABELS", 0)
    assert dh.plan(*data, **call) == plan
    for more in ({"out": tmp_path / "out"}, {"out": tmp_path / "new"}, {"client": client}):
        found = pickle.loads(pickle.dumps(dh.bootstrap(*data, **call, **more)))
        np.testing.assert_allclose(found.standard_error, expected.standard_error, rtol=1e-9)


@pytest.mark.parametrize("copied_bytes", [0, limits.COPIED_BYTES])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict, np.recarray])
def test_a_later_change_to_the_frame_does_not_reach_the_table(kind, copied_bytes, monkeypatch):
    monkeypatch.setattr(limits, "COPIED_BYTES", copied_bytes)
    columns = {name: np.array(column) for name, column in make(50).items()}
    frame = make(50).to_records(index=False) if kind is np.recarray else kind(columns)
    table = gather(frame, "y", groups="firm").table
    before = {role: array.copy() for role, array in table.read().arrays.items()}
    for name in ("a", "y", "firm"):
        if kind is pd.DataFrame:
            frame.loc[3, name] = 99
        elif kind is pl.DataFrame:
            frame[3, name] = 99
        else:
            frame[name][3] = 99
    np.testing.assert_equal(table.read().arrays, before)


@pytest.mark.parametrize("count", [1, 2])
def test_files_of_records_are_one_table(count, tmp_path):
    frame = make(40)
    for k, part in enumerate(np.split(frame.to_records(index=False), count)):
        np.save(tmp_path / f"{k}.npy", part)
    found, expected = (gather(X, "y", groups="firm").table for X in (tmp_path / "*.npy", frame))
    np.testing.assert_equal(found.read().arrays, expected.read().arrays)
