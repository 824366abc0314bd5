"""Waiting on a cluster. Dask would wait for ever for a worker that never comes; this gives up."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask.config
import distributed
from dask.utils import parse_timedelta

from dhboot.errors import InputError, RunError

SECONDS_BETWEEN_LOOKS = 0.25
RESUMES = "With out, the same call resumes."
LOST = f"The scheduler was lost, or it cancelled the run. {RESUMES}"


def patience() -> float:
    """Seconds to wait for a scheduler that has no workers, or does not answer."""
    setting = dask.config.get("dhboot.worker-timeout", "60s")
    with suppress(ValueError, KeyError, IndexError, TypeError):
        if (seconds := parse_timedelta(setting)) > 0:
            return seconds
    raise InputError(
        f"dhboot.worker-timeout is {setting!r}. Set it to a time, such as '10 minutes'."
    )


class Watch:
    """Keeps asking the scheduler for its workers, without ever blocking on the answer."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        patience()
        self._had_workers = self._asked = time.monotonic()
        self._question = self.start(client.nthreads)
        #: The threads of each worker, when the scheduler last answered.
        self.threads: dict[str, int] = {}

    def start(self, request: Callable[[], Any]) -> concurrent.futures.Future[Any]:
        """On the client's own event loop, its methods return something to await."""

        async def call() -> Any:
            return await request()

        if self._client.status != "running":
            raise RunError(LOST)
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def wait(self, request: Callable[[], Any], futile: Callable[[], bool] = bool) -> Any:
        """The request's answer, or None as soon as it is `futile` to wait."""
        job = self.start(request)
        try:
            while not concurrent.futures.wait([job], SECONDS_BETWEEN_LOOKS).done:
                self.look()
                if futile():
                    return None
            return job.result()
        except (concurrent.futures.CancelledError, distributed.comm.CommClosedError) as error:
            raise RunError(LOST) from error
        finally:
            job.cancel()

    def look(self) -> None:
        now = time.monotonic()
        if self._client.status != "running":
            raise RunError(LOST)
        if answered := self._question.done():
            self.threads = {} if self._question.exception() else self._question.result()
            self._question, self._asked = self.start(self._client.nthreads), now
            self._had_workers = now if self.threads else self._had_workers
        if now - (self._had_workers if answered else self._asked) > patience():
            fault = "has had no workers" if answered else "has not answered"
            raise RunError(
                f"The scheduler {fault} for {patience():g} s. Check the cluster, or wait "
                f"longer by raising the Dask setting dhboot.worker-timeout. {RESUMES}"
            )

    def close(self) -> None:
        with suppress(RuntimeError):  # the client's loop may be closed
            self._question.cancel()
