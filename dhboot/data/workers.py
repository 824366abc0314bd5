"""Jobs on this machine's cores, in order, with few of them in memory at once."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

T = TypeVar("T")
#: More threads than this only wait for the disk, each with a block in memory.
MAX_THREADS = 16


def thread_count() -> int:
    """Dask's `num_workers`, if it is set, else the cores that this process may use."""
    configured = os.environ.get("DASK_NUM_WORKERS")
    if config := getattr(sys.modules.get("dask"), "config", None):
        configured = config.get("num_workers", None)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(configured or min(cores or 1, MAX_THREADS))


def in_order(jobs: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
    """The jobs' results. No job is still running once this ends, fails or is closed."""
    jobs, count = iter(jobs), thread_count()
    first = deque(islice(jobs, 2))
    alone = count == 1 or len(first) < 2
    jobs = chain((first.popleft() for _ in range(len(first))), jobs)
    if alone:
        yield from (job() for job in jobs)
        return
    pool = ThreadPoolExecutor(count, thread_name_prefix="dhboot")
    running: deque[Future[T]] = deque()
    try:
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
