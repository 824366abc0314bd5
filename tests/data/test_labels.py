"""Labels become the codes that pandas would give their names, wherever they are numbered."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dhboot as dh
from dhboot.contracts.reads import Reads
from dhboot.data import coding, limits
from dhboot.data.encoding import numbering
from dhboot.data.encoding.keys import keys_of_labels
from dhboot.data.inputs import gather
from dhboot.data.readers.buffers import texts
from dhboot.data.readers.cells import label

PIECES = [
    "a",
    "1",
    ".0",
    " ",
    "\t",
    "é",
    "e\u0301",
    "true",
    "True",
    "NA",
    "2020-01-01",
    " 00:00:00",
]
WORDS = st.lists(st.sampled_from([*PIECES, "\x7f", "\x1f", "!", "x" * 7]), max_size=5).map("".join)


def test_keys_are_murmur_hashes():
    _, keys = keys_of_labels((np.arange(1), ["The quick brown fox jumps over the lazy dog"]), {""})
    assert keys.astype("<u8").tobytes().hex() == "6c1b07bc7bbc4be347939ac4a93c437a"


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.none() | WORDS, min_size=1, max_size=30))
def test_texts_have_the_keys_of_their_names(words):
    names, marks = [label(word) for word in words], {"", "NA"}
    _, expected = keys_of_labels((np.arange(len(words)), list(words)), marks)
    present = np.array([name not in marks for name in names])
    for array in (column := pa.array(["", *words], pa.string())[1:], column.dictionary_encode()):
        (codes, _), keys = keys_of_labels(texts(array), marks)
        np.testing.assert_array_equal(codes >= 0, present)
        np.testing.assert_array_equal(keys[present], expected[present])
    assert len(np.unique(expected[present], axis=0)) == len(set(names) - marks)


def test_a_label_is_the_same_in_any_type(tmp_path):
    for k, dtype in enumerate(["int8", "float32", "string", "category", "uint64"]):
        ids = pd.Series([3, 1 + k, 3, 0]).astype(dtype)
        pd.DataFrame({"id": ids, "x": [1, 5, 2, 4]}).to_parquet(tmp_path / f"{k}.parquet")
    expected = pd.factorize(np.ravel([[3, 1 + k, 3, 0] for k in range(5)]))[0]
    np.testing.assert_array_equal(gather(tmp_path, groups="id").table.read().units, expected)


@pytest.fixture
def store(tmp_path):
    rng = np.random.default_rng(0)
    firm = rng.integers(300, size=1000)
    frame = pd.DataFrame({"firm": firm, "site": firm % 7 * 0.5, "year": rng.integers(5, size=1000)})
    frame["x"], frame["arm"] = rng.normal(size=1000), rng.choice(list("abc"), 1000)
    return dh.ingest(frame, tmp_path / "d.zarr", groups="firm")


@pytest.fixture
def as_large(monkeypatch):
    def patch():
        monkeypatch.setattr(limits, "LOADED_LABELS", 0)
        monkeypatch.setattr(coding, "CHECKED_ROWS", 97)
        monkeypatch.setattr(numbering, "SEGMENT_ROWS", 130)
        monkeypatch.setattr(numbering, "BUCKET_KEYS", 300)

    return patch


@pytest.mark.parametrize("edit", [None, (500, 999), (0, 1), (700, -1)])
def test_a_large_stores_labels_stay_in_stores(store, as_large, edit):
    if edit:
        zarr.open_group(store.store)["groups"][edit[0]] = edit[1]
    calls = [{}, {"reads": Reads(labels={"a": "site", "b": ("firm", "year", "arm")})}]
    calls += [] if edit else [{"strata": "site"}, {"strata": "arm", "groups": False}]
    held = [gather(store, **call).table for call in calls]
    as_large()
    for call, expected in zip(calls, held, strict=True):
        table = gather(store, **call).table
        assert all(matrix.source.addressable for matrix in table.matrices.values())
        np.testing.assert_equal(table.read().arrays, expected.read().arrays)
        np.testing.assert_equal(vars(table.layout), vars(expected.layout))


def test_clusters_across_strata_are_refused(store, as_large):
    as_large()
    with pytest.raises(dh.InputError, match="share a cluster but lie in different strata"):
        gather(store, strata="year")
