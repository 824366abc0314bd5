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
from dhboot.engine.task_inputs import Chunks, ChunkSource, TaskInputs, attached, literal


class Derived(Source):
    """On the client: how to make the chunks, again if the call's cluster has let them go."""

    dtype, finite = np.dtype(np.float64), True

    def __init__(self, shape: tuple[int, int], digest: str, compute: Callable[[], Chunks]) -> None:
        self.shape, self.digest, self.compute = shape, digest, compute

    def read(self, rows: slice, columns: slice) -> Array:
        raise NotImplementedError("only tasks read what the workers hold")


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
        if isinstance(source, ChunkSource):
            return source.take(keys).take(self.values.columns[columns], axis=1)
        return self.values.part(columns=columns).read().take(keys, axis=0)

    def key_range(self, rows: range) -> range:
        assert self.bounds is not None
        first, last = self.bounds[:, 0].searchsorted([rows[0], rows[-1]], side="right") - 1
        own = self.bounds[first : last + 1]
        return range(own[:, 1].min(), own[:, 2].max() + 1)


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
        derived = _derived(part)
        rest = replace(part, matrices={r: m for r, m in part.matrices.items() if r not in derived})
        argument = super().argument(rest, after)
        for role, matrix in derived.items():
            if isinstance(source := matrix.source, Lookup):
                values, keys = source.values, source.key_range(matrix.rows)
                argument = attached(argument, role, values, self.chunks(values.source), keys)
                argument = Task(None, _look_up, argument, literal(role), literal(source.on))
            else:
                argument = attached(argument, role, matrix, self.chunks(source), matrix.rows)
        return argument


def _look_up(table: Table, role: str, on: str) -> Table:
    return joined(table, role, table.matrices[role], on)
