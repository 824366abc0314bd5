"""Graphs on a `distributed` cluster: connecting, checking the workers, waiting and cancelling."""

import asyncio
import logging
import queue
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any
from uuid import uuid4

import dask.config
import distributed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from distributed.comm import get_address_host

from dhboot._version import __version__
from dhboot.engine.chunk_cache import CacheSettings, Room, room
from dhboot.engine.cluster_monitor import (
    LOST,
    POLL_SECONDS,
    RESUMES,
    ClusterMonitor,
    worker_timeout,
)
from dhboot.engine.restrictions import Restrictions, annotations
from dhboot.engine.runners import DEFAULT_BUDGET, Done, Graph, Runner, configured_budget, same
from dhboot.errors import Error, InputError, RunError

#: Outputs pass through the scheduler's memory, so only a few are fetched together.
MAX_FETCHED = 4


@contextmanager
def connect(client: Any) -> Iterator["Cluster"]:
    with ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            stack.callback(_close, client := _open(client))
        if client.status != "running":
            raise InputError("The client is closed. Open a new one, or leave client out.")
        if client.asynchronous:
            raise InputError("The client is asynchronous. Pass its scheduler's address instead.")
        cluster = stack.enter_context(closing(Cluster(client)))
        cluster.measure()
        yield cluster


class _Client(distributed.Client):
    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            _close(self)
            raise

    async def _ensure_connected(self, timeout: Any = None) -> None:
        # Dask waits for ever on a port that accepts the connection and then says nothing.
        try:
            await asyncio.wait_for(super()._ensure_connected(timeout), 2 * timeout)
        except TimeoutError as error:
            raise OSError("the port is open, but silent") from error


def _open(address: Any) -> distributed.Client:
    if not isinstance(address, str) and not hasattr(address, "scheduler_address"):
        raise InputError(
            f"client must be a distributed.Client or a scheduler's address, not {address!r}."
        )
    # Given nothing, or a host without a port, Dask would start a cluster or guess.
    if isinstance(address, str) and not re.search(r":\d+$|^inproc://", address):
        raise InputError(f"{address!r} is not a scheduler's address, such as 'tls://host:8786'.")
    # By default a mistyped address fails soon. Whoever sets the timeout may expect a late start.
    is_set = dask.config.get("dhboot.worker-timeout", None) is not None
    deadline = time.monotonic() + (worker_timeout() if is_set else 0)
    try:
        while True:
            try:
                return _Client(address, set_as_default=False)
            except OSError as error:
                if not _is_unreachable(error) or time.monotonic() > deadline:
                    raise
    except OSError as error:
        raise RunError(
            f"No scheduler answers at {address} ({error}). Check the address, that the scheduler "
            "runs, and the certificates if it uses TLS."
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot connect to {address}: {error}. An address is tcp://host:port, or "
            "tls://host:port with certificates in the Dask settings distributed.comm.tls."
        ) from error


def _close(client: distributed.Client) -> None:
    """Quickly and quietly: if the scheduler is gone, the caller has been told already."""
    log = logging.getLogger("distributed.client")
    was, log.disabled = log.disabled, True
    try:
        with suppress(OSError):
            client.close(timeout=10)
    finally:
        log.disabled = was
        # Dask skips these after a failure. The garbage collector would then close the client,
        # which deadlocks if another is starting.
        client.status = "closed"
        with suppress(TimeoutError):
            client._loop_runner.stop()


def submit(client: distributed.Client, graph: Graph, keys: Sequence[Any]) -> list[Any]:
    with dask.annotate(**annotations()):
        # Given a plain dict, Dask would hash all that it holds.
        layers = HighLevelGraph.from_collections(uuid4().hex, cull(graph, list(keys))[0])
    return client.get(layers, list(keys), sync=False)


