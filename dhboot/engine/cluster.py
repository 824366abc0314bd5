"""Graphs on a `distributed` cluster: connecting, checking the workers, waiting and cancelling."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

import dask.config
import distributed
from dask.utils import parse_timedelta

from dhboot._version import __version__
from dhboot.engine.runners import DEFAULT_BUDGET, Done, Graph, Runner, configured_budget
from dhboot.errors import InputError, RunError


def patience() -> float:
    """Seconds to wait for a scheduler that has no workers."""
    return parse_timedelta(dask.config.get("dhboot.worker-timeout", "60s"))


@contextmanager
def connect(client: Any) -> Iterator["Cluster"]:
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise InputError("The client is closed. Open a new one, or leave client out.")
        yield Cluster(client)
        return
    if not isinstance(client, str) and not hasattr(client, "scheduler_address"):
        raise InputError(
            f"client must be a distributed.Client or a scheduler's address, not {client!r}."
        )
    try:
        own = distributed.Client(client, set_as_default=False)
    except OSError as error:
        raise RunError(
            f"No scheduler answers at {client} ({error}). Check the address, and that it runs."
        ) from error
    with own:
        yield Cluster(own)


class Cluster(Runner):
    remote = True

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        waiting_since = time.monotonic()
        while not (workers := self._workers()):
            self._give_up_after(waiting_since)
            time.sleep(0.2)
        self.cores = sum(worker["nthreads"] for worker in workers)
        shares = [w["memory_limit"] // w["nthreads"] // 4 for w in workers if w["memory_limit"]]
        self.budget = configured_budget() or min([DEFAULT_BUDGET, *shares])
        self.memory = 4 * (configured_budget() or 0) or 2 * min(shares, default=2**40)

    def _workers(self) -> list[dict[str, Any]]:
        return list(self.client.scheduler_info(n_workers=-1)["workers"].values())

    def _give_up_after(self, waiting_since: float) -> None:
        if time.monotonic() - waiting_since > patience():
            raise RunError(
                f"The scheduler has had no workers for {patience():g} s. Start some, or wait "
                "longer by raising the Dask setting dhboot.worker-timeout."
            )

    def check(self, *locations: Any) -> None:
        # Defined here so that it travels as code, and runs where dhboot is missing.
        def version() -> str | None:
            try:
                import dhboot
            except ImportError:
                return None
            return dhboot.__version__

        for worker, found in self.client.run(version).items():
            if found != __version__:
                has = "no dhboot" if found is None else f"dhboot {found}"
                raise RunError(f"Worker {worker} has {has}. Install dhboot {__version__} there.")
        for location in locations:
            for worker, seen in self.client.run(location.exists).items():
                if not seen:
                    raise RunError(
                        f"Worker {worker} cannot see {location}. Put the store on a shared "
                        "file system or an object store."
                    )

    def pin(self, value: Any) -> Any:
        # The scheduler keeps a task's arguments, so unlike scattered data this outlives a worker.
        with _large_graphs():
            return self.client.submit(_same, value, key=f"dhboot-data-{uuid4().hex}")

    def run(self, graph: Graph, keys: Sequence[Any], done: Done) -> None:
        with _large_graphs():
            futures = self.client.get(graph, list(keys), sync=False)
        pending = {future: i for i, future in enumerate(futures)}
        del futures
        try:
            had_workers = time.monotonic()
            while pending:
                with suppress(TimeoutError):
                    distributed.wait(list(pending), timeout=1, return_when="FIRST_COMPLETED")
                ready = [future for future in pending if future.done()]
                for future, value in zip(ready, self.client.gather(ready), strict=True):
                    done(pending.pop(future), value)
                    future.release()
                if ready or self._workers():
                    had_workers = time.monotonic()
                self._give_up_after(had_workers)
        except distributed.KilledWorker as error:
            raise RunError(
                "Workers died again and again on one task, most likely for lack of memory. Give "
                "them more, or lower the Dask setting dhboot.task-memory."
            ) from error
        finally:
            for future in pending:
                future.release()


def _same(value: Any) -> Any:
    return value


@contextmanager
def _large_graphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
