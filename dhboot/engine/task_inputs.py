"""How a task gets its part of the table.

A store goes by its address, and memory that the tasks share goes as it is. A Dask array, or an
array in the client's memory on a cluster, goes as references to the chunks that the part meets.
"""

from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.matrix import ArraySource, Matrix, Source, SparseSource
from dhboot.data.table import Table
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


class TaskInputs:
    def __init__(self, table: Table, runner: Runner) -> None:
        #: The tasks of Dask arrays, which every graph needs beside its own.
        self.upstream: Graph = {}
        self._grids: dict[str, tuple[ChunkEdges, list[list[Any]]]] = {}
        for role, matrix in table.matrices.items():
            if matrix.source.dask_array is not None:
                self._grids[role] = self._join(matrix.source)
            elif runner.remote and not matrix.source.addressable:
                self._grids[role] = _pin(matrix.source, runner)

    def _join(self, source: Source) -> tuple[ChunkEdges, list[list[Any]]]:
        array = source.dask_array
        keys = array.__dask_keys__()
        self.upstream |= dict(array.__dask_optimize__(array.__dask_graph__(), keys))
        down, across = (np.cumsum([0, *sizes]) for sizes in array.chunks)
        return ChunkEdges((down, across), source.dtype), [
            [TaskRef(key) for key in row] for row in keys
        ]

    def argument(self, part: Table) -> Any:
        """What a task is given in order to receive `part`."""
        matrices, chunks = dict(part.matrices), []
        for role, (grid, references) in self._grids.items():
            matrix = matrices[role]
            matrices[role] = replace(matrix, source=ChunkSource(grid, {}))
            chunks += [
                List(literal(role), int(i), int(j), references[i][j])
                for i in grid.meeting(0, matrix.rows)
                for j in grid.meeting(1, matrix.columns)
            ]
        hollow = literal(replace(part, matrices=matrices))
        return Task(None, _fill, hollow, *chunks) if chunks else hollow


def literal(value: Any) -> DataNode:
    """Keeps Dask from searching a value for keys, or hashing it."""
    return DataNode(uuid4().hex, value)


def _pin(source: Source, runner: Runner) -> tuple[ChunkEdges, list[list[Any]]]:
    n, p = source.shape
    cells = PINNED_BYTES // source.dtype.itemsize
    width = min(p, max(cells // n, 4096))
    height = max(cells // width // 1024, 1) * 1024
    down, across = np.append(np.arange(0, n, height), n), np.append(np.arange(0, p, width), p)
    whole = Matrix.of(source)
    references = [
        [
            runner.pin(whole.part(slice(i, i + height), slice(j, j + width)).detached())
            for j in across[:-1]
        ]
        for i in down[:-1]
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