class Cluster(Runner):
    remote = True

    def __init__(self, client: distributed.Client) -> None:
        self.client, self._monitor = client, ClusterMonitor(client)
        self._locations: list[Any] = []
        self._held: list[distributed.Future[Any]] = []
        self._restrictions = Restrictions(client, self._monitor)

    @property
    def workers(self) -> dict[str, int]:
        return self._monitor.running

    def close(self) -> None:
        self._monitor.close()
        for future in self._held:
            future.release()

    def measure(self) -> None:
        workers = self._workers().values()
        self.cores = sum(worker["nthreads"] for worker in workers)
        shares = [w["memory_limit"] // w["nthreads"] // 4 for w in workers if w["memory_limit"]]
        self.budget = configured_budget() or min([DEFAULT_BUDGET, *shares])
        self.memory = 4 * (configured_budget() or 0) or 2 * min(shares, default=2**40)

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Waits for the first."""
        while True:
            found = self._monitor.wait(lambda: self.client.scheduler.identity(n_workers=-1))
            if workers := found["workers"]:
                self._monitor.note_workers(workers)
                return workers
            # An adaptive cluster starts a worker only for a task, and keeps one that has a result.
            if not self._held:
                self._hold(int)
            time.sleep(POLL_SECONDS)
            self._monitor.poll()

    def check(self, *locations: Any) -> None:
        # Defined here so that it travels as code, and runs where dhboot is missing.
        def version() -> str | None:
            try:
                import dhboot
            except ImportError:
                return None
            return dhboot.__version__

        versions = {f"Worker {name}": found for name, found in self._ask(version).items()}
        # The scheduler unpickles each graph, so it needs dhboot too.
        ask = partial(self.client.run_on_scheduler, version)
        versions["The scheduler"] = self._monitor.wait(ask)
        for who, found in versions.items():
            if found != __version__:
                has = "no dhboot" if found is None else f"dhboot {found}"
                raise RunError(f"{who} has {has}. Install dhboot {__version__} there.")
        self._locations += [place for place in locations if place not in self._locations]
        for location in locations:
            for worker, seen in self._ask(location.exists).items():
                if seen is not True:
                    raise RunError(
                        f"Worker {worker} cannot see {location}. "
                        + str(seen or "Put the store on a shared file system or an object store.")
                    )

    def _ask(self, function: Callable[[], Any]) -> dict[str, Any]:
        """Each worker's answer or error. A worker that dies meanwhile is left out."""
        while True:
            asked = self._workers()
            answers = self._monitor.wait(
                lambda: self.client.run(function, workers=[*asked], on_error="return"),  # noqa: B023
                meanwhile=lambda: not set(asked) <= set(self._monitor.threads),  # noqa: B023
            )
            if answers is not None:
                break
        for name in (name for name, answer in answers.items() if _is_unreachable(answer)):
            # It is alive, so Dask would give it tasks, and try for ever to fetch their results.
            if self._workers().get(name, asked[name])["last_seen"] > asked[name]["last_seen"]:
                raise RunError(
                    f"The scheduler cannot connect to worker {name}. Open that port, or start "
                    "the worker with the --interface or --contact-address that the others reach."
                )
        return {k: v for k, v in answers.items() if not _is_lost_connection(v)}

    def pin(self, value: Any, load: Callable[[Any], Any] = same, home: str | None = None) -> Any:
        # The scheduler keeps a task's arguments, so unlike scattered data this outlives a worker.
        where = {"workers": [home], "allow_other_workers": True} if home else {}
        return self._hold(load, value, **where)

    def cache_bytes(self, settings: CacheSettings) -> int:
        answers = self._ask(partial(room, settings))
        rooms = {name: found for name, found in answers.items() if isinstance(found, Room)}
        # Unless each has a limit of its own, the workers of one host share half of its disk.
        disks = {
            get_address_host(name) if settings.disk is None else name: found.disk
            for name, found in rooms.items()
        }
        return sum(found.memory for found in rooms.values()) + sum(disks.values())

    def _hold(self, *task: Any, **where: Any) -> Any:
        """A task whose result stays on the cluster until the call ends."""
        with self._sending():
            self._held.append(self.client.submit(*task, key=f"dhboot-data-{uuid4().hex}", **where))
        return self._held[-1]

    def run(self, graph: Graph, keys: Sequence[Any], done: Done) -> None:
        futures = self._submit(graph, keys)
        places = {future.key: i for i, future in enumerate(futures)}
        try:
            for ready in self._ended(futures):
                for future, value in zip(ready, self._fetch(ready), strict=True):
                    done(places.pop(future.key), value)
                    future.release()
        finally:
            for future in futures:  # which cancels whatever has not run
                future.release()
        # Workers that have joined get their share of the next graph.
        self.cores = max(sum(self._monitor.threads.values()), self.cores)

    def persist(self, graph: Graph, keys: Sequence[Any], done: Callable[[], None]) -> list[Any]:
        # The scheduler remembers how a future was made, and makes it again if its worker dies.
        futures = self._submit(graph, keys)
        try:
            for future in chain.from_iterable(self._ended(futures)):
                if future.status in ("error", "cancelled"):
                    self._fetch([future])
                done()
        except BaseException:
            for future in futures:
                future.release()
            raise
        return futures

    def _submit(self, graph: Graph, keys: Sequence[Any]) -> list[Any]:
        self._restrictions.begin(graph, keys)
        with self._sending():
            return submit(self.client, graph, keys)

    def _ended(self, futures: list[Any]) -> Iterator[list[Any]]:
        """The futures as they end, a few at a time."""
        ended, waiting = queue.SimpleQueue[Any](), len(futures)
        for future in futures:
            future.add_done_callback(ended.put)
        while waiting:
            self._monitor.poll()
            self._restrictions.review()
            try:
                ready = [ended.get(timeout=POLL_SECONDS)]
            except queue.Empty:
                continue
            ready += [ended.get() for _ in range(min(ended.qsize(), MAX_FETCHED - 1))]
            waiting -= len(ready)
            self._monitor.note_progress()
            yield ready

    def _fetch(self, futures: list[Any]) -> list[Any]:
        try:
            # A result that died with its worker is made again, by a task that may be bound to it.
            gather = partial(self.client.gather, futures)
            return self._monitor.wait(gather, meanwhile=self._restrictions.review)
        except distributed.KilledWorker as error:
            raise RunError(
                "Workers died again and again on one task. If they ran out of memory, give them "
                "more, or lower the Dask setting dhboot.task-memory. If they were preempted, raise "
                f"distributed.scheduler.allowed-failures. {RESUMES}"
            ) from error
        except (OSError, ImportError) as error:
            # A worker that joined after the check may lack the store or the package.
            self.check(*self._locations)
            if isinstance(error, ImportError):
                raise _not_installed(error) from error
            raise
        except RuntimeError as error:
            if "deserialization of the task graph" in str(error):
                raise _not_installed(error.__cause__ or error) from error
            raise

    @contextmanager
    def _sending(self) -> Iterator[None]:
        if self.client.status != "running":
            raise RunError(LOST)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                yield
        except TypeError as error:  # which is how Dask passes on any failure to pickle
            raise error.__cause__ if isinstance(error.__cause__, Error) else error from None


def _not_installed(error: BaseException) -> RunError:
    return RunError(
        f"The cluster cannot load the call's code ({error}). Install its modules on the scheduler "
        "and on every worker, or send them with client.upload_file."
    )


def _is_unreachable(answer: Any) -> bool:
    return isinstance(answer, OSError) and "Timed out trying to connect" in str(answer)


def _is_lost_connection(answer: Any) -> bool:
    return isinstance(answer, OSError | KeyError) and not isinstance(answer, Error)
