"""What holds for every verb and estimator, on data and settings drawn from a seed.

DHBOOT_TEST_SEEDS=20 tries that many seeds in place of one.
"""

import os
from functools import cache
from zlib import crc32

import numpy as np
import pandas as pd
import pytest

import dhboot as dh
from dhboot.engine.cache import clear_cache
from dhboot.engine.runners import Threads

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
XS, B, BY_USER = ["a", "b", "c"], {"n_resamples": 39}, {"groups": "user"}
METRICS = [dh.Mean(columns=["a"]), dh.Ratio("revenue", "visits"), dh.Quantile(0.7, columns=["b"])]
#: The verb, the estimator, the response, the columns of X and the other arguments.
CALLS = {
    "OLS": (dh.bootstrap, dh.OLS(), "y", XS, B),
    "OLS by cluster": (dh.bootstrap, dh.OLS(), "y", XS, B | BY_USER),
    "restricted": (dh.bootstrap, dh.OLS(), "y", XS, B | BY_USER | {"scheme": "restricted-wild"}),
    "absorbed": (dh.bootstrap, dh.OLS(absorb=["user", "year"]), "y", XS, B | BY_USER),
    "two-way": (dh.bootstrap, dh.OLS(), "y", XS, B | {"groups": ["user", "year"]}),
    "CR2": (dh.fit, dh.OLS(), "y", XS, BY_USER | {"covariance": "cr2"}),
    "responses": (dh.bootstrap, dh.OLS(), ["y", "revenue"], XS, B),
    "Huber": (dh.bootstrap, dh.Huber(), "y", XS, B),
    "Logistic": (dh.bootstrap, dh.Logistic(), "bought", XS, B | BY_USER),
    "Marginal": (dh.bootstrap, dh.Marginal(["c"]), "y", XS, B | BY_USER),
    "Lasso": (dh.bootstrap, dh.Lasso(), "y", XS, B),
    "Mean": (dh.bootstrap, dh.Mean(), None, XS, B | BY_USER | {"strata": "arm"}),
    "Variance": (dh.bootstrap, dh.Variance(0), None, XS, B | {"sample_weight": "visits"}),
    "Quantile": (dh.bootstrap, dh.Quantile([0.5, 0.8]), None, XS, B),
    "Ratio": (dh.bootstrap, dh.Ratio("revenue", "visits"), None, None, B | BY_USER),
    "Compare": (dh.bootstrap, dh.Compare(METRICS, "arm"), None, None, B | BY_USER),
    "lifts": (dh.bootstrap, dh.Compare(METRICS[1], "arm", None, True, ["c"]), None, None, B),
    "jackknife": (dh.jackknife, dh.OLS(), "y", XS, BY_USER),
    "subsample": (dh.subsample, dh.Mean(), None, XS, B | BY_USER),
    "permutation": (dh.permutation_test, dh.Marginal(), "y", XS, B | {"strata": "year"}),
    "sign flips": (dh.permutation_test, dh.Mean(), None, XS, B | BY_USER),
    "stability": (dh.stability_selection, dh.Lasso(), "b", ["a", "c", "y"], B | BY_USER),
}
CASES = [(name, s) for name in CALLS for s in range(int(os.environ.get("DHBOOT_TEST_SEEDS", 1)))]
every_call = pytest.mark.parametrize(("name", "seed"), CASES)
#: tests/engine cuts these up and interrupts them too, so a run with one seed saves the time.
ELSEWHERE = "OLS Huber Logistic Marginal Lasso Variance jackknife subsample"
costly = pytest.mark.parametrize(
    ("name", "seed"),
    [
        case
        for case in CASES
        if len(CASES) > len(CALLS) or case[0].split()[0] not in ELSEWHERE.split()
    ],
)


@cache
def table(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(350, 500))
    user = rng.integers(40, size=n)
    frame = pd.DataFrame(rng.normal(size=(n, 3)) + rng.normal(size=(40, 3))[user], columns=XS)
    return frame.assign(
        y=frame["a"] - 0.3 * frame["b"] + rng.standard_t(5, n),
        bought=(frame["a"] + rng.logistic(size=n) > 0).astype(int),
        visits=rng.integers(1, 5, n).astype(float),
        revenue=rng.exponential(size=n),
        user=user,
        year=rng.integers(2000, 2012, n),
        arm=np.array(["control", "new"])[user % 2],
    )


