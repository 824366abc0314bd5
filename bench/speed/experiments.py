"""Comparisons of three arms on raw events, ten to a user, with B = 1,000.

Both sides start from the same data frame, and both use all cores.
"""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.config
import numpy as np
import pandas as pd

import dhboot as dh
from bench.speed.ingest import apart
from bench.speed.measure import CORES, Measurement, in_turns, peak_memory, timed, workers

B, SAMPLED, FILES = 1000, 20, 100
COUNTS = ["visits", "orders", *(f"clicks{j}" for j in range(7))]
COLUMNS, LEVELS = [*COUNTS, "revenue"], [0.5, 0.95]
SUMS = [dh.Mean(columns=COLUMNS), dh.Ratio("revenue", "visits"), dh.Ratio("orders", "visits")]
QUANTILES = [dh.Quantile(LEVELS, columns=["latency"])]


def events(rows: int, users: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    user = rng.integers(users, size=rows) * 0x9E3779B97 % 2**36
    taste = (user >> 24) / 2**11
    counts = {name: (1 + 4 * taste * rng.random(rows)).astype(np.int32) for name in COUNTS}
    columns = {"user": user, "arm": (user // 8 % 3).astype(np.int8), **counts}
    columns["revenue"] = (counts["orders"] * rng.exponential(9, rows)).round(2)
    return pd.DataFrame(columns | {"latency": rng.lognormal(4 + 0.2 * taste, 0.5)})


def compared(metrics, data, **options):
    options |= {"groups": "user", "n_resamples": B, "rng": 1, "progress": False}
    return dh.bootstrap(dh.Compare(metrics, by="arm"), data, **options).summary()


def _counts(rng, n):
    return np.bincount(rng.integers(n, size=n), minlength=n)


def pandas_and_numpy(frame):
    """The standard errors, from batches of resampled counts times each arm's sums by user."""
    users = frame.groupby(["arm", "user"], sort=False)
    sums = users[COLUMNS].sum().assign(rows=users.size())
    arms = [np.ascontiguousarray(sums.loc[arm], np.float64) for arm in range(3)]

    def batch(seed):
        rng = np.random.default_rng(seed)
        t = np.array([np.array([_counts(rng, len(a)) for _ in range(25)], float) @ a for a in arms])
        values = np.concatenate([t[..., :10] / t[..., 10:], t[..., [9, 1]] / t[..., :1]], axis=2)
        return (values[1:] - values[0]).transpose(1, 2, 0)

    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate([*pool.map(batch, range(B // 25))]).std(axis=0).ravel()


def presorted(frame):
    arms = (
        own.sort_values("latency") for _, own in frame[["arm", "user", "latency"]].groupby("arm")
    )
    return [(own["latency"].to_numpy(), *pd.factorize(own["user"])) for own in arms]


def weighted_quantiles(arms):
    def replicate(seed):
        rng, found = np.random.default_rng(seed), []
        for values, codes, users in arms:
            reached = np.cumsum(_counts(rng, len(users)).take(codes))
            found.append(values[np.searchsorted(reached, np.multiply(LEVELS, reached[-1]))])
        return np.subtract(found[1:], found[0])

    with ThreadPoolExecutor(CORES) as pool:
        return [*pool.map(replicate, range(SAMPLED))]


def bench_ten_million_events(folder):
    frame, found = events(10**7, 10**6), {}
    compared(SUMS + QUANTILES, frame[:100_000])
    store, arms = (
        dh.ingest(frame, folder / "events.zarr", groups="user", progress=False),
        presorted(frame),
    )
    peers = {
        "10 means and 2 ratios": (SUMS, "pandas and NumPy", 1, 10),
        "two quantiles": (QUANTILES, "NumPy on presorted rows", B / SAMPLED, 100),
    }
    calls = [lambda: found.update(peer=pandas_and_numpy(frame)), partial(weighted_quantiles, arms)]
    for call, (title, (metrics, name, times, aim)) in zip(calls, peers.items(), strict=True):
        own = (partial(compared, metrics, data) for data in (frame, store))
        ours, stored, peer = in_turns(*own, call, repeats=2)
        yield Measurement(
            f"Compare, n=10⁷, 10⁶ users, 3 arms: {title}",
            ours,
            name,
            peer.seconds * times,
            target=f"≥ {aim}× the peer",
            met=peer.seconds * times >= aim * ours.seconds,
            remark=f"{stored.seconds:.2f} s from a store",
        )
    # Each has a Monte Carlo error of 2.2%.
    np.testing.assert_allclose(compared(SUMS, store)["standard_error"], found["peer"], rtol=0.16)


def bench_one_long_quantile(folder):
    x, estimator = np.random.default_rng(1).lognormal(size=10**8), dh.Quantile(0.95)
    run = partial(dh.bootstrap, estimator, n_resamples=B, rng=1, progress=False)
    run(x[:100_000])
    alone = [partial(np.quantile, x, 0.95), partial(dh.fit, estimator, x, progress=False)]
    ours, numpy, fit = in_turns(lambda: run(x).summary(), *alone, repeats=2)
    return Measurement(
        "Quantile(0.95), n=10⁸",
        ours,
        "np.quantile, the estimate alone",
        numpy.seconds,
        target="≤ 3× the estimate alone",
        met=ours.seconds <= 3 * min(numpy.seconds, fit.seconds),
        remark=f"dh.fit takes {fit.seconds:.2f} s",
    )


def write_files(folder: Path, rows: int) -> Path:
    def write(number):
        if not (path := folder / f"part-{number}.parquet").exists():
            frame = events(rows // FILES, rows // 10, number)
            frame.assign(user="u" + frame["user"].astype(str)).to_parquet(path)

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(write, range(FILES)))
    return folder


def from_files(files: Path, scratch: Path):
    warnings.simplefilter("ignore", dh.ResultWarning)
    with workers(2, memory_limit="2 GB") as client, dask.config.set({"dhboot.scratch": scratch}):
        pids = client.run(os.getpid).values()
        with peak_memory(*pids) as peaks:
            return timed(partial(compared, SUMS + QUANTILES, files, client=client)), max(peaks)


def bench_hundred_million_events(folder):
    """DHBOOT_EVENTS may name a folder in which the files are kept between runs."""
    files = apart(write_files, Path(os.environ.get("DHBOOT_EVENTS", folder), "arms"), 10**8)
    ours, peak = apart(from_files, files, folder)
    return Measurement(
        "Compare, n=10⁸ from Parquet, 10⁷ users, 3 arms: 10 means, 2 ratios and two quantiles",
        ours,
        target="client < 400 MB, on two workers of 2 GB",
        met=ours.memory < 400e6,
        remark=f"workers peak at {peak / 1e6:,.0f} MB",
    )
