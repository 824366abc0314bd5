"""Clusters: scaling, and small workers."""

import os
import warnings
from functools import partial

import dask.config

import dhboot as dh
from bench.speed.measure import Measurement, in_turns, peak_memory, timed, workers

B = 1000


def bootstrap(data, scheme="wild", estimator=None, n_resamples=B, **options):
    with warnings.catch_warnings(action="ignore", category=dh.ResultWarning):
        options |= {"scheme": scheme, "n_resamples": n_resamples, "rng": 1, "progress": False}
        return dh.bootstrap(estimator or dh.OLS(), data, **options)


def warm(folder, client, *schemes):
    """Every worker loads its kernels."""
    data = dh.simulate(folder / "warm", rows=200_000, columns=50, rng=1, overwrite=True)
    with dask.config.set({"dhboot.task-memory": "32 MiB"}):
        for scheme in schemes:
            bootstrap(data, scheme, n_resamples=200, client=client)


def bench_two_workers(folder):
    widths, seconds = {"wild": 200, "pairs": 50}, {}
    stores = {k: dh.simulate(folder / k, rows=10**6, columns=p, rng=1) for k, p in widths.items()}
    with workers(1) as one, workers(2) as two:
        for client in (one, two):
            warm(folder, client, "wild", "pairs")
        for scheme, data in stores.items():
            calls = (partial(bootstrap, data, scheme, client=client) for client in (one, two))
            seconds[scheme, 1], seconds[scheme, 2] = in_turns(*calls, repeats=3)
    return [
        Measurement(
            f"OLS {scheme}, n=10⁶, p={p}, two single-thread workers",
            seconds[scheme, 2],
            "one worker",
            seconds[scheme, 1].seconds,
            target="≥ 1.7× one worker",
            met=seconds[scheme, 1].seconds >= 1.7 * seconds[scheme, 2].seconds,
        )
        for scheme, p in widths.items()
    ]


def bench_small_workers(folder):
    n, p = 10**7, 100
    data = dh.simulate(folder / "data", rows=n, columns=p, rng=1)
    with workers(2, memory_limit="1 GB") as client:
        warm(folder, client, "wild")
        pids = client.run(os.getpid)
        with peak_memory(*pids.values()) as peaks:
            ours = timed(lambda: bootstrap(data, client=client).summary())
        survived = set(client.nthreads()) == set(pids)
    return Measurement(
        "OLS wild, 8 GB store (n=10⁷, p=100), two workers of 1 GB",
        ours,
        target="client < 500 MB",
        met=ours.memory < 500e6 and survived,
        remark=f"the client holds the scheduler too; workers peak at {max(peaks) / 1e6:.0f} MB",
    )
