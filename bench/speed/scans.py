"""Permutation tests and bootstraps of scans, against one product, nilearn and PLINK 1.9."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import dhboot as dh
from bench.speed.measure import CORES, Measurement, in_turns, peak_memory, timed, workers
from bench.studies.designs import genotypes, write_bed

RESAMPLES = 1000
OPTIONS = {"n_resamples": RESAMPLES, "rng": 1, "progress": False}


def scan(X, y=None, covariates=None, verb=dh.permutation_test, **options) -> None:
    verb(dh.Marginal(covariates), X, y, **OPTIONS | options).pvalues(adjust="step-down")


def sgemm_seconds(n: int, p: int) -> float:
    """Of (B × n) by (n × p), scaled up from a part of it that is as quick as the whole."""
    rows, columns = min(n, 20_000), min(p, 20_000, 10**8 // min(n, 20_000))
    a, b = np.ones((RESAMPLES, rows), np.float32), np.ones((rows, columns), np.float32)
    out = a @ b
    return timed(lambda: np.matmul(a, b, out=out), 5).seconds * n * p / (rows * columns)


def bench_permuted_columns(folder: Path) -> Measurement:
    n, p, rng = 1000, 10**6, np.random.default_rng(0)
    data = dh.simulate(folder / "wide.zarr", rows=n, columns=p, dtype="float32", rng=0)
    covariates = rng.normal(size=(n, 10))
    scan(rng.standard_normal((n, 20_000), np.float32), rng.normal(size=n), covariates)
    ours, limit = timed(lambda: scan(data, None, covariates)), sgemm_seconds(n, p)
    return Measurement(
        f"permutation_test, n=1,000, 10⁶ float32 columns, 10 covariates, B={RESAMPLES}",
        ours,
        limit_seconds=limit,
        data_bytes=4 * n * p,
        target="≤ 1.3× one sgemm, under 1 GB",
        met=ours.seconds <= 1.3 * limit and ours.memory < 1e9,
    )


def bench_permuted_responses(folder: Path) -> Iterator[Measurement]:
    n, m, rng = 500, 10**5, np.random.default_rng(0)
    x, covariates, Y = (rng.normal(size=(n, width)) for width in (1, 5, m))
    scan(x, Y[:, :40_000], covariates, n_resamples=9)
    design, peer = np.hstack([x, covariates]), None
    calls = {
        "Marginal": lambda: scan(x, Y, covariates),
        "OLS": lambda: dh.permutation_test(dh.OLS(), design, Y, targets="x0", **OPTIONS).summary(),
    }
    if find_spec("nilearn"):
        from nilearn.mass_univariate import permuted_ols

        permuted_ols(x, Y[:, :100], covariates, n_perm=5, n_jobs=1)
        peer = timed(lambda: permuted_ols(x, Y, covariates, n_perm=RESAMPLES, n_jobs=1)).seconds
    for name, call in calls.items():
        yield Measurement(
            f"permutation_test, {name}, n=500, 10⁵ responses, 1 + 5 columns, B={RESAMPLES}",
            ours := timed(call),
            "nilearn",
            peer,
            target="≥ 10× the peer",
            met=peer and peer >= 10 * ours.seconds,
            remark="" if peer else "needs nilearn",
        )


def plink_seconds(bed: Path, test: list[str], variants: int, permutations: int) -> float | None:
    """For the first variants. The time to load the files and test once is not counted."""
    if (program := shutil.which("plink1.9") or shutil.which("plink")) is None:
        return None
    stem, seconds = str(bed.with_suffix("")), []
    command = [program, "--bfile", stem, "--out", stem, "--threads", str(CORES), "--memory", "2000"]
    command += ["--snps", f"rs0-rs{variants - 1}", "--seed", "1", *test]
    for more in [], [f"mperm={permutations}"]:
        start = time.perf_counter()
        subprocess.run(command + more, check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return seconds[1] - seconds[0]


def bench_permuted_genotypes(folder: Path) -> Iterator[Measurement]:
    n, p, rng = 5000, 10**5, np.random.default_rng(0)
    calls, covariates = genotypes(rng, n, rng.uniform(0.05, 0.5, 2000)), rng.normal(size=(n, 10))
    lines = (f"f{i} s{i} {' '.join(map(str, row))}\n" for i, row in enumerate(covariates))
    (folder / "covariates").write_text("".join(lines))
    linear = ["--covar", str(folder / "covariates"), "--linear", "hide-covar"]
    trait, cases = rng.normal(size=n), rng.integers(1, 3, n)
    scan(np.tile(calls.T, (3, 1)).T, trait)
    for title, y, given, test, variants, permutations, factor in (
        ("10 covariates", trait, covariates, linear, 100, 100, 1000),
        ("a quantitative trait", trait, None, ["--assoc"], 4000, RESAMPLES, 20),
        ("a binary trait", cases, None, ["--assoc"], 40_000, RESAMPLES, 1),
    ):
        bed = write_bed(folder / "cohort", calls, y, p // 2000)
        ours = timed(lambda: scan(bed, y, given))  # noqa: B023
        peer = plink_seconds(bed, test, variants, permutations)
        peer = peer and peer * p / variants * RESAMPLES / permutations
        scaled = f"the peer is scaled up from {variants:,} variants, {permutations:,} permutations"
        yield Measurement(
            f"permutation_test, .bed, n=5,000, 10⁵ variants, {title}, B={RESAMPLES}",
            ours,
            f"plink {'--linear' if given is not None else '--assoc'} mperm",
            peer,
            limit_seconds=sgemm_seconds(n, p),
            target=f"≥ {factor:,}× the peer",
            met=peer and peer >= factor * ours.seconds,
            remark=scaled if peer else "needs PLINK 1.9",
        )


def _write_cohort(folder: Path, n: int, p: int) -> None:
    rng = np.random.default_rng(0)
    calls = genotypes(rng, n, rng.uniform(0.05, 0.5, 200))
    write_bed(folder / "cohort", calls, rng.normal(size=n), p // 200)


def bench_permuted_cohort(folder: Path) -> Measurement:
    n, p = 50_000, 200_000
    covariates = np.random.default_rng(1).normal(size=(n, 10))
    with workers(2, int(1.5e9)) as client:
        client.submit(_write_cohort, folder, n, p).result()
        before = client.run(os.getpid)
        with peak_memory(*before.values()) as peaks:
            ours = timed(lambda: scan(folder / "cohort.bed", None, covariates, client=client))
        survived = client.run(os.getpid) == before
    return Measurement(
        f"permutation_test, .bed, n=50,000, 2·10⁵ variants, 10 covariates, B={RESAMPLES}",
        ours,
        limit_seconds=sgemm_seconds(n, p),
        target="finishes on two workers of 1.5 GB, the client under 500 MB",
        met=survived and ours.memory < 5e8,
        remark=f"a worker held {max(peaks) / 1e6:,.0f} MB",
    )


def bootstrapped(n: int, p: int, schemes: dict[str, tuple[dict, int]]) -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    X, y, one = rng.standard_normal((n, p), np.float32), rng.normal(size=n), sgemm_seconds(n, p)
    for title, (options, products) in schemes.items():
        options = options | {"verb": dh.bootstrap}
        scan(X[:2000, :3000], y[:2000], n_resamples=39, **options)
        (ours,) = in_turns(lambda: scan(X, y, **options), repeats=1)  # noqa: B023
        yield Measurement(
            f"Marginal, {title}, n={n:,}, p={p:,} float32, B={RESAMPLES}, step-down",
            ours,
            limit_seconds=products * one,
            remark=f"the limit is {products} sgemm",
        )


#: Each with the products that its replicates and their standard errors take. One in double
#: precision counts as two.
SCHEMES = {
    "auto": ({}, 2),
    "residual": ({"scheme": "residual"}, 3),
    "residual, not studentized": ({"scheme": "residual", "studentize": False}, 1),
    "pairs": ({"scheme": "pairs"}, 6),
}


def bench_marginal_schemes(folder: Path) -> Iterator[Measurement]:
    yield from bootstrapped(5000, 10_000, SCHEMES)


def bench_marginal_shapes(folder: Path) -> Iterator[Measurement]:
    for n, p in (10**6, 100), (100, 10**6):
        yield from bootstrapped(n, p, {name: SCHEMES[name] for name in ("auto", "residual")})
