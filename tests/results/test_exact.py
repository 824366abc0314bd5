"""An exhaustive bootstrap that is read in runs answers as one that is held."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.replicates import exact, quantiles

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
X = np.random.default_rng(0).exponential(size=(7, 3)).round(1) - [0.2, 0.9, 1.0]


@pytest.mark.parametrize(
    ("estimator", "data", "options"),
    [
        (dh.Mean(), [X], {"studentize": True}),
        (dh.OLS(), [X[:, :2], X[:, 2]], {}),
    ],
)
def test_runs_give_what_the_whole_does(estimator, data, options, monkeypatch, tmp_path):
    held = dh.bootstrap(estimator, *data, scheme="exhaustive", **options)
    monkeypatch.setattr(exact, "MAX_AT_ONCE", 1715)
    runs = dh.bootstrap(estimator, *data, scheme="exhaustive", out=tmp_path / "r", **options)
    assert isinstance(runs._distribution, exact.ExactDistribution)
    assert (runs.n_failed, runs.notes) == (held.n_failed, held.notes)
    questions = [
        lambda r: r.replicates,
        lambda r: r.probabilities,
        lambda r: r.max_null,
        lambda r: r.covariance(),
        lambda r: r.confidence_interval(0.8, method="bca"),
        lambda r: r.confidence_interval(alternative="less", simultaneous=True),
        lambda r: r.pvalues(0.1, adjust="westfall-young", alternative="greater"),
        lambda r: [r.threshold(), r.group_test([1, 2]), r.confidence_region().radius],
    ]
    for ask in questions:
        assert np.allclose(ask(runs), ask(held), rtol=1e-9, equal_nan=True)
    for other in runs, dh.open_result(tmp_path / "r"), pickle.loads(pickle.dumps(runs)):
        pd.testing.assert_frame_equal(other.summary(), held.summary())


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_weighted_quantiles_are_numpys(scale):
    rng = np.random.default_rng(0)
    values, mass = rng.normal(size=(999, 2)).round(2) * scale, rng.random(999)
    values[:99, 1], levels = np.nan, np.array([0, 0.01, 0.5, 0.9, 1])
    runs = [(values[i : i + 400], mass[i : i + 400]) for i in (0, 400, 800)]
    found = quantiles.weighted(lambda: runs, np.column_stack([levels, levels]))
    for j, first in enumerate([0, 99]):
        theirs = np.quantile(values[first:, j], levels, weights=mass[first:], method="inverted_cdf")
        assert np.array_equal(found[:, j], theirs)
