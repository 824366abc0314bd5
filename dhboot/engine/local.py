"""Passes inside one task: plain loops over the tiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from math import ceil
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.groups import Finish, Grouping, Keyed
from dhboot.contracts.passes import Cost, Merge, Passes, add, stack
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Chosen, Layout, Tile
from dhboot.data.matrix import Matrix
from dhboot.data.table import Table
from dhboot.engine import sizing
from dhboot.engine.derived import Lookup, joined
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.grouping import derived_table, gather, placed

T = TypeVar("T")
#: A vector's chunks are taller than those of X, so it is read for this many rows at once.
VECTOR_ROWS = 2**17


def tiles(table: Table, budget: int) -> Iterator[Tile]:
    step, height = sizing.read_rows(table, budget), sizing.tile_rows(table, budget)
    stretch = step * ceil(VECTOR_ROWS / table.layout.n_responses / step)
    for start in range(0, table.X.shape[0], stretch):
        window = table.part(slice(start, start + stretch)).with_vectors_read()
        for first in range(0, window.X.shape[0], step):
            rows = window.part(slice(first, first + step)).read()
            for part in sizing.split(range(len(rows)), ceil(len(rows) / height), min(height, 1024)):
                yield rows.cut(part.start, part.stop)


def merge_in_order(merge: Merge, values: Iterator[T]) -> T:
    """Pairwise, so that joining many arrays copies each only a logarithmic number of times."""
    if merge is add:
        return reduce(add, values)
    pending: list[T] = []
    for count, value in enumerate(values, 1):
        pending.append(value)
        for _ in range((count & -count).bit_length() - 1):
            pending[-2:] = [merge(*pending[-2:])]
    return reduce(merge, pending)


class LocalPasses(Passes):
    """Reads the table once if it fits in the budget, and otherwise again for each pass."""

    def __init__(self, table: Table, budget: int) -> None:
        self._given, self.layout, self.budget = table, table.layout, budget
        self._kept: dict[str, Passes] = {}

    @classmethod
    def holding(cls, tile: Tile, budget: int, units: int = 0) -> "LocalPasses":
        """Rows that are already read, as data of their own. Their units count from zero."""
        matrices = {role: Matrix.of(array) for role, array in tile.arrays.items()}
        units = units or (len(tile) if tile.units is None else int(tile.units.max()) + 1)
        has = (array is not None for array in (tile.y, tile.units, tile.weights))
        side = {name: array.shape[1] for name, array in tile.side.items()}
        layout = Layout(len(tile), tile.X.shape[1], units, *has, None, tile.X.itemsize, side)  # type: ignore[call-arg, arg-type]
        if tile.y is not None:
            layout = replace(layout, n_responses=tile.responses.shape[1])
        return cls(replace(Table.of(layout, matrices), checked=True), budget)

    @cached_property
    def table(self) -> Table:
        return self._given.loaded() if self.fits_in_task else self._given

    @cached_property
    def _held_tiles(self) -> list[Tile]:
        return list(tiles(self.table, self.budget))

    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        return merge_in_order(merge, (step(tile, *args) for tile in self._tiles()))

    def _tiles(self) -> Iterable[Tile]:
        return self._held_tiles if self.fits_in_task else tiles(self.table, self.budget)

    def _gathered(self, grouping: Grouping) -> Keyed:
        pieces, keys = map(grouping.step, self._tiles()), range(grouping.count)
        return gather(grouping, pieces, keys, self.layout.n_rows, self.budget // 4)

    def reduce_by(
        self,
        grouping: Grouping,
        finish: Callable[..., T],
        *args: Any,
        merge: Merge = add,
        label: str = "",
    ) -> T:
        return finish(*self._gathered(grouping), *args)

    def sum_by(
        self, grouping: Grouping, finish: Finish | None = None, keep: bool = False, label: str = ""
    ) -> Passes:
        name = fingerprint((grouping, finish)) if keep else ""
        if (found := self._kept.get(name)) is None:
            sums = placed(*self._gathered(grouping), range(grouping.count), finish)
            strata = self.layout.strata if grouping.of_units else None
            found = LocalPasses(derived_table(sums, strata), self.budget)
        return self._kept.setdefault(name, found) if keep else found

    def join(self, name: str, other: Passes, on: str) -> Passes:
        lookup = Lookup(Matrix.of(other.load().X), on, self.table.matrices[on])
        return LocalPasses(joined(self.table, name, lookup), self.budget)

    def fold(
        self,
        work: Callable[..., Any],
        items: Sequence[Any],
        *args: Any,
        merge: Merge = stack,
        columns: Callable[[Any], Chosen] | None = None,
        label: str = "",
    ) -> Any:
        values = (work(self.select(columns(i)) if columns else self, i, *args) for i in items)
        return merge_in_order(merge, values)

    def replicates(
        self, work: Callable[..., Replicates], count: int, *args: Any, cost: Cost
    ) -> Replicates:
        size = sizing.batch_size(count, cost, self.budget, cores=1, as_tasks=False)
        batches = [np.arange(first, min(first + size, count)) for first in range(0, count, size)]
        return Replicates.join([work(self, batch, *args) for batch in batches])

    def select(self, columns: Chosen) -> "LocalPasses":
        return LocalPasses(self.table.part(columns=columns), self.budget)

    def head(self, count: int) -> Tile:
        return self.table.part(slice(0, count)).read()

    def with_rows(self, tile: Tile) -> Passes:
        return self.holding(tile, self.budget, self.layout.n_units)
