"""Data that a pass has made, which stay on the workers as chunks of rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dask.task_spec import Task

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.matrix import Matrix, Source
from dhboot.data.table import Table
from dhboot.engine.placement import Locality
from dhboot.engine.runners import Runner
from dhboot.engine.task_inputs import TaskInputs, literal

#: The first row of each chunk and the end of the last, and a reference to each.
Chunks = tuple[Ints, list[Any]]


class Derived(Source):
    """On the client: how to make the chunks, again if the call's cluster has let them go."""

    dtype, finite = np.dtype(np.float64), True

    def __init__(self, shape: tuple[int, int], digest: str, compute: Callable[[], Chunks]) -> None:
        self.shape, self.digest, self.compute = shape, digest, compute

    def read(self, rows: slice, columns: slice) -> Array:
        raise NotImplementedError("only tasks read what the workers hold")


class RowChunks(Source):
    """In a task: the chunks that it needs."""

    dtype, finite = np.dtype(np.float64), True

    def __init__(self, edges: Ints, width: int, chunks: dict[int, Array]) -> None:
        self.shape, self.edges, self.chunks = (int(edges[-1]), width), edges, chunks

    def read(self, rows: slice, columns: slice) -> Array:
        first, end, _ = rows.indices(self.shape[0])
        parts = [
            self.chunks[i][max(first - self.edges[i], 0) : end - self.edges[i], columns]
            for i in meeting(self.edges, first, end - 1)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def take(self, rows: Ints) -> Array:
        found = np.empty((len(rows), self.shape[1]))
        for i in meeting(self.edges, rows.min(), rows.max()):
            own = np.flatnonzero((rows >= self.edges[i]) & (rows < self.edges[i + 1]))
            found[own] = self.chunks[i].take(rows[own] - self.edges[i], axis=0)
        return found


def meeting(edges: Ints, first: int, last: int) -> range:
    low, high = np.searchsorted(edges, [first, last], side="right") - 1
    return range(low, high + 1)


class Lookup(Source):
    """Row i is row keys[i] of `values`, where the keys are the table's matrix `on`."""

    dtype, finite = np.dtype(np.float64), True

    def __init__(self, values: Matrix, on: str, keys: Matrix, bounds: Ints | None = None) -> None:
        self.values, self.on, self.keys = values, on, keys
        self.shape, self.digest = (keys.shape[0], values.shape[1]), f"{values.source.digest} {on}"
        #: For some runs of rows: the first, and their least and greatest key.
        self.bounds = bounds

    def read(self, rows: slice, columns: slice) -> Array:
        keys, source = self.keys.part(rows).read()[:, 0].astype(np.int64), self.values.source
        if isinstance(source, RowChunks):
            return source.take(keys).take(self.values.columns[columns], axis=1)
        return self.values.part(columns=columns).read().take(keys, axis=0)

    def key_range(self, rows: range) -> tuple[int, int]:
        assert self.bounds is not None
        runs = meeting(self.bounds[:, 0], rows.start, rows.stop - 1)
        own = self.bounds[runs.start : runs.stop]
        return own[:, 1].min(), own[:, 2].max()


def joined(table: Table, name: str, values: Matrix, on: str | None, bounds: Any = None) -> Table:
    matrix = values if on is None else Matrix.of(Lookup(values, on, table.matrices[on], bounds))
    layout = replace(table.layout, side={**table.layout.side, name: matrix.shape[1]})
    return replace(table, layout=layout, matrices=table.matrices | {name: matrix})


def derivation(table: Table) -> list[Any]:
    """What sets this table apart from the others of its call, besides its columns."""
    return [(role, m.source.digest, m.columns) for role, m in _derived(table).items()]


def _derived(table: Table) -> dict[str, Matrix]:
    return {r: m for r, m in table.matrices.items() if isinstance(m.source, Derived | Lookup)}


class DerivedInputs(TaskInputs):
    """Gives a task the chunks of derived data too. They are let go when the call ends."""

    def __init__(self, table: Table, runner: Runner, locality: Locality) -> None:
        super().__init__(table, runner, locality)
        self.held: WeakKeyDictionary[Source, Chunks] = WeakKeyDictionary()

    def chunks(self, source: Source) -> Chunks:
        assert isinstance(source, Derived), "only the results of sum_by and map can be joined"
        if source not in self.held:
            self.held[source] = source.compute()
        return self.held[source]

    def argument(self, part: Table, after: Table | None = None) -> Any:
        if not (derived := _derived(part)):
            return super().argument(part, after)
        rest = replace(part, matrices={r: m for r, m in part.matrices.items() if r not in derived})
        argument = super().argument(rest, after) if rest.matrices else literal(rest)
        for role, matrix in derived.items():
            values, lookup, (first, last) = matrix, None, (matrix.rows[0], matrix.rows[-1])
            if isinstance(source := matrix.source, Lookup):
                values, (first, last) = source.values, source.key_range(matrix.rows)
                lookup = source.on
            edges, references = self.chunks(values.source)
            needed = meeting(edges, first, last)
            window = (role, edges, values.source.shape[1], values.rows, values.columns, lookup)
            chunks = references[needed.start : needed.stop]
            argument = Task(None, _attach, argument, literal((needed, window)), *chunks)
        return argument


def _attach(table: Table, window: tuple[Any, ...], *chunks: Array) -> Table:
    needed, (role, edges, width, rows, columns, on) = window
    matrix = Matrix(RowChunks(edges, width, dict(zip(needed, chunks, strict=True))), rows, columns)
    if on is not None:
        matrix = Matrix.of(Lookup(matrix, on, table.matrices[on]))
    return replace(table, matrices=table.matrices | {role: matrix})
