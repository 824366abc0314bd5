"""p far above n: the de-sparsified lasso against glmnet, and Marginal against its products.

Set RIBOFLAVIN to the path of hdi's riboflavin table (the response named y) to time those data.
Without it, a simulated design of that shape stands in.
"""

import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import dhboot as dh
from bench.speed.measure import (
    CORES,
    Measurement,
    Timing,
    dgemm_seconds,
    peak_memory,
    timed,
    workers,
)
from bench.studies.designs import riboflavin, toeplitz

RESAMPLES, REPEATS = 1000, 3
#: glmnet runs this many of each kind of path, and its time is scaled up to all of them.
SAMPLED_PATHS = 100


def analyse(estimator, X, y=None, **options) -> None:
    """All that a user waits for, from tuning to intervals and adjusted p-values."""
    if isinstance(X, np.ndarray):  # new numbers, or the nodewise fits would be looked up
        X = X + 1e-9 * np.random.default_rng().random()
    options = {"n_resamples": RESAMPLES, "rng": 1, "progress": False} | options
    result = dh.bootstrap(estimator, X, y, **options)
    result.confidence_interval()
    result.pvalues(adjust="westfall-young")


def sparse_problem(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = toeplitz(rng, n, p)
    return X, X[:, rng.choice(p, 3, replace=False)] @ [2.0, -1.5, 1.0] + rng.normal(size=n)


def compile_kernels(**options) -> None:
    for p in (30, 1100):
        analyse(dh.DebiasedLasso(), *sparse_problem(40, p), n_resamples=39, **options)


def glmnet_seconds(folder: Path, X: np.ndarray, y: np.ndarray, retune: bool) -> float | None:
    """None without R and glmnet."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", "library(glmnet)"], capture_output=True).returncode:
        return None
    np.column_stack([X, y]).T.tofile(folder / "data")
    numbers = [*X.shape, RESAMPLES, int(retune), CORES, SAMPLED_PATHS]
    script = Path(__file__).with_name("glmnet_baseline.R")
    command = ["Rscript", script, folder / "data", *map(str, numbers)]
    # It forks a process for each core, so each gets one thread.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    run = partial(subprocess.run, command, capture_output=True, check=True, env=environment)
    return min(float(run().stdout) for _ in range(REPEATS))


def against_glmnet(folder: Path, name: str, X, y, factor: int, retune=False) -> Measurement:
    compile_kernels()
    ours = timed(lambda: analyse(dh.DebiasedLasso(retune=retune), X, y), REPEATS)
    peer = glmnet_seconds(folder, X, y, retune)
    return Measurement(
        f"DebiasedLasso{'(retune=True)' * retune}, {name}, B={RESAMPLES}",
        ours,
        "glmnet",
        peer,
        target=f"≥ {factor}× the peer",
        met=peer and peer >= factor * ours.seconds,
        remark=f"glmnet's paths are scaled up from {SAMPLED_PATHS}" if peer else "needs R's glmnet",
    )


def bench_debiased_lasso_fixed(folder: Path) -> Measurement:
    return against_glmnet(folder, "n=100, p=500", *sparse_problem(100, 500), 100)


def bench_debiased_lasso_retuned(folder: Path) -> Measurement:
    return against_glmnet(folder, "n=100, p=500", *sparse_problem(100, 500), 10, retune=True)


def bench_riboflavin(folder: Path) -> Measurement:
    if (data := riboflavin()) is None:
        return against_glmnet(folder, "n=71, p=4,088 (simulated)", *sparse_problem(71, 4088), 100)
    X, y = data
    return against_glmnet(folder, "riboflavin, n=71, p=4,088", np.ascontiguousarray(X), y, 100)


def on_workers(workload: str, data, limit: float, **options) -> Measurement:
    with workers(2, int(limit)) as client:
        compile_kernels(client=client)
        before = client.run(os.getpid)
        with peak_memory(*before.values()) as peaks:
            ours = timed(lambda: analyse(dh.DebiasedLasso(), data, client=client, **options))
        survived = client.run(os.getpid) == before
    return Measurement(
        f"DebiasedLasso, {workload}, B={RESAMPLES}, two workers",
        Timing(ours.seconds, max(peaks), 0),
        target=f"under {limit / 1e9:g} GB a worker",
        met=survived and max(peaks) < limit,
        remark=f"the memory is a worker's; the client held {ours.memory / 1e9:.2f} GB",
    )


def bench_debiased_lasso_wide(folder: Path) -> Measurement:
    data = dh.ingest(sparse_problem(200, 50_000), folder / "wide.zarr")
    return on_workers("n=200, p=50,000", data, 2e9)


def bench_debiased_lasso_large(folder: Path) -> Measurement:
    shape = {"rows": 50_000, "columns": 20_000, "dtype": "float32"}
    data = dh.simulate(folder / "large.zarr", **shape, correlation=0.5, rng=0)
    targets = np.arange(0, 20_000, 200)
    return on_workers("n=50,000, p=20,000 float32, 100 targets", data, 1.5e9, targets=targets)


def bench_marginal(folder: Path) -> Measurement:
    n, p = 1000, 10**6
    data = dh.simulate(folder / "marginal.zarr", rows=n, columns=p, dtype="float32", rng=0)

    def run(X, y=None) -> None:
        options = {"n_resamples": RESAMPLES, "rng": 1, "progress": False}
        dh.bootstrap(dh.Marginal(), X, y, **options).pvalues(adjust="step-down")

    X, y = sparse_problem(n, 5000)
    run(X.astype(np.float32), y)
    ours = timed(lambda: run(data))
    limit = dgemm_seconds(2 * 2.0 * n * p * RESAMPLES)
    return Measurement(
        f"Marginal, n=1000, p=10⁶ float32, B={RESAMPLES}, step-down p-values",
        ours,
        limit_seconds=limit,
        data_bytes=4 * n * p,
        target="≤ 3× the limit",
        met=ours.seconds <= 3 * limit,
        remark="the limit is two products: one for the slopes, one for their standard errors",
    )
