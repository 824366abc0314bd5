"""How a task gets its part of the table.

A store goes by its address, to the worker whose cache has that part. Memory that the tasks share
goes as it is. A Dask array, or an array in the client's memory on a cluster, goes as references to
the chunks that the part meets. So does a small remote store, which every worker will want whole.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, product
from math import ceil, prod
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.chunks import Chunked, meeting
from dhboot.data.matrix import ArraySource, Matrix, Source, SparseSource
from dhboot.data.table import Table
from dhboot.engine.cached_source import CachedSource
from dhboot.engine.chunk_cache import is_remote
from dhboot.engine.placement import Locality
from dhboot.engine.runners import Graph, Runner

PINNED_BYTES = 16 * 2**20


#: Where a source's chunks begin and end, along rows and columns, and a reference to each.
Chunks = tuple[tuple[Ints, Ints], list[list[Any]]]


@dataclass(eq=False)
class ChunkSource(Chunked):
    """Some chunks of a source, in a task's memory."""

    cuts: tuple[Ints, Ints]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    chunks: dict[tuple[int, int], Source]
    finite: bool

    def read_chunk(self, i: int, j: int, rows: slice, columns: slice) -> Array:
        # A chunk between two scattered columns is not sent, and none of it is used.
        if (i, j) not in self.chunks:
            return np.zeros((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        return self.chunks[i, j].read(rows, columns)

    def take(self, rows: Ints) -> Array:
        """Scattered rows, where each chunk has all columns."""
        found, edges = np.empty((len(rows), self.shape[1]), self.dtype), self.cuts[0]
        for i in meeting(range(rows.min(), rows.max() + 1), edges) if len(rows) else ():
            own = np.flatnonzero((rows >= edges[i]) & (rows < edges[i + 1]))
            found[own] = Matrix.of(self.chunks[i, 0]).read().take(rows[own] - edges[i], axis=0)
        return found


def attached(table: Any, role: str, matrix: Matrix, chunks: Chunks, rows: range) -> Task:
    """The task's argument `table`, with this matrix made of the chunks that `rows` meet."""
    (cuts, references), source = chunks, matrix.source
    places = list(product(meeting(rows, cuts[0]), meeting(matrix.columns, cuts[1])))
    hollow = ChunkSource(cuts, source.shape, source.dtype, {}, source.finite)
    about = literal((role, replace(matrix, source=hollow), places))
    return Task(None, _attach, table, about, *(references[i][j] for i, j in places))


def _attach(table: Table, about: tuple[Any, ...], *chunks: Any) -> Table:
    role, matrix, places = about
    source = replace(matrix.source, chunks=dict(zip(places, map(_as_source, chunks), strict=True)))
    return replace(table, matrices=table.matrices | {role: replace(matrix, source=source)})


def _as_source(chunk: Any) -> Source:
    if isinstance(chunk, Matrix):
        return chunk.source
    return SparseSource(chunk) if hasattr(chunk, "toarray") else ArraySource(chunk)


class TaskInput(NamedTuple):
    #: What the task is given in order to receive its part.
    argument: Any
    #: The worker that should run it.
    home: str | None


class TaskInputs:
    def __init__(self, table: Table, runner: Runner, locality: Locality | None = None) -> None:
        self.table, self.runner, self._locality = table, runner, locality or Locality()
        self._settings = self._locality.settings(runner.budget)
        self._sources = [*dict.fromkeys(matrix.source for matrix in table.matrices.values())]
        #: The tasks of Dask arrays, which every graph needs beside its own.
        self.upstream: Graph = {}
        self._joined = {s: self._join(s) for s in self._sources if s.dask_array is not None}
        self._cached = [s for s in self._sources if _is_worth_caching(s, runner.budget)]
        small = table.layout.fits_in(runner.budget) and len(runner.workers) > 1
        #: Whether X is a store that the workers fetch once, and then pass to each other.
        self.is_shared = small and table.X.source in self._cached

    def cached_bytes(self) -> int:
        """How much of X stays in the caches between passes."""
        if self.table.X.source not in self._cached:
            return 0
        room = self.runner.cache_bytes(self._settings)
        total = sum(prod(source.shape) * source.dtype.itemsize for source in self._cached)
        return int(self.table.layout.nbytes * (1 if self.is_shared else min(room / total, 1)))

    def of(self, parts: Sequence[Table], bound: bool = False) -> list[TaskInput]:
        """For one graph's tasks, in order. `bound` rows keep their worker even with no cache."""
        if not parts or not (bound or (parts[0].X.source in self._cached and not self.is_shared)):
            return [TaskInput(self.argument(part), None) for part in parts]
        workers = self.runner.workers
        homes = self._locality.placement.homes(parts, *self.table.X.shape, workers)
        queues = defaultdict[str | None, list[int]](list)
        for i, home in enumerate(homes):
            if home or not workers:
                queues[home].append(i)
        after: dict[int, Table] = {}
        for home, queue in queues.items():
            threads = workers.get(home or "", self.runner.cores)
            after |= {i: parts[k] for i, k in zip(queue, queue[threads:], strict=False)}
        return [
            TaskInput(self.argument(part, after.get(i)), home)
            for i, (part, home) in enumerate(zip(parts, homes, strict=True))
        ]

    def argument(self, part: Table, after: Table | None = None) -> Any:
        """What a task is given in order to receive `part`. Its thread will then take `after`."""
        matrices: dict[str, Any] = dict(part.matrices)
        in_chunks = {role: m for role, m in part.matrices.items() if m.source in self._chunks}
        for role, matrix in part.matrices.items():
            if role in in_chunks:
                matrices[role] = None
            elif matrix.source in self._cached:
                matrices[role] = self._through_cache(
                    matrix, after.matrices[role] if after else None
                )
        argument: Any = literal(replace(part, matrices=matrices))
        for role, matrix in in_chunks.items():
            argument = attached(argument, role, matrix, self._chunks[matrix.source], matrix.rows)
        return argument

    def _through_cache(self, own: Matrix, after: Matrix | None = None) -> Matrix:
        number = self._locality.number(own.source)
        return replace(own, source=CachedSource(own, after, number, self._settings))

    @cached_property
    def _chunks(self) -> dict[Source, Chunks]:
        """Nothing is sent or fetched before the first pass, so `plan` moves no data."""
        found = dict(self._joined)
        for source in self._sources:
            if self.is_shared and source in self._cached:
                found[source] = self._fetch(source)
            elif self.runner.remote and not source.addressable and source not in found:
                found[source] = self._send(source)
        return found

    def _join(self, source: Source) -> Chunks:
        array = source.dask_array
        keys = array.__dask_keys__()
        self.upstream |= dict(array.__dask_optimize__(array.__dask_graph__(), keys))
        down, across = (np.cumsum([0, *sizes]) for sizes in array.chunks)
        return (down, across), [[*map(TaskRef, row)] for row in keys]

    def _send(self, source: Source) -> Chunks:
        (n, p), cells = source.shape, PINNED_BYTES // source.dtype.itemsize
        width = min(p, max(cells // n, 4096))
        height = max(cells // width // 1024, 1) * 1024
        return _blocks(source, height, width, lambda block: self.runner.pin(block.detached()))

    def _fetch(self, source: Source) -> Chunks:
        def pin(block: Matrix) -> Any:
            return self.runner.pin(self._through_cache(block), Matrix.read, next(homes))

        homes = cycle(sorted(self.runner.workers))
        (n, p), (height, width), cores = source.shape, source.chunk_shape, self.runner.cores
        if n // height >= p // width:
            return _blocks(source, height * ceil(n / height / cores), p, pin)
        return _blocks(source, n, width * ceil(p / width / cores), pin)


def _is_worth_caching(source: Source, budget: int) -> bool:
    """The system caches a local store's files, and a copy of ours costs more than it saves."""
    location = source.location if source.addressable else None
    size = prod(source.chunk_shape) * source.dtype.itemsize
    return bool(location and is_remote(location)) and 8 < size <= max(budget // 4, PINNED_BYTES)


def literal(value: Any) -> DataNode:
    """Keeps Dask from searching a value for keys, or hashing it."""
    return DataNode(uuid4().hex, value)


def _blocks(source: Source, height: int, width: int, pin: Callable[[Matrix], Any]) -> Chunks:
    (n, p), whole = source.shape, Matrix.of(source)
    down, across = np.append(np.arange(0, n, height), n), np.append(np.arange(0, p, width), p)
    references = [
        [pin(whole.part(slice(i, i + height), slice(j, j + width))) for j in range(0, p, width)]
        for i in range(0, n, height)
    ]
    return (down, across), references
