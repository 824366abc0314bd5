"""The runs that commit 2ebf483 stored with out= open, resume and extend."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dhboot as dh
from tests.compatibility.calls import ROLES, assert_same, mixed_table, pinned, run, versions
from tests.compatibility.marks import MARK, mark_a_replicate

ARCHIVE = Path(__file__).parent / "2ebf483" / "runs.tar.xz"
with tarfile.open(ARCHIVE) as archive:
    INDEX = json.load(archive.extractfile("index.json"))
RUNS = INDEX["runs"]
#: A digest of code or of another library's object holds only for one version of these.
DEPENDS = {
    "function": ["python"],
    "Statistic": ["python"],
    "WeightScheme": ["python"],
    "Parametric(": ["python"],
    "function(numpy)": ["numpy"],
    "function(frame)": ["pandas"],
    "model": ["scikit-learn"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    return folder


def skip_other_versions(case):
    for name in (name for word, names in DEPENDS.items() if word in case for name in names):
        if versions()[name] != INDEX["versions"][name]:
            pytest.skip(f"the run's digest is that of {name} {INDEX['versions'][name]}")


def check_whole(case, result):
    now, then = pinned(result), np.array(RUNS[case]["pinned"])
    assert list(result.names) == RUNS[case]["names"]
    assert_same(case, now[:-1], then[:-1], then[1])
    assert_allclose(now[-1], then[-1], atol=1e-4)


def check_continued(case, folder, out, expected, **changes):
    """The marked replicate comes back marked, so it was read and not made again."""
    expected, spread = np.array(expected), np.nanstd(expected, axis=0)
    marked = mark_a_replicate(out)
    for result in run(case, folder, out=out, **changes), dh.open_result(out):
        assert_same(case, pinned(result)[0], np.array(RUNS[case]["pinned"][0]), np.ones(1))
        replicates = np.asarray(result.replicates)
        has_mark = (replicates - expected > MARK / 2).any(axis=1, keepdims=True)
        assert has_mark.sum() == marked
        assert_same(case, replicates - MARK * has_mark, expected, spread)


@pytest.mark.parametrize("case", RUNS)
def test_a_whole_run_opens_and_extends(folder, case):
    stored = RUNS[case]
    out = folder / stored["folder"] / "whole"
    check_whole(case, dh.open_result(out))
    skip_other_versions(case)
    if "more" in stored:
        check_continued(case, folder, out, stored["extended"], **stored["more"])
    else:
        check_whole(case, run(case, folder, out=out))


@pytest.mark.parametrize("case", RUNS)
def test_an_unfinished_run_resumes(folder, case):
    skip_other_versions(case)
    stored = RUNS[case]
    out = folder / stored["folder"] / "unfinished"
    with pytest.raises(dh.InputError, match="unfinished"):
        dh.open_result(out)
    if "replicates" in stored:
        check_continued(case, folder, out, stored["replicates"])
    else:
        check_whole(case, run(case, folder, out=out))


def test_a_dataset_keeps_its_roles_and_levels(folder):
    data, table = dh.open_dataset(folder / "dataset.zarr"), mixed_table()
    assert list(data.names) == ["v0", "v1", "v2", "arm=drug", "arm=placebo"]
    indicators = [table["arm"] == level for level in ("drug", "placebo")]
    assert_allclose(data.X, np.column_stack([table[["v0", "v1", "v2"]], *indicators]), rtol=0)
    assert_allclose(data.y, table[ROLES["response"]], rtol=0)
    # These replicates depend on the groups, the strata and the weights.
    check_whole("small OLS pairs dataset", run("small OLS pairs dataset", folder))
