"""Clustered events, from Parquet files to intervals, on two workers of 2 GB.

DHBOOT_EVENTS may name a folder in which the files are kept between runs.
"""

import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.config
import numpy as np
import psutil

import dhboot as dh
from bench.speed.event_files import write_events
from bench.speed.ingest import apart
from bench.speed.measure import CORES, Measurement, Timing, peak_memory, timed, workers

B = 1000


def files(folder: Path, power: int) -> Path:
    return apart(
        write_events, Path(os.environ.get("DHBOOT_EVENTS", folder), f"1e{power}"), 10**power
    )


def steps(source, store: Path, client):
    shared = {"client": client, "progress": False}
    drawn = {"n_resamples": B, "rng": 1, **shared}
    roles = {"response": "revenue", "groups": "user", "overwrite": True}
    latency = dh.Quantile(0.95, columns=["latency"])
    return {
        "ingest": lambda: dh.ingest(source, store, **roles, **shared),
        "Mean": lambda: dh.bootstrap(dh.Mean(), store, **drawn).summary(),
        "Quantile(0.95)": lambda: dh.bootstrap(latency, store, **drawn).summary(),
        "fit": lambda: dh.fit(dh.OLS(), store, **shared).summary(),
        "OLS": lambda: dh.bootstrap(dh.OLS(), store, **drawn).summary(),
        "jackknife": lambda: dh.jackknife(dh.OLS(), store, **shared).summary(),
    }


def timed_steps(source: Path, store: Path) -> Iterator[tuple[str, tuple[Timing, float, int]]]:
    """For each step its time, the processor seconds of all processes, and the workers' peak."""
    warnings.simplefilter("ignore", dh.ResultWarning)
    with workers(2, memory_limit="2 GB") as client:
        pids = [*client.run(os.getpid).values()]
        processes = list(map(psutil.Process, [os.getpid(), *pids]))

        def processor_seconds() -> float:
            return sum(sum(process.cpu_times()[:2]) for process in processes)

        small = apart(write_events, store.parent / "small", 10**6)
        with dask.config.set({"dhboot.task-memory": "32 MiB"}):  # every worker loads its kernels
            for step in steps(small, store.parent / "small.zarr", client).values():
                step()
        for name, step in steps(source, store, client).items():
            before = processor_seconds()
            with peak_memory(*pids) as peaks:
                timing = timed(step)
            yield name, (timing, processor_seconds() - before, max(peaks))


def whole_job(source: Path, store: Path) -> dict[str, tuple[Timing, float, int]]:
    return dict(timed_steps(source, store))


def bench_whole_job(folder):
    small, large = (apart(whole_job, files(folder, k), folder / "events.zarr") for k in (7, 8))
    for name, (ours, seconds, peak) in large.items():
        before, seconds_before, _ = small[name]
        yield Measurement(
            f"events, n=10⁸: {name}",
            ours,
            target="client < 400 MB and ≤ 1.2× that at n=10⁷; time ≤ 12× that at n=10⁷",
            met=ours.memory < min(400e6, 1.2 * before.memory)
            and ours.seconds <= 12 * before.seconds,
            remark=f"{seconds:.0f} processor seconds, workers peak at {peak / 1e6:,.0f} MB; at "
            f"n=10⁷ {before.seconds:.1f} s, {seconds_before:.1f} and {before.memory / 1e6:.0f} MB",
        )


def ours_from_files(source: Path, folder: Path) -> tuple[Timing, list[float]]:
    def interval(files):
        call = {"groups": "user", "n_resamples": B, "rng": 1, "progress": False, "client": client}
        result = dh.bootstrap(dh.Mean(columns=["revenue"]), files, **call)
        return np.ravel(result.confidence_interval())

    with workers(2, memory_limit="2 GB") as client, dask.config.set({"dhboot.scratch": folder}):
        interval(sorted(source.iterdir())[:5])  # every worker loads its kernels
        ends = []
        return timed(lambda: ends.extend(interval(source))), ends


def duckdb_and_numpy(source: Path) -> tuple[Timing, float, np.ndarray]:
    """Both on all cores. A user's sum and count lie side by side, so a draw is one lookup."""
    import duckdb

    found = {}

    def run() -> None:
        start = time.perf_counter()
        query = "select sum(revenue) as total, count(*) as n from read_parquet(?) group by user"
        sums = (
            duckdb.connect(config={"threads": CORES}).execute(query, [f"{source}/*"]).fetchnumpy()
        )
        users = sums["total"] + 1j * sums["n"]
        found["grouping"] = time.perf_counter() - start

        def replicate(b: int) -> float:
            rng, sizes = (
                np.random.default_rng(b),
                np.diff([*range(0, len(users), 2**16), len(users)]),
            )
            total = sum(users.take(rng.integers(len(users), size=size)).sum() for size in sizes)
            return total.real / total.imag

        with ThreadPoolExecutor(CORES) as pool:
            found["ends"] = np.quantile(list(pool.map(replicate, range(B))), [0.025, 0.975])

    return timed(run), found["grouping"], found["ends"]


def against_duckdb(folder: Path, power: int) -> Measurement:
    source = files(folder, power)
    ours, our_ends = apart(ours_from_files, source, folder)
    peer, grouping, ends = apart(duckdb_and_numpy, source)
    # Each end has a Monte Carlo error of about 2% of the width.
    np.testing.assert_allclose(our_ends, ends, rtol=0, atol=0.15 * np.ptp(ends))
    return Measurement(
        f"events, n=10^{power}: from Parquet to the clustered mean's interval",
        ours,
        "DuckDB and NumPy",
        peer.seconds,
        target="quicker than the peer",
        met=ours.seconds < peer.seconds,
        remark=f"the peer grouped in {grouping:.1f} s, and held {peer.memory / 1e6:,.0f} MB",
    )


def bench_against_duckdb(folder):
    return against_duckdb(folder, 8)
