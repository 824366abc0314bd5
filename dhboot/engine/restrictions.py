"""Keeping tasks on the workers that have their chunks, for as long as that helps.

Dask steals tasks without knowing what a worker has cached, so those that read a remote store are
bound to their workers. They are set free when the workers change, or one has long been idle.
"""

import time
from collections.abc import Iterable, Sequence
from typing import Any

import dask
import distributed

from dhboot.engine.cluster_monitor import ClusterMonitor

#: A worker that takes over a task fetches its chunks again, so it first waits at least this long.
MIN_IDLE_SECONDS = 5.0


def annotations() -> dict[str, Any]:
    """The user's own choice of workers comes before ours."""
    if {"workers", "resources"} & set(dask.get_annotations()):
        return {}
    return {"workers": _home}


def _home(key: Any) -> str | None:
    """A task that has a worker of its own ends its key with that."""
    is_ours = isinstance(key, tuple) and len(key) == 3 and str(key[0]).startswith("dhboot-")
    return key[2] if is_ours and isinstance(key[2], str) else None


class Restrictions:
    def __init__(self, client: distributed.Client, monitor: ClusterMonitor) -> None:
        self._client, self._monitor = client, monitor
        #: The workers as they were when tasks were last bound. Empty if none is bound now.
        self._workers: set[str] = set()

    def begin(self, graph: Iterable[Any], outputs: Sequence[Any]) -> None:
        """Before a graph is submitted."""
        workers = set(self._monitor.running)
        if self._workers and self._workers != workers:
            self._lift(())
        if homes := {key[2] for key in graph if _home(key)}:
            self._workers = workers | homes
        self._outputs, self._idle_since = list(outputs), 0.0
        self._began = self._asked = time.monotonic()

    def review(self) -> None:
        if self._workers and (self._workers != set(self._monitor.running) or self._is_overdue()):
            self._lift(self._outputs)

    def _is_overdue(self) -> bool:
        if (now := time.monotonic()) - self._asked < 1:
            return False
        tasks, self._asked = self._monitor.wait(self._client.scheduler.processing), now
        idle = not all(map(tasks.get, self._workers))
        self._idle_since = (self._idle_since or now) if idle else 0.0
        wait = max(MIN_IDLE_SECONDS, (self._idle_since - self._began) / 2)
        return idle and now - self._idle_since > wait

    def _lift(self, outputs: Sequence[Any]) -> None:
        if self._monitor.wait(lambda: self._client.run_on_scheduler(_lift, outputs=outputs)):
            self._workers = set()


def _lift(dask_scheduler: Any, outputs: Sequence[Any]) -> bool:
    """False if the graph of these outputs has yet to arrive."""
    tasks = [task for key, task in dask_scheduler.tasks.items() if _home(key)]
    for task in tasks:
        task.loose_restrictions = True
    stranded = {task.key: "processing" for task in tasks if task.state == "no-worker"}
    dask_scheduler.transitions(stranded, f"dhboot-unbind-{time.time()}")
    return not outputs or any(key in dask_scheduler.tasks for key in outputs)
