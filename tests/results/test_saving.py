import pickle

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.replicates import sources
from tests.references import regression

X, Y = regression(300, 3)
WIDE = np.random.default_rng(0).normal(size=(20, 2100))
CALLS = {
    "fit": lambda: dh.fit(dh.OLS(), X, Y),
    "jackknife": lambda: dh.jackknife(dh.OLS(), X, Y),
    "wide jackknife": lambda: dh.jackknife(dh.Mean(), WIDE),
    "studentized": lambda: dh.bootstrap(dh.OLS(), X, Y, scheme="uniform", studentize=True),
    "wide": lambda: dh.bootstrap(dh.Mean(), WIDE, n_resamples=99),
    "exhaustive": lambda: dh.bootstrap(dh.Mean(), X[:6], scheme="exhaustive"),
    "little": lambda: dh.little_bootstraps(dh.OLS(), X, Y),
}


def assert_equal(a, b):
    pd.testing.assert_frame_equal(a.summary(), b.summary())
    for member in ("scheme", "seed", "n_resamples", "n_failed", "tuning", "notes"):
        assert getattr(a, member) == getattr(b, member)
    for member in {"bias", "replicates", "pseudovalues", "max_null"} & set(dir(a)):
        assert np.allclose(getattr(a, member), getattr(b, member), rtol=1e-12)
    if len(a.names) < 100:
        assert np.allclose(a.covariance(), b.covariance())
    if a._record.verb == "bootstrap":
        assert np.allclose(*(r.confidence_interval(0.8, method="bca") for r in (a, b)))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("large", [False, True])
def test_a_saved_result_opens_whole(name, large, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(sources, "MAX_HELD", 10)
    result = CALLS[name]()
    result.save(tmp_path / "first")
    dh.open_result(tmp_path / "first").save(tmp_path / "second")
    assert_equal(result, dh.open_result(tmp_path / "second"))


@pytest.mark.parametrize("name", ["fit", "jackknife", "studentized"])
def test_a_result_pickles(name):
    result = CALLS[name]()
    assert_equal(result, pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("name", ["wide", "wide jackknife", "jackknife"])
def test_lazy_replicates_index_as_an_array_does(name, monkeypatch):
    monkeypatch.setattr(sources, "MAX_HELD", 10)
    replicates = CALLS[name]().replicates
    whole = np.asarray(replicates)
    assert not isinstance(replicates, np.ndarray) and replicates.shape == whole.shape
    for index in (
        np.s_[3, -1, 2:9:3],
        np.s_[(slice(None), 2), (4, -1), ([5, 1], [0, 3]), (..., [3, 1])],
    ):
        for one in index:
            assert np.allclose(replicates[one], whole[one])


def test_saving_replaces_nothing_unasked(tmp_path):
    first, second = CALLS["fit"](), CALLS["jackknife"]()
    first.save(tmp_path / "result")
    with pytest.raises(dh.InputError, match="overwrite=True"):
        second.save(tmp_path / "result")
    with pytest.raises(dh.InputError, match="other than a result"):
        second.save(tmp_path, overwrite=True)
    second.save(tmp_path / "result", overwrite=True)
    assert_equal(second, dh.open_result(tmp_path / "result"))
