"""The one shape of graph that dhboot runs: tasks on parts of the table, under trees of merges."""

import pickle
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any
from uuid import uuid4

import cloudpickle
from dask.task_spec import DataNode, Task, TaskRef

from dhboot._version import __version__
from dhboot.contracts.passes import Merge
from dhboot.data.table import Table
from dhboot.engine.blas import one_thread
from dhboot.engine.heap import reuse_freed_memory
from dhboot.engine.local import LocalPasses, merge_in_order, tiles
from dhboot.engine.runners import Graph
from dhboot.engine.windows import Windows, literal
from dhboot.errors import InputError, RunError

FAN_IN = 4
#: (function, its arguments, merge, budget): what all the tasks of a graph share.
Shared = tuple[Callable[..., Any], tuple[Any, ...], Merge, int]
#: A part of the table, and the item that its task is for.
Leaf = tuple[Table, Any]


class Sealed:
    """A value that travels as bytes and is opened inside the task that uses it.

    A worker that cannot unpickle a task's own arguments drops its connection and dies. Sealed, a
    module that it lacks is an ordinary error of one task.
    """

    def __init__(self, value: Any, pickled: bytes | None = None) -> None:
        self._value, self._pickled = value, pickled

    def open(self) -> Any:
        if self._value is None and self._pickled is not None:
            self._value = pickle.loads(self._pickled)
        return self._value

    def __reduce__(self) -> Any:
        if self._pickled is None:
            try:
                self._pickled = cloudpickle.dumps(self._value)
            except Exception as error:
                raise InputError(
                    f"The call holds something that cannot be sent to the workers ({error}). "
                    "Make such things inside your function, or leave client out."
                ) from error
        return Sealed, (None, self._pickled)

    def __sizeof__(self) -> int:
        return len(self._pickled or b"")


def run_task(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Each task checks the release, because a worker can join after the check at the start."""
    if version != __version__:
        raise RunError(f"A worker has dhboot {__version__}. Install dhboot {version} there.")
    reuse_freed_memory()
    return function(*(a.open() if isinstance(a, Sealed) else a for a in arguments))


def over_tiles(shared: Shared, table: Table, _: None) -> Any:
    step, args, merge, budget = shared
    with one_thread():
        return merge_in_order(merge, (step(tile, *args) for tile in tiles(table, budget)))


def on_item(shared: Shared, table: Table, item: Any) -> Any:
    work, args, _, budget = shared
    with one_thread():
        return work(LocalPasses(table, budget), item, *args)


def _merge(shared: Shared, *values: Any) -> Any:
    with one_thread():
        return reduce(shared[2], values)


def build(
    label: str,
    task: Callable[[Shared, Table, Any], Any],
    shared: Shared,
    segments: Sequence[Sequence[Leaf]],
    windows: Windows,
) -> tuple[Graph, list[Any]]:
    """The graph, and the key of each segment's merged value."""
    # Names are new each time: a key that Dask has seen before would get its old value.
    name, token = "-".join(["dhboot", *label.lower().split()]), uuid4().hex
    common = TaskRef(f"dhboot-arguments-{token}")
    graph: Graph = {common.key: DataNode(common.key, Sealed(shared))}

    def put(prefix: str, function: Callable[..., Any], *arguments: Any) -> Any:
        key = (f"{prefix}-{token}", len(graph))
        graph[key] = Task(key, run_task, __version__, function, common, *arguments)
        return key

    outputs = []
    for leaves in segments:
        keys = [
            put(name, task, windows.argument(part), literal(Sealed(item))) for part, item in leaves
        ]
        while len(keys) > 1:
            groups = [keys[i : i + FAN_IN] for i in range(0, len(keys), FAN_IN)]
            keys = [
                put("dhboot-merge", _merge, *map(TaskRef, g)) if g[1:] else g[0] for g in groups
            ]
        outputs.append(keys[0])
    return windows.upstream | graph, outputs


class Tree:
    """Merges values that arrive in any order along one fixed tree, so rounding never varies."""

    def __init__(self, count: int, merge: Merge) -> None:
        self._count, self._merge = count, merge
        self._waiting: dict[tuple[int, int], Any] = {}

    def add(self, index: int, value: Any) -> None:
        level, width = 0, self._count
        while width > 1:
            if index ^ 1 < width:
                if (level, index ^ 1) not in self._waiting:
                    break
                other = self._waiting.pop((level, index ^ 1))
                value = self._merge(other, value) if index % 2 else self._merge(value, other)
            level, index, width = level + 1, index // 2, (width + 1) // 2
        self._waiting[level, index] = value

    def result(self) -> Any:
        (value,) = self._waiting.values()
        return value
