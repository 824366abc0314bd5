"""Every main path at a size of under a second, with no peers: for comparing two commits."""

import subprocess
import sys
import warnings
from functools import partial
from itertools import count

import numpy as np

import dhboot as dh
from bench.speed.ingest import write_table
from bench.speed.measure import Measurement, timed, workers

ROUNDS = 7
#: In each round a workload is repeated for this long, since one call's time varies by a third.
SECONDS = 0.3


def _spread(x):
    return np.abs(x - x.mean()).mean()


def _bootstrap(estimator, *data, n_resamples=1000, **options):
    result = dh.bootstrap(
        estimator, *data, n_resamples=n_resamples, rng=1, progress=False, **options
    )
    return result.summary()


def _command(*arguments):
    subprocess.run([sys.executable, "-m", "dhboot", *arguments], check=True, capture_output=True)


def _workloads(folder, client):
    random, calls = np.random.default_rng(1), count()

    def regression(n, p):
        X = random.normal(size=(n, p))
        return X, X[:, 0] + random.normal(size=n)

    tall = dh.simulate(folder / "tall", rows=350_000, columns=50, rng=1)
    wide = dh.simulate(folder / "wide", rows=500, columns=10_000, dtype="float32", rng=1)
    (X, y), square, sparse = regression(50_000, 20), regression(300, 60), regression(100, 500)
    column, groups = random.lognormal(size=10**6), random.integers(5000, size=len(y))
    ols, boot, fixed = dh.OLS(), _bootstrap, {"rng": 1, "progress": False}
    for suffix in ("csv", "parquet"):
        write_table(folder / f"table.{suffix}", 200_000, 30)
    write_table(folder / "small.csv", 100, 5)

    def ingest(suffix):
        dh.ingest(folder / f"table.{suffix}", folder / "ingested", response="y", overwrite=True)

    def debiased():
        # New numbers each time, or the nodewise fits would be looked up.
        boot(dh.DebiasedLasso(), sparse[0] + 1e-9 * next(calls), sparse[1])

    def stored():
        boot(ols, X, y, scheme="wild", out=folder / f"out-{next(calls)}")

    return {
        "OLS wild, store": partial(boot, ols, tall, scheme="wild"),
        "OLS wild, store, two workers": partial(boot, ols, tall, scheme="wild", client=client),
        "OLS pairs, store": partial(boot, ols, tall, scheme="pairs", n_resamples=100),
        "OLS jackknife, store": lambda: dh.jackknife(ols, tall, **fixed).summary(),
        "OLS subsample, store": lambda: dh.subsample(ols, tall, n_resamples=100, **fixed).summary(),
        "OLS wild, clusters": partial(boot, ols, X, y, scheme="wild", groups=groups),
        "OLS wild, with out": stored,
        "OLS auto, n=100, ten calls": lambda: [boot(ols, X[:100, :5], y[:100]) for _ in range(10)],
        "Logistic pairs": partial(boot, dh.Logistic(), X, y > 0, scheme="pairs", n_resamples=400),
        "Huber pairs": partial(boot, dh.Huber(), X, y, scheme="pairs", n_resamples=200),
        "Median pairs": partial(boot, dh.QuantileRegression(), *square, scheme="pairs"),
        "Lasso": partial(boot, dh.Lasso(), *sparse),
        "DebiasedLasso": debiased,
        "Marginal, store": partial(boot, dh.Marginal(), wide),
        "Mean pairs": partial(boot, dh.Mean(), column, scheme="pairs"),
        "Quantile pairs": partial(boot, dh.Quantile(), column, scheme="pairs"),
        "a Python function": partial(boot, _spread, column[:20_000]),
        "ingest CSV": partial(ingest, "csv"),
        "ingest Parquet": partial(ingest, "parquet"),
        "`dhboot --help`": partial(_command, "--help"),
        "`dhboot fit`, n=100": partial(_command, "fit", folder / "small.csv", "--response=y"),
    }


def _quickest(call):
    runs = [timed(call)]
    while sum(run.seconds for run in runs) < SECONDS:
        runs.append(timed(call))
    return min(runs, key=lambda run: run.seconds)


def bench_quick(folder):
    warnings.simplefilter("ignore")
    with workers(2) as client:
        workloads = _workloads(folder, client)
        # The first round also compiles.
        for _ in range(ROUNDS):
            for title, call in workloads.items():
                yield Measurement(f"quick: {title}", _quickest(call))
