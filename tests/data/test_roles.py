"""Columns of labels, many responses, and the columns that an estimator names."""

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.contracts.reads import Reads
from dhboot.data.inputs import gather

N = 2000
rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.normal(size=(N, 3)), columns=["x", "y", "z"]).assign(
    firm=[f"f{k}" for k in rng.integers(900, size=N)],
    year=rng.integers(2000, 2020, N),
    arm=rng.choice(["a", "b"], N),
)


@pytest.fixture(params=["frame", "file", "store"])
def source(request, tmp_path):
    if request.param == "store":
        return dh.ingest(FRAME, tmp_path / "d.zarr", labels=["firm"])
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    return FRAME if request.param == "frame" else tmp_path / "t.csv"


def test_labels_are_side_columns_of_codes(source):
    labels = {"a": "firm", "b": ("year", "arm"), "c": FRAME.year.to_numpy() // 7}
    inputs = gather(source, "y", groups="firm", reads=Reads(labels=labels))
    tile, cell = inputs.table.read(), FRAME.year.astype(str) + FRAME.arm
    assert list(inputs.names) == ["x", "z"]
    for name, values in {"a": FRAME.firm, "b": cell, "c": FRAME.year // 7}.items():
        np.testing.assert_array_equal(tile.side[name][:, 0], values.factorize()[0])
        assert inputs.table.layout.levels[name] == values.nunique()
    np.testing.assert_array_equal(tile.units, FRAME.firm.factorize()[0])


def test_only_the_columns_that_an_estimator_names_are_read(source):
    reads = Reads(("z", "year", "arm"), categorical=("arm",), labels={"a": "year"})
    inputs = gather(source, reads=reads)
    assert (list(inputs.names), inputs.levels) == (["z", "year", "arm=b"], {"arm": ["a", "b"]})
    np.testing.assert_array_equal(inputs.table.read().X[:, :2], FRAME[["z", "year"]])


def test_many_responses(source):
    reads, wanted = Reads(("x",), many_responses=True), FRAME[["z", "arm"]]
    numbers = np.column_stack([FRAME.z, FRAME.arm == "b"])
    for y in (["z", "arm"], wanted, numbers):
        inputs = gather(source, y, reads=reads)
        np.testing.assert_array_equal(inputs.table.read().y, numbers)
        assert list(inputs.names) == ["x"]
        assert list(inputs.responses) == (["y0", "y1"] if y is numbers else ["z", "arm"])
        assert y is numbers or any("'arm' is 1 for 'b'" in note for note in inputs.notes)
    with pytest.raises(dh.InputError, match="takes one column"):
        gather(source, ["z", "arm"], reads=Reads(("x",)))


def test_a_store_is_replaced_with_all_of_its_labels(tmp_path):
    dh.ingest(FRAME, tmp_path / "d.zarr", labels=["firm", "year"])
    dh.ingest(FRAME, tmp_path / "d.zarr", groups="firm", overwrite=True)
    assert {path.name for path in (tmp_path / "d.zarr").iterdir()} == {"X", "groups", "zarr.json"}
