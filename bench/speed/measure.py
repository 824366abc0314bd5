"""What every speed benchmark reports, and the clocks that it uses.

A benchmark is a function `bench_<name>(folder) -> Measurement` in a module of this package. It runs
in a process of its own, and `folder` is an empty directory for its stores. It may also return a
list, or yield measurements: two commits then take turns, and the median of their ratios counts.
Benchmarks use only dhboot's public names, so that they run on earlier commits.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Timing:
    seconds: float
    #: The most that this process held, in bytes.
    memory: int
    #: The bytes that it read from files.
    read: int


@dataclass(frozen=True)
class Measurement:
    workload: str
    ours: Timing
    peer: str = ""
    peer_seconds: float | None = None
    #: What the hardware needs for the products, or for reading the store.
    limit_seconds: float | None = None
    #: The size of the store, from which the passes over it follow.
    data_bytes: int | None = None
    #: In words, such as "≥ 20× the peer", and whether this run met it.
    target: str = ""
    met: bool | None = None
    remark: str = ""


@contextmanager
def peak_memory(*pids: int) -> Iterator[list[int]]:
    """The peak resident size of each process, filled in as the block runs."""
    processes, peaks, stop = [psutil.Process(p) for p in pids], [0] * len(pids), threading.Event()

    def watch() -> None:
        while True:
            for i, process in enumerate(processes):
                peaks[i] = max(peaks[i], process.memory_info().rss)
            if stop.wait(0.02):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        stop.set()
        watcher.join()


def timed(call: Callable[[], Any], repeats: int = 1) -> Timing:
    """The quickest of the repeats. Compile the kernels with a small call first."""
    process, runs = psutil.Process(), []
    for _ in range(repeats):
        before = process.io_counters().read_chars
        with peak_memory(process.pid) as peaks:
            start = time.perf_counter()
            call()
            seconds = time.perf_counter() - start
        runs.append(Timing(seconds, peaks[0], process.io_counters().read_chars - before))
    return min(runs, key=lambda run: run.seconds)


def in_turns(*calls: Callable[[], Any], repeats: int) -> list[Timing]:
    """The quickest of each. They take turns, because a shared machine's speed drifts."""
    rounds = [[timed(call) for call in calls] for _ in range(repeats)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def dgemm_seconds(flops: float) -> float:
    """The time for this many flops at the best rate of a large product on all cores."""
    a = np.random.default_rng(0).normal(size=(3000, 3000))
    return flops * timed(lambda: a @ a, repeats=3).seconds / (2 * len(a) ** 3)


@contextmanager
def workers(count: int = CORES, memory_limit: Any = "auto") -> Iterator[Any]:
    """A client of single-thread worker processes on loopback."""
    from distributed import Client, LocalCluster

    environment = dict(os.environ)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=count, memory_limit=memory_limit, **options) as cluster:
        # A nanny leaks its thread limits into this process, where they would slow the peers.
        os.environ.clear()
        os.environ.update(environment)
        with Client(cluster, set_as_default=False) as client:
            yield client
