"""How a task gets its part of the table.

A store goes by its address, to the worker whose cache has that part. Memory that the tasks share
goes as it is. A Dask array, or an array in the client's memory on a cluster, goes as references to
the chunks that the part meets. So does a small remote store, which every worker will want whole.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from math import ceil, prod
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.matrix import ArraySource, Matrix, Source, SparseSource
from dhboot.data.table import Table
from dhboot.engine.cached_source import CachedSource
from dhboot.engine.chunk_cache import is_remote
from dhboot.engine.placement import Locality
from dhboot.engine.runners import Graph, Runner

PINNED_BYTES = 16 * 2**20


@dataclass(frozen=True)
class ChunkEdges:
    """Where a source's chunks begin and end, along rows and columns."""

    edges: tuple[Ints, Ints]
    dtype: np.dtype[Any]

    def meeting(self, axis: int, span: range | Ints) -> Ints:
        edges = self.edges[axis]
        if isinstance(span, range):
            first, last = np.searchsorted(edges, [span.start, span.stop - 1], side="right") - 1
            return first + np.flatnonzero(np.diff(edges[first : last + 2]))
        return np.unique(np.searchsorted(edges, span, side="right") - 1)


#: With a reference to each chunk.
Chunks = tuple[ChunkEdges, list[list[Any]]]


class ChunkSource(Source):
    """Some chunks of a grid, in a task's memory."""

    def __init__(self, grid: ChunkEdges, chunks: dict[tuple[int, int], Any]) -> None:
        self.grid, self.dtype = grid, grid.dtype
        self.shape = (int(grid.edges[0][-1]), int(grid.edges[1][-1]))
        self.chunks = {place: _as_source(chunk) for place, chunk in chunks.items()}

    def read(self, rows: slice, columns: slice) -> Array:
        spans = range(self.shape[0])[rows], range(self.shape[1])[columns]
        block = np.zeros((len(spans[0]), len(spans[1])), self.dtype)
        for i, target_rows, chunk_rows in self._overlaps(0, spans[0]):
            for j, target_columns, chunk_columns in self._overlaps(1, spans[1]):
                # A chunk between two scattered columns is not sent, and none of it is used.
                if (i, j) in self.chunks:
                    piece = self.chunks[i, j].read(chunk_rows, chunk_columns)
                    if piece.shape == block.shape:
                        return piece
                    block[target_rows, target_columns] = piece
        return block

    def _overlaps(self, axis: int, span: range) -> list[tuple[int, slice, slice]]:
        found = []
        for index in self.grid.meeting(axis, span):
            start, end = self.grid.edges[axis][index : index + 2]
            first, last = max(start, span.start), min(end, span.stop)
            in_span = slice(first - span.start, last - span.start)
            found.append((int(index), in_span, slice(first - start, last - start)))
        return found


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

    def of(self, parts: Sequence[Table]) -> list[TaskInput]:
        """For the tasks of one graph, in the order in which they will start."""
        if not parts or self.is_shared or parts[0].X.source not in self._cached:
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
        matrices, chunks = dict(part.matrices), []
        for role, matrix in part.matrices.items():
            if matrix.source in self._chunks:
                edges, references = self._chunks[matrix.source]
                matrices[role] = replace(matrix, source=ChunkSource(edges, {}))
                chunks += [
                    List(literal(role), int(i), int(j), references[i][j])
                    for i in edges.meeting(0, matrix.rows)
                    for j in edges.meeting(1, matrix.columns)
                ]
            elif matrix.source in self._cached:
                following = after.matrices[role] if after else None
                matrices[role] = self._through_cache(matrix, following)
        hollow = literal(replace(part, matrices=matrices))
        return Task(None, _fill, hollow, *chunks) if chunks else hollow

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
        return ChunkEdges((down, across), source.dtype), [[*map(TaskRef, row)] for row in keys]

    def _send(self, source: Source) -> Chunks:
        (n, p), cells = source.shape, PINNED_BYTES // source.dtype.itemsize
        width = min(p, max(cells // n, 4096))
        height = max(cells // width // 1024, 1) * 1024
        return _blocks(source, height, width, lambda block: self.runner.pin(block.detached()))

    def _fetch(self, source: Source) -> Chunks:
        def pin(block: Matrix) -> Any:
            home = homes[next(numbers) % len(homes)]
            return self.runner.pin(self._through_cache(block), Matrix.read, home)

        homes, numbers = sorted(self.runner.workers), count()
        (n, p), (height, width), cores = source.shape, source.chunk_shape, self.runner.cores
        if n // height >= p // width:
            return _blocks(source, height * ceil(n / height / cores), p, pin)
        return _blocks(source, n, width * ceil(p / width / cores), pin)


def _is_worth_caching(source: Source, budget: int) -> bool:
    """The system caches a local store's files, and a copy of ours costs more than it saves."""
    location = getattr(source, "location", None) if source.addressable else None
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
    return ChunkEdges((down, across), source.dtype), references


def _fill(table: Table, *chunks: list[Any]) -> Table:
    matrices = dict(table.matrices)
    for role in {chunk[0] for chunk in chunks}:
        hollow = matrices[role].source
        assert isinstance(hollow, ChunkSource)
        source = ChunkSource(hollow.grid, {(i, j): c for own, i, j, c in chunks if own == role})
        matrices[role] = replace(matrices[role], source=source)
    return replace(table, matrices=matrices)
