"""A run's recorded fields outlast renames, new fields and a change of mind by "auto"."""

import json
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import dhboot as dh
from dhboot.engine.identity import describe
from dhboot.schemes.base import Choice
from dhboot.schemes.names import NAMED, as_scheme
from tests.compatibility import calls
from tests.compatibility.test_runs import ARCHIVE, RUNS

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
X, Y = calls.data("small")["X"], calls.data("small")["y"]


def test_the_fields_of_format_2(tmp_path):
    estimator, scheme = dh.Huber(k=2.0), dh.Blocks(4, "moving")
    dh.bootstrap(estimator, X, Y, scheme=scheme, targets="x1", n_resamples=5, rng=1, out=tmp_path)
    record = json.loads((tmp_path / "call.json").read_text())
    assert record["format"] == 2
    assert record["call"] == {
        "verb": "bootstrap",
        "seed": 1,
        "estimator": {"name": "Huber", "k": 2},
        "scheme": {"name": "blocks", "length": 4, "kind": "moving"},
        "studentize": False,
        "targets": ["x1"],
        "the shape": "48 rows by 3 columns",
        "the columns' names": "digest 188e78f3b09c",
        "X": "data with digest 3282cb5887ae",
        "y": "data with digest f8e925e9b765",
    }


def test_a_new_field_or_a_private_name_changes_nothing():
    @dataclass(frozen=True)
    class Renamed(dh.Wild):
        __module__ = "dhboot.elsewhere"
        novelty: int = 0

    assert (
        describe(Renamed("webb"))
        == describe(dh.Wild("webb"))
        != describe(Renamed("webb", novelty=1))
    )
    assert [describe(as_scheme(name))["name"] for name in NAMED] == list(NAMED)
    assert describe(dh.DebiasedLasso(nodewise_store="s3://me:secret@b")) == {
        "name": "DebiasedLasso"
    }


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([True, False], [1, 0]),
        ({"a": [1, 0], "b": [0, 1]}, {"b": [0, 1], "a": [1, 0]}),
    ],
)
def test_targets_that_python_holds_equal_are_told_apart(tmp_path, first, second):
    dh.fit(dh.Mean(), X[:, :2], targets=first, out=tmp_path)
    with pytest.raises(dh.InputError, match="targets was"):
        dh.fit(dh.Mean(), X[:, :2], targets=second, out=tmp_path)


def released(case, folder):
    with tarfile.open(ARCHIVE) as archive:
        prefix = f"{RUNS[case]['folder']}/whole"
        archive.extractall(folder, [m for m in archive if m.name.startswith(prefix)], filter="data")
    return Path(folder, prefix)


@pytest.mark.parametrize("version", [1, 2])
def test_auto_goes_on_with_the_scheme_that_it_began_with(tmp_path, monkeypatch, version):
    case = "small OLS auto"
    out = released(case, tmp_path) if version == 1 else tmp_path
    first = calls.run(case, out=out)
    other = Choice(as_scheme("pairs"), "it is new", "studentized", True)
    monkeypatch.setattr(dh.OLS, "automatic", lambda *_: other)
    more = calls.run(case, out=out, n_resamples=20)
    assert (more.scheme, calls.run(case).scheme) == ("hadamard-wild", "pairs")
    np.testing.assert_array_equal(more.replicates[:12], first.replicates)
    assert any("began with hadamard-wild" in note for note in more.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"collinear": "drop"}, "estimator was OLS"),
        ({"scheme": "pairs"}, "scheme was HadamardWild"),
        ({"targets": "x1"}, "targets was not given"),
        ({"sample_weight": np.full(48, 2.0)}, "sample_weight was not given"),
    ],
)
def test_format_1_still_refuses_another_call(tmp_path, change, message):
    with pytest.raises(dh.InputError, match=message):
        calls.run("small OLS auto", out=released("small OLS auto", tmp_path), **change)