def numbers(name, X, **more):
    """What the call gives, in units of its standard errors."""
    verb, estimator, y, columns, options = CALLS[name]
    result = verb(estimator, X, y, columns=columns, rng=1, progress=False, **options, **more)
    found = result.summary().set_index("name").select_dtypes(float)
    unit = found.get("standard_error", pd.Series(1.0, found.index)).replace(0, 1)
    ends = found.filter(regex="^(estimate|.*low|.*high)$").div(unit, axis=0)
    free = found.filter(regex="^(pvalue.*|statistic|frequency)$")
    each = np.asarray(getattr(result, "replicates", np.empty((0, len(found))))) / unit.to_numpy()
    parts = [free, pd.DataFrame(each.T, found.index), *[ends] * ("standard_error" in found)]
    return pd.concat(parts, axis=1)


@cache
def expected(name, seed):
    return numbers(name, table(seed))


def assert_same(found, name, seed):
    pd.testing.assert_frame_equal(found, expected(name, seed), rtol=1e-5, atol=1e-5)


def random(*about):
    return np.random.default_rng(crc32(repr(about).encode()))


@costly
def test_any_chunking(name, seed, small_tasks, tmp_path):
    rng, _ = random("chunks", name, seed), expected(name, seed)
    chunks = int(rng.integers(100, 400)), int(rng.integers(2, 10))
    data = dh.ingest(table(seed), tmp_path / "d", chunks=chunks, labels=["user", "year"])
    with small_tasks(f"{rng.integers(16, 28)} KiB"):
        assert_same(numbers(name, data), name, seed)


@every_call
def test_any_route_of_input(name, seed, tmp_path):
    rng, frame = random("route", name, seed), table(seed)
    route = rng.choice(["csv", "parquet", "dict", "arrow", "polars", "dask"])
    if route in ("csv", "parquet"):
        for i, rows in enumerate(np.split(frame.index, np.sort(rng.integers(1, len(frame), 2)))):
            getattr(frame.loc[rows], f"to_{route}")(tmp_path / f"{i}.{route}", index=False)
    data = {
        "dict": lambda: frame.to_dict("list"),
        "arrow": lambda: pytest.importorskip("pyarrow").table(frame),
        "polars": lambda: pytest.importorskip("polars").from_pandas(frame),
        "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(frame, 3),
    }.get(route, lambda: tmp_path / f"*.{route}")()
    assert_same(numbers(name, data), name, seed)


@costly
def test_resuming_at_any_point(name, seed, monkeypatch, tmp_path):
    rng, run, left, cuts = random("resume", name, seed), Threads.run, [np.inf], 0

    def interrupted(self, graph, keys, done, *rest):
        def count(i, value):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
            done(i, value)

        run(self, graph, keys, count, *rest)

    expected(name, seed)
    monkeypatch.setattr(Threads, "run", interrupted)
    for left[0] in 1, int(rng.integers(1, 8)), np.inf:
        clear_cache()
        try:
            found = numbers(name, table(seed), out=tmp_path / "out")
        except KeyboardInterrupt:
            cuts += 1
    assert cuts
    assert_same(found, name, seed)


@every_call
def test_a_change_of_units(name, seed):
    rng, frame = random("units", name, seed), table(seed)
    factors = {key: 10 ** rng.uniform(-6, 6) for key in [*XS, "y", "visits", "revenue"]}
    changed = frame.assign(**{key: frame[key] * factor for key, factor in factors.items()})
    assert_same(numbers(name, changed), name, seed)


@pytest.mark.parametrize(("name", "seed"), [c for c in CASES if "groups" in CALLS[c[0]][4]])
def test_relabelled_clusters(name, seed):
    rng, frame = random("labels", name, seed), table(seed)
    labels = rng.choice(10**12, 40, replace=False) - 10**11
    labels = [labels, labels / 8, np.char.add("user ", labels.astype(str))][rng.integers(3)]
    assert_same(numbers(name, frame.assign(user=labels[frame["user"]])), name, seed)
