"""How statistics ask for work on the data, without knowing where it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, power_of_two, slices
from dhboot.contracts.groups import Finish, Grouping, RowTerms, clusterings
from dhboot.contracts.records import Block, Replicates
from dhboot.contracts.tiles import Chosen, Layout, Selection, Tile

T = TypeVar("T")
Merge = Callable[[Any, Any], Any]
#: With more strata, rows are best put in the order of their units before they meet the draws.
MAX_INTERLEAVED_STRATA = 64


def _partwise(join: Merge, a: Any, b: Any) -> Any:
    if a is None:
        return b
    if b is None:
        return a
    if isinstance(a, dict):
        return {key: _partwise(join, a.get(key), b.get(key)) for key in a | b}
    if isinstance(a, tuple):
        parts = [_partwise(join, x, y) for x, y in zip(a, b, strict=True)]
        return a._make(parts) if hasattr(a, "_make") else tuple(parts)
    return join(a, b)


def add(a: Any, b: Any) -> Any:
    """The sum of numbers or arrays, or of tuples or dicts of them. Lists are joined."""
    return _partwise(lambda x, y: x + y, a, b)


@dataclass(frozen=True)
class Greatest:
    """Among sums, a value of which `add` keeps the greatest."""

    value: Any

    def __add__(self, other: "Greatest") -> "Greatest":
        return Greatest(np.maximum(self.value, other.value))


def stack(a: Any, b: Any) -> Any:
    """Arrays end to end, or tuples or dicts of them."""
    return _partwise(lambda x, y: np.concatenate([x, y]), a, b)


@dataclass(frozen=True)
class Cost:
    """What a bootstrap costs, roughly. It sizes the batches, and `plan` reports it."""

    #: For one replicate.
    flops: float
    #: Held by a task for each replicate of its batch.
    state_bytes: int
    fit_passes: int = 1
    batch_passes: int = 1
    #: Held by a task whatever the batch.
    fixed_bytes: int = 0
    #: True if a replicate needs all rows at once, so that each task loads them.
    resident: bool = False

    def times(self, responses: int) -> "Cost":
        return replace(self, flops=self.flops * responses, state_bytes=self.state_bytes * responses)


class Passes(ABC):
    """The data, as passes over it.

    On the client each method runs a Dask graph, and inside a task it is a plain loop, so code
    written against it runs in both places. Functions and arguments must pickle, and are shared
    between threads: never write to them. What they return is checkpointed, so it is made of arrays,
    numbers, text, tuples, lists, dicts and dhboot's own dataclasses.
    """

    layout: Layout
    #: The bytes that one task may use.
    budget: int

    @property
    def fits_in_task(self) -> bool:
        return self.layout.fits_in(self.budget)

    @abstractmethod
    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        """One pass: `step(tile, *args)` on tiles of whole rows, merged in row order."""

    @abstractmethod
    def fold(
        self,
        work: Callable[..., Any],
        items: Sequence[Any],
        *args: Any,
        merge: Merge = stack,
        columns: Callable[[Any], Chosen] | None = None,
        label: str = "",
    ) -> Any:
        """A task an item: `work(data, item, *args)`, merged in the order of the items.

        `data` is this data, or its `columns(item)`. It streams its tiles if it is too large.
        """

    @abstractmethod
    def replicates(
        self, work: Callable[..., Replicates], count: int, *args: Any, cost: Cost
    ) -> Replicates:
        """`work(data, batch, *args)` for batches of the replicate numbers 0 to `count` - 1.

        If the data fit in a task, each batch is one. Otherwise the batches take turns on the
        client, and each of their passes is a graph.
        """

    @abstractmethod
    def reduce_by(
        self,
        grouping: Grouping,
        finish: Callable[..., T],
        *args: Any,
        merge: Merge = add,
        label: str = "",
    ) -> T:
        """One pass: `finish(keys, sums, *args)` on ranges of keys, merged in their order.

        It gets the keys that occur, in order. In some ranges there may be none.
        """

    @abstractmethod
    def sum_by(
        self, grouping: Grouping, finish: Finish | None = None, keep: bool = False, label: str = ""
    ) -> "Passes":
        """One pass: new data, whose X has a row of sums for each key, and zeros if it is absent.

        They stay on the workers for as long as the result is referred to, and are computed again
        if they are lost. With `keep`, the same question gets the same answer without a pass.
        """

    @abstractmethod
    def join(self, name: str, other: "Passes", on: str) -> "Passes":
        """The same rows, with the side column `name` from the X of a `sum_by`.

        `on` is "units", or a side column that has each row's key.
        """

    @abstractmethod
    def select(self, columns: Chosen) -> "Passes":
        """The same rows with only these columns of X, and perhaps of y."""

    @abstractmethod
    def head(self, count: int) -> Tile:
        """The first rows."""

    @abstractmethod
    def with_rows(self, tile: Tile) -> "Passes":
        """A few other rows of the same units, whose passes run in this process."""

    def over_units(
        self, terms: RowTerms, width: int, step: Callable[..., T], *args: Any, label: str = ""
    ) -> T:
        """Adds up `step(tile, *args)` over tiles with a row a unit, and its summed `terms` as X.

        Clusters are summed once for the call: later passes with these terms read only the sums.
        """
        if not self.layout.clustered and len(self.layout.bounds) <= MAX_INTERLEAVED_STRATA:
            return self.reduce(on_terms, terms, step, *args, label=label)
        grouping = clusterings(self.layout)[0].grouping(terms, width)
        return self.sum_by(grouping, keep=True, label="Clusters").reduce(step, *args, label=label)

    def over_blocks(
        self, work: Callable[..., Any], blocks: Sequence[Block], *args: Any, **options: Any
    ) -> Any:
        """`fold`, in which each block gets its own columns."""
        return self.fold(work, blocks, *args, columns=attrgetter("columns"), **options)

    def weighted_units(self) -> int:
        """How many units have a positive weight. With sample weights it is a pass."""
        if not self.layout.weighted:
            return self.layout.n_units
        few = self.select(slice(0))
        if not self.layout.clustered:
            return few.reduce(_weighted_rows, label="Counting")
        grouping = clusterings(self.layout)[0].grouping(_row_weights, 1)
        return few.reduce_by(grouping, _positive, label="Counting")

    def without_columns(self) -> "Passes":
        """For passes over the labels and the weights as they are stored, which need no join."""
        return self.select(slice(0, 0))

    def with_response(self, r: int) -> "Passes":
        return self.select(Selection(slice(None), slice(r, r + 1)))

    def load(self) -> Tile:
        """All rows at once: for use inside a task, or on a few columns."""
        return self.head(self.layout.n_rows)

    def solve(self, work: Callable[..., T], *args: Any, label: str = "") -> T:
        """`work(data, *args)`, an iteration of many passes: as one task, if the data fit in one."""
        if not self.fits_in_task:
            return work(self, *args)
        return self.fold(_apply, [work], *args, label=label)

    def column_blocks(self, bytes_per_column: int = 0) -> list[slice]:
        """Blocks of columns that fit in a task, with `bytes_per_column` of work space each."""
        p = self.layout.n_columns
        each = min(8 * self.layout.n_rows, self.budget // 256) + bytes_per_column
        return slices(p, power_of_two(int(min(self.budget // 2 // each, 4096))))

    def check_visible(self, store: Any) -> None:  # noqa: B027
        """Refuse a store that the tasks are to write but cannot see."""

    def cached(self, key: Any, compute: Callable[[], T], store: Any = None) -> T:
        """`compute()`, remembered under the content of `key` in this process and in `store`.

        `key` must hold all that the value depends on, a checksum of the data included.
        """
        return compute()


def on_terms(tile: Tile, terms: RowTerms, step: Callable[..., T], *args: Any) -> T:
    return step(replace(tile, X=terms(tile)), *args)


def _apply(data: Passes, work: Callable[..., T], *args: Any) -> T:
    return work(data, *args)


def _weighted_rows(tile: Tile) -> int:
    return int(np.count_nonzero(tile.row_weights))


def _row_weights(tile: Tile) -> Floats:
    return tile.row_weights[:, None]


def _positive(_: Ints, weights: Floats) -> int:
    return int(np.count_nonzero(weights))
