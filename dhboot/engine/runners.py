"""Where a graph runs: on this process's threads, or on a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import parse_bytes

from dhboot.engine.chunk_cache import CacheSettings, room
from dhboot.errors import InputError

Graph = dict[Any, Any]
#: Called on the client with an output's position and its value, in any order.
Done = Callable[[int, Any], None]

DEFAULT_BUDGET = 256 * 2**20


def configured_bytes(name: str, least: int = 0) -> int | None:
    if (setting := dask.config.get(f"dhboot.{name}", None)) is None:
        return None
    with suppress(TypeError, ValueError, AttributeError):
        if (size := int(parse_bytes(setting))) >= least:
            return size
    raise InputError(f"dhboot.{name} is {setting!r}. Set it to a size, such as '512 MiB'.")


def configured_budget() -> int | None:
    return configured_bytes("task-memory", least=1)


def countdown(number: int) -> int:
    """For keys. Dask starts equal tasks from the last key to the first, comparing them as text."""
    return 10**9 - 1 - number


def same(value: Any) -> Any:
    return value


class Runner(ABC):
    cores: int
    #: The bytes that one task may use.
    budget: int
    #: The bytes that a task can have at the very most, for code that needs all rows at once.
    memory: int
    #: False if the tasks share this process's memory.
    remote: bool = False

    @property
    def workers(self) -> dict[str, int]:
        """The threads of each worker that takes tasks, by its address."""
        return {}

    @abstractmethod
    def run(self, graph: Graph, keys: Sequence[Any], done: Done) -> None: ...

    def persist(self, graph: Graph, keys: Sequence[Any], done: Callable[[], None]) -> list[Any]:
        """References that later tasks can use. The values stay for as long as those are held."""
        references: list[Any] = [None] * len(keys)

        def arrived(i: int, value: Any) -> None:
            references[i] = DataNode(keys[i], value)
            done()

        self.run(graph, keys, arrived)
        return references

    def pin(self, value: Any, load: Callable[[Any], Any] = same, home: str | None = None) -> Any:
        """A reference to `load(value)` that tasks can use in many graphs."""
        return load(value)

    def cache_bytes(self, settings: CacheSettings) -> int:
        """What the chunk caches of all workers can hold."""
        found = room(settings)
        return found.memory + found.disk

    def check(self, *locations: Any) -> None:  # noqa: B027
        """Refuse to start unless every worker can do the work and see these stores."""


class Threads(Runner):
    def __init__(self, cores: int | None = None) -> None:
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        self.cores = cores or (1 if serial else dask.config.get("num_workers", None) or CPU_COUNT)
        self.budget = configured_budget() or DEFAULT_BUDGET
        self.memory = 4 * (configured_budget() or 0) or _system_memory() // 2 // self.cores

    def run(self, graph: Graph, keys: Sequence[Any], done: Done) -> None:
        from dask import local, threaded

        if len(graph) == 2 and len(keys) == 1:  # scheduling a lone task would double a small call
            task = graph[keys[0]]
            done(0, task({key: graph[key]() for key in task.dependencies}))
            return
        # Dask keeps outputs until the end. Each comes in a list that is emptied as it arrives.
        places = {("output", countdown(i)): i for i in range(len(keys))}
        outputs = {name: Task(name, _boxed, TaskRef(keys[i])) for name, i in places.items()}

        def finished(key: Any, box: Any, *_: Any) -> None:
            if key in outputs:
                done(places[key], box.pop())

        callbacks = [(None, None, None, finished, None)]
        if self.cores == 1:
            local.get_sync(graph | outputs, list(outputs), callbacks=callbacks)
        else:
            threaded.get(
                graph | outputs, list(outputs), num_workers=self.cores, callbacks=callbacks
            )


@cache
def _system_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    for place in ("memory.max", "memory/memory.limit_in_bytes"):  # of a container or a job
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", place).read_text()))
    return min(limits)


def _boxed(value: Any) -> list[Any]:
    return [value]
