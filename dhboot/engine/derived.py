"""Data that a pass has made, which stay on the workers as chunks of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dask.task_spec import Task

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.matrix import Matrix, Source, as_index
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


@dataclass(eq=False)
class Lookup(Source):
    """Row i is row keys[i] of `values`, where the keys are the table's matrix `on`."""

    values: Matrix
    on: str
    keys: Matrix
    #: For some runs of rows: the first, and their least and greatest key.
    bounds: Ints | None = None
    #: The same rows, looked up in advance, if a task cannot hold the values that its keys span.
    by_row: Source | None = None

    def __post_init__(self) -> None:
        self.shape = self.keys.shape[0], self.values.shape[1]
        self.digest = f"{self.values.source.digest} {self.on}"
        self.dtype, self.finite = np.dtype(np.float64), True

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(self.keys.part(rows).read()[:, 0].astype(np.int64))[:, columns]

    def take(self, keys: Ints) -> Array:
        if isinstance(source := self.values.source, ChunkSource):
            return source.take(keys)[:, as_index(self.values.columns)]
        return self.values.read().take(keys, axis=0)

    def key_range(self, rows: range) -> range:
        assert self.bounds is not None
        first, last = self.bounds[:, 0].searchsorted([rows[0], rows[-1]], side="right") - 1
        own = self.bounds[first : last + 1]
        return range(own[:, 1].min(), own[:, 2].max() + 1)


def joined(table: Table, name: str, lookup: Lookup) -> Table:
    layout = replace(table.layout, side={**table.layout.side, name: lookup.shape[1]})
    return replace(table, layout=layout, matrices=table.matrices | {name: Matrix.of(lookup)})


def unjoined(table: Table) -> Table:
    own = {r: m for r, m in table.matrices.items() if not isinstance(m.source, Lookup)}
    side = {name: width for name, width in table.layout.side.items() if name in own}
    return replace(table, layout=replace(table.layout, side=side), matrices=own)


def joined_bytes(table: Table) -> int:
    """What a task holds for each of its rows, of values that were looked up in advance."""
    sources = (matrix.source for matrix in table.matrices.values())
    return sum(8 * s.shape[1] for s in sources if isinstance(s, Lookup) and s.by_row)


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
        assert isinstance(source, Derived), "only the results of sum_by can be joined"
        if source not in self.held:
            self.held[source] = source.compute()
        return self.held[source]

    def argument(self, part: Table, after: Table | None = None) -> Any:
        derived = _derived(part)
        rest = replace(part, matrices={r: m for r, m in part.matrices.items() if r not in derived})
        argument = super().argument(rest, after)
        for role, matrix in derived.items():
            source: Source = matrix.source
            if isinstance(source, Lookup):
                values, keys = source.values, source.key_range(matrix.rows)
                if source.by_row is None or len(keys) <= len(matrix.rows):
                    argument = attached(argument, role, values, self.chunks(values.source), keys)
                    argument = Task(None, _look_up, argument, literal(role), literal(source.on))
                    continue
                source = source.by_row
            argument = attached(argument, role, matrix, self.chunks(source), matrix.rows)
        return argument


def _look_up(table: Table, role: str, on: str) -> Table:
    return joined(table, role, Lookup(table.matrices[role], on, table.matrices[on]))
