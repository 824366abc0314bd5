"""The one shape of graph that dhboot runs: tasks on parts of the table, under trees of merges."""

import pickle
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain, islice
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
from dask.task_spec import DataNode, Task, TaskRef

from dhboot._version import __version__
from dhboot.contracts.passes import Merge
from dhboot.data.table import Table
from dhboot.engine.allocator import return_freed_memory_if_short, reuse_freed_memory
from dhboot.engine.blas import one_thread
from dhboot.engine.local import LocalPasses, merge_in_order, tiles
from dhboot.engine.runners import Graph, countdown
from dhboot.engine.task_inputs import TaskInputs, literal
from dhboot.errors import InputError, RunError

FAN_IN = 4
#: A part of the table, and the item that its task is for.
Leaf = tuple[Table, Any]


class PassWork(NamedTuple):
    """What all the tasks of a pass share."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    merge: Merge
    budget: int


LeafTask = Callable[[PassWork, Table, Any], Any]


class Pickled:
    """A value that travels as bytes and is opened inside the task that uses it.

    A worker that cannot unpickle a task's own arguments drops its connection and dies. Pickled, a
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
        return Pickled, (None, self._pickled)

    def __sizeof__(self) -> int:
        return len(self._pickled or b"")


def run_task(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Each task checks the release, because a worker can join after the check at the start."""
    if version != __version__:
        raise RunError(f"A worker has dhboot {__version__}. Install dhboot {version} there.")
    reuse_freed_memory()
    with one_thread():
        value = function(*(a.open() if isinstance(a, Pickled) else a for a in arguments))
    return_freed_memory_if_short()
    return value


class GraphBuilder:
    """Tasks whose first argument is `shared`, which travels once to each worker."""

    def __init__(self, shared: Any, upstream: Graph | None = None) -> None:
        # Names are new each time: a key that Dask has seen before would get its old value.
        self._token = uuid4().hex
        self._shared = DataNode(f"dhboot-arguments-{self._token}", Pickled(shared))
        self.tasks: Graph = {**(upstream or {}), self._shared.key: self._shared}

    def add(self, label: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """A task that runs where its other arguments are, or else on the least busy worker."""
        return self._add(label, function, arguments)

    def add_leaves(
        self,
        label: str,
        function: Callable[..., Any],
        leaves: Sequence[Leaf],
        inputs: TaskInputs,
        bound: bool = False,
    ) -> list[TaskRef]:
        """`function(shared, part, item)` for each leaf, spread over all workers."""
        given = inputs.of([part for part, _ in leaves], bound)
        # Tasks that follow their chunks would crowd on a few workers, if they have few to follow.
        spread = len({one.argument.dependencies for one in given}) < min(
            len(given), inputs.runner.cores
        )
        return [
            self._add(label, function, (argument, literal(Pickled(item))), home, spread)
            for (argument, home), (_, item) in zip(given, leaves, strict=True)
        ]

    def _add(
        self,
        label: str,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        home: str | None = None,
        spread: bool = False,
    ) -> TaskRef:
        name = "-".join(["dhboot", *label.lower().split(), self._token])
        key: Any = (name, countdown(len(self.tasks)), *([home] if home else []))
        call: Any = (key, run_task, __version__, function, TaskRef(self._shared.key), *arguments)
        # Unless it is marked, a task goes to the one worker that has the shared argument.
        spread = spread or len(Task(*call).dependencies) == 1
        self.tasks[key] = Task(*call, _data_producer=spread)
        return TaskRef(key)


def over_tiles(job: PassWork, table: Table, _: None) -> Any:
    values = (job.function(tile, *job.args) for tile in tiles(table, job.budget))
    return merge_in_order(job.merge, values)


def on_item(job: PassWork, table: Table, item: Any) -> Any:
    return job.function(LocalPasses(table, job.budget), item, *job.args)


def _merge(job: PassWork, *values: Any) -> Any:
    return reduce(job.merge, values)


def build(
    label: str,
    task: LeafTask,
    job: PassWork,
    segments: Sequence[Sequence[Leaf]],
    inputs: TaskInputs,
) -> tuple[Graph, list[Any]]:
    """The graph, and the key of each segment's merged value."""
    graph, outputs = GraphBuilder(job, inputs.upstream), []
    added = iter(graph.add_leaves(label, task, [*chain.from_iterable(segments)], inputs))
    for leaves in segments:
        refs = [*islice(added, len(leaves))]
        while len(refs) > 1:
            groups = [refs[i : i + FAN_IN] for i in range(0, len(refs), FAN_IN)]
            refs = [graph.add("merge", _merge, *g) if g[1:] else g[0] for g in groups]
        outputs.append(refs[0].key)
    return graph.tasks, outputs


class MergeTree:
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
