"""A store behind a server that takes 30 ms a request and caps each worker's bandwidth."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import dhboot as dh
from bench.speed.cluster import bootstrap, warm
from bench.speed.measure import Measurement, timed, workers
from bench.speed.slow_server import name_reader, serve


def _size(store):
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file())


def _prepare(folder, server, client):
    """Each worker gets a link of its own, and loads its kernels and its HTTP client."""
    client.run(name_reader)
    warm(folder, client, "wild")
    client.run(_open, f"{server.url}/warm")


def _open(url):
    dh.open_dataset(url)


def bench_one_read(folder):
    dh.simulate(folder / "data", rows=10**6, columns=50, rng=1)
    size, found = _size(folder / "data"), []
    with serve(folder) as server, workers(2) as client:
        _prepare(folder, server, client)
        call = partial(bootstrap, client=client)
        computing = timed(partial(call, folder / "data"), repeats=3).seconds
        for cap in (1e9, 100e6, 25e6):
            server.bandwidth, reading = cap, size / 2 / cap
            server.log.clear()
            ours = timed(partial(call, f"{server.url}/data"))
            fetched, limit = sum(s.size for s in server.log) / size, max(reading, computing)
            found.append(
                Measurement(
                    f"OLS wild, n=10⁶, p=50, two workers at {cap / 1e6:,.0f} MB/s each",
                    ours,
                    limit_seconds=limit,
                    target="each byte once; ≤ 1.25× the larger of one read and the computing",
                    met=fetched < 1.01 and ours.seconds <= 1.25 * limit,
                    remark=f"one read {reading:.2f} s, computing {computing:.2f} s, "
                    f"{fetched:.3f} of the store fetched",
                )
            )
    return found


def bench_sixteen_workers(folder):
    """Sixteen workers share this machine's cores, so the cap is low enough to dominate on all."""

    def measure(client):
        made = []
        call = partial(bootstrap, f"{server.url}/data", client=client)
        return timed(lambda: made.append(call())), made[0]

    dh.simulate(folder / "data", rows=10**6, columns=20, rng=1)
    with serve(folder, bandwidth=1.5e6) as server, workers(1) as one, ThreadPoolExecutor() as pool:
        _prepare(folder, server, one)
        waiting, runs = pool.submit(measure, one), {}  # it sleeps nearly all the time
        for count in (4, 16):
            with workers(count, memory_limit="2 GB") as client:
                _prepare(folder, server, client)
                runs[count] = measure(client)
        alone, expected = waiting.result()
    found = []
    for count, (ours, result) in runs.items():
        same = np.array_equal(result.replicates, expected.replicates)
        gap = np.abs((result.replicates - expected.replicates) / expected.standard_error).max()
        found.append(
            Measurement(
                f"OLS wild, n=10⁶, p=20, {count} workers at 1.5 MB/s each",
                ours,
                "one worker",
                alone.seconds,
                target=f"≥ {0.75 * count:.0f}× one worker, with the same numbers",
                met=alone.seconds >= 0.75 * count * ours.seconds and gap < 1e-9,
                remark="the same bits" if same else f"within {gap:.0e} standard errors",
            )
        )
    return found
