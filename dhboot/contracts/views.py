"""Data as a function of each tile shows them, with nothing stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.groups import Finish, Grouping
from dhboot.contracts.passes import Cost, Merge, Passes, add, stack
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Selection, Tile

T = TypeVar("T")


@dataclass(frozen=True)
class TileView:
    #: The same rows, with other values.
    show: Callable[[Tile], Tile]
    n_columns: int
    #: The most rows that are shown at once, where they become much wider.
    height: int = 2**62

    def step(self, step: Callable[..., T], merge: Merge, tile: Tile, *args: Any) -> T:
        blocks = tile.blocks(self.height) if len(tile) > self.height else [tile]
        return reduce(merge, (step(self.show(block), *args) for block in blocks))

    def work(self, work: Callable[..., T], data: Passes, *args: Any) -> T:
        return work(Viewed(data, self), *args)

    def grouping(self, grouping: Grouping) -> Grouping:
        return replace(grouping, step=partial(self.step, grouping.step, stack))


class Viewed(Passes):
    def __init__(self, source: Passes, view: TileView) -> None:
        self.source, self.view, self.budget = source, view, source.budget
        self.layout = replace(source.layout, n_columns=view.n_columns)

    @property
    def fits_in_task(self) -> bool:
        return self.source.fits_in_task

    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        viewed = partial(self.view.step, step, merge)
        return self.source.reduce(viewed, *args, merge=merge, label=label)

    def over_rows(self, step: Callable[..., T], *args: Any, **options: Any) -> T:
        source: Any = self.source
        return source.over_rows(partial(self.view.step, step, options["merge"]), *args, **options)

    def fold(
        self,
        work: Callable[..., Any],
        items: Sequence[Any],
        *args: Any,
        merge: Merge = stack,
        columns: Callable[[Any], Any] | None = None,
        label: str = "",
    ) -> Any:
        assert columns is None, "a view needs all columns"
        viewed = partial(self.view.work, work)
        return self.source.fold(viewed, items, *args, merge=merge, label=label)

    def replicates(
        self, work: Callable[..., Replicates], count: int, *args: Any, cost: Cost
    ) -> Replicates:
        return self.source.replicates(partial(self.view.work, work), count, *args, cost=cost)

    def reduce_by(self, grouping: Grouping, finish: Callable[..., T], *args: Any, **more: Any) -> T:
        return self.source.reduce_by(self.view.grouping(grouping), finish, *args, **more)

    def sum_by(
        self, grouping: Grouping, finish: Finish | None = None, keep: bool = False, label: str = ""
    ) -> Passes:
        return self.source.sum_by(self.view.grouping(grouping), finish, keep, label)

    def join(self, name: str, other: Passes, on: str) -> Passes:
        return Viewed(self.source.join(name, other, on), self.view)

    def select(self, columns: Any) -> Passes:
        columns = columns.columns if isinstance(columns, Selection) else columns
        count = len(np.arange(self.view.n_columns)[columns])
        return Viewed(self, TileView(partial(_selected, columns), count))

    def without_columns(self) -> Passes:
        return self.source.without_columns()

    def head(self, count: int) -> Tile:
        return self.view.show(self.source.head(count))

    def with_rows(self, tile: Tile) -> Passes:
        return self.source.with_rows(tile)

    def check_visible(self, store: Any) -> None:
        self.source.check_visible(store)


def _selected(columns: Any, tile: Tile) -> Tile:
    return replace(tile, X=tile.X[:, columns])
