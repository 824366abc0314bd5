"""Who runs the jobs of reading and writing: in order, and with few of them in memory at once."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix

T = TypeVar("T")
#: More threads than this only wait for the disk, each with a block in memory.
MAX_THREADS = 16
_thread = threading.local()


@contextmanager
def single_threaded() -> Iterator[None]:
    """For a task of a cluster, whose other tasks have the other cores."""
    _thread.single = True
    try:
        yield
    finally:
        _thread.single = False


def thread_count() -> int:
    """Dask's `num_workers`, if it is set, else the cores that this process may use."""
    if getattr(_thread, "single", False):
        return 1
    configured = os.environ.get("DASK_NUM_WORKERS")
    if config := getattr(sys.modules.get("dask"), "config", None):
        configured = config.get("num_workers", None)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(configured or min(cores or 1, MAX_THREADS))


def in_order(jobs: Iterable[Callable[[], T]], threads: int = 0) -> Generator[T, None, None]:
    """The jobs' results. No job is still running once this ends, fails or is closed."""
    jobs, count = iter(jobs), threads or thread_count()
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


def run_all(jobs: Iterable[Callable[[], None]], threads: int = 0) -> None:
    deque(in_order(jobs, threads), maxlen=0)


class Workers:
    """This machine's threads. The engine derives from it the workers of a cluster."""

    #: False if the jobs share this process's memory.
    remote = False

    def __init__(self, show: Callable[[str, int, int], None] = lambda *_: None) -> None:
        #: Takes a label, the work that is done, and all of it.
        self.show = show

    @property
    def cores(self) -> int:
        return thread_count()

    @property
    def threads(self) -> "Workers":
        return Workers(self.show)

    def reaching(self, *places: Location) -> "Workers":
        """The call's cluster, if it has one that sees these places, else threads."""
        return self

    def reading(self, *matrices: Matrix) -> "Workers":
        """Likewise for jobs that read these matrices."""
        sources = [matrix.source for matrix in matrices]
        if not all(source.addressable for source in sources):
            return self.threads
        return self.reaching(*(s.location for s in sources if s.location))

    def map(
        self, label: str, job: Callable[..., T], items: Sequence[Any], inputs: Sequence[Any] = ()
    ) -> Iterator[T]:
        """`job(item)` for each item. It may run twice, and must pickle.

        `inputs` has a Dask `Delayed` for each item, whose value is one more argument.
        """

        def run(k: int) -> T:
            return job(items[k], *([inputs[k].compute()] if inputs else []))

        with closing(in_order(partial(run, k) for k in range(len(items)))) as results:
            for done, result in enumerate(results, 1):
                self.show(label, done, len(items))
                yield result
