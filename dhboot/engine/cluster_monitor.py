"""Waiting on a cluster. Dask would wait for ever for a worker that never comes; this gives up."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import distributed

from dhboot.data.retries import configured_seconds
from dhboot.errors import RunError

POLL_SECONDS = 0.25
RESUMES = "With out, the same call resumes."
LOST = f"The scheduler was lost, or it cancelled the run. {RESUMES}"
SILENT = "The scheduler has not answered for {:g} s. Check the cluster"
EMPTY = "The scheduler has had no workers for {:g} s. Check the cluster"
PAUSED = (
    "The workers that the run needs have been paused for {:g} s, because their memory is nearly "
    "full. Restart them with more memory or fewer threads, lower the Dask setting "
    "dhboot.task-memory"
)


def worker_timeout() -> float:
    """Seconds to wait for a cluster that can do no work."""
    return configured_seconds("worker-timeout")


class ClusterMonitor:
    """Keeps asking the scheduler for its workers, without ever blocking on the answer."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        worker_timeout()
        self._polled = time.monotonic()
        self._unanswered = self._stalled = 0.0
        self._fault: str | None = None
        #: The threads of each worker, and of each that takes tasks, at the scheduler's last answer.
        self.threads: dict[str, int] = {}
        self.running: dict[str, int] = {}
        self._request = self.start(self._status)

    def start(self, request: Callable[[], Any]) -> concurrent.futures.Future[Any]:
        """On the client's own event loop, its methods return something to await."""

        async def call() -> Any:
            return await request()

        if self._client.status != "running":
            raise RunError(LOST)
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def wait(self, request: Callable[[], Any], meanwhile: Callable[[], bool | None] = bool) -> Any:
        """The request's answer, or None as soon as `meanwhile`, called at each poll, says stop."""
        job = self.start(request)
        try:
            while not concurrent.futures.wait([job], POLL_SECONDS).done:
                self.poll()
                if meanwhile():
                    return None
            return job.result()
        except (concurrent.futures.CancelledError, distributed.comm.CommClosedError) as error:
            raise RunError(LOST) from error
        finally:
            job.cancel()

    def poll(self) -> None:
        if self._client.status != "running":
            raise RunError(LOST)
        # Only waiting counts. While the client is busy, a cluster may rightly scale to nothing.
        before, self._polled = self._polled, time.monotonic()
        waited = min(self._polled - before, 2 * POLL_SECONDS)
        self._unanswered += waited
        if self._request.done():
            self._fault = SILENT if self._request.exception() else self._request.result()
            self._request, self._unanswered = self.start(self._status), 0.0
        self._stalled = self._stalled + waited if self._fault else 0.0
        for fault, seconds in [(SILENT, self._unanswered), (self._fault, self._stalled)]:
            if fault and seconds > worker_timeout():
                raise RunError(
                    f"{fault.format(worker_timeout())}, or wait longer by raising the Dask setting "
                    f"dhboot.worker-timeout. {RESUMES}"
                )

    def note_workers(self, workers: dict[str, dict[str, Any]]) -> None:
        self.threads = {name: worker["nthreads"] for name, worker in workers.items()}
        self.running = {k: v["nthreads"] for k, v in workers.items() if v["status"] == "running"}

    def note_progress(self) -> None:
        self._stalled = 0.0

    async def _status(self) -> str | None:
        """Notes the workers, and says what keeps the cluster from working, if anything."""
        scheduler = self._client.scheduler
        threads = await scheduler.ncores()
        if threads and threads == await scheduler.ncores_running():
            self.threads = self.running = threads
            return None
        self.note_workers(workers := (await scheduler.identity(n_workers=-1))["workers"])
        if not workers:
            return EMPTY
        # A task that still runs may free the memory when it ends.
        stuck = {
            name
            for name, worker in workers.items()
            if worker["status"] == "paused"
            and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        # Dask leaves a paused worker its last tasks, even while others are idle.
        needed = {name for name, tasks in (await scheduler.processing()).items() if tasks}
        return PAUSED if (needed or set(workers)) <= stuck else None

    def close(self) -> None:
        with suppress(RuntimeError):  # the client's loop may be closed
            self._request.cancel()
