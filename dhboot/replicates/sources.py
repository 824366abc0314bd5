"""Where replicates are: in memory, in a store, or made on the workers whenever they are needed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from math import gcd
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask, frozen
from dhboot.contracts.passes import Merge, Passes, add
from dhboot.contracts.records import Block, ParameterBlocks, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.data.locations import Location
from dhboot.data.store.arrays import StoredSource, create_array
from dhboot.engine.local import merge_in_order
from dhboot.errors import InputError

#: The fields of `Replicates` that have a number for each replicate and parameter.
MATRICES = ("values", "errors", "null")
#: Up to this many numbers are handed over, or read from a store, as a plain array.
MAX_HELD = 2**24
#: The most that a pickle takes, which is the most that a run holds.
MAX_PICKLED_BYTES = 2**32
ALL = slice(None)


class Part(NamedTuple):
    """Consecutive replicates of some parameters."""

    rows: slice
    parameters: Ints
    replicates: Replicates


class ReplicateSource(ABC):
    """B replicates of k parameters, which are visited a part at a time."""

    shape: tuple[int, int]
    #: The chunks of a stored copy. Each part is whole chunks.
    chunks: tuple[int, ...]
    #: The parameters as the parts hold them, one part after another, if that is not their order.
    order: Ints | None = None
    #: True if a visit costs so much that the usual questions should share the first.
    costly = True
    #: What reductions have given already, by their keys.
    answers: Mapping[Hashable, Any] = MappingProxyType({})
    #: The data whose tasks make the parts, if any.
    _data: Any = None

    @abstractmethod
    def fold(
        self, step: Any, args: Any, merge: Merge = add, rows: slice = ALL, only: Mask | None = None
    ) -> Any:
        """`step(part, *args)`, merged in order, for the parts that meet `rows` and `only`."""

    @property
    def is_small(self) -> bool:
        return self.shape[0] * self.shape[1] <= MAX_HELD

    @property
    def is_kept(self) -> bool:
        """False if each visit makes the replicates again."""
        return self._data is None

    def rows(self, rows: slice) -> Replicates:
        return Replicates(**self._gather(rows, None, MATRICES))

    def read(self, rows: slice = ALL, only: Mask | None = None) -> Floats:
        """The values of consecutive replicates, for all parameters or `only` some."""
        return self._gather(rows, only, ("values",))["values"]

    def _gather(self, rows: slice, only: Mask | None, fields: Any) -> dict[str, Any]:
        span = range(self.shape[0])[rows]
        chosen = np.arange(self.shape[1]) if only is None else np.flatnonzero(only)
        pieces = self.fold(_cut, (span, only, fields), add, rows, only)
        found = {field: np.empty((len(span), len(chosen))) for field in pieces[0][2]}
        for down, parameters, matrices in pieces:
            for field, matrix in matrices.items():
                found[field][down, np.searchsorted(chosen, parameters)] = matrix
        return found

    def loaded(self) -> "InMemory":
        return InMemory(self.rows(ALL))

    def write(self, group: Location, names: Mapping[str, str]) -> list[str]:
        """Store the fields under these names, in the order `order`. Returns those that exist."""
        if self._data is not None:
            self._data.check_visible(group)
        targets = {field: group / name for field, name in names.items()}
        places = None if self.order is None else np.argsort(self.order)
        return list(self.fold(_write, (targets, self.shape, self.chunks, places), max))

    def __reduce__(self) -> Any:
        """The numbers themselves, since the data or the store may be gone when they are loaded."""
        if (size := 8 * self.shape[0] * self.shape[1]) > MAX_PICKLED_BYTES:
            raise InputError(
                f"These replicates take {size / 1e9:,.1f} GB, and a pickle holds up to 4 GB of "
                "them. Use result.save(store), and dh.open_result(store) to read it back."
            )
        return InMemory, (self.loaded().replicates,)


def _matrices(part: Part, fields: Any) -> dict[str, Floats]:
    return {f: matrix for f in fields if (matrix := getattr(part.replicates, f)) is not None}


def _cut(part: Part, span: range, only: Mask | None, fields: Any) -> list[Any]:
    first, last = max(span.start, part.rows.start), min(span.stop, part.rows.stop)
    down = slice(first - part.rows.start, last - part.rows.start)
    across = ALL if only is None else only[part.parameters]
    matrices = {field: m[down][:, across] for field, m in _matrices(part, fields).items()}
    return [(slice(first - span.start, last - span.start), part.parameters[across], matrices)]


def _write(part: Part, targets: Any, shape: Any, chunks: Any, places: Ints | None) -> list[str]:
    first = int(part.parameters[0] if places is None else places[part.parameters[0]])
    for field, matrix in (matrices := _matrices(part, targets)).items():
        target = create_array(targets[field], shape, np.float64, chunks)
        target.write(part.rows, slice(first, first + len(part.parameters)), matrix)
    return list(matrices)


def _spans(length: int, size: int, meeting: slice = ALL) -> list[slice]:
    wanted = range(length)[meeting]
    firsts = range(wanted.start - wanted.start % size, wanted.stop, size)
    return [slice(first, min(first + size, length)) for first in firsts]


class InMemory(ReplicateSource):
    costly, is_small = False, True

    def __init__(self, replicates: Replicates) -> None:
        count, k = replicates.values.shape
        self.replicates, self.shape, height = replicates, (count, k), min(count, 2**19)
        self.chunks = (height, min(max(2**19 // height, 1), k))

    def fold(self, step: Any, args: Any, *_: Any) -> Any:  # type: ignore[override]
        count, k = self.shape
        return step(Part(slice(0, count), np.arange(k), self.replicates), *args)

    def read(self, rows: slice = ALL, only: Mask | None = None) -> Floats:
        return frozen(self.replicates.values[rows, ALL if only is None else only])

    def loaded(self) -> "InMemory":
        return self


class InStore(ReplicateSource):
    def __init__(self, fields: Mapping[str, StoredSource], order: Ints | None = None) -> None:
        self._fields, self.order = fields, order
        self.shape, self.chunks = fields["values"].shape, fields["values"].chunk_shape

    def fold(
        self, step: Any, args: Any, merge: Merge = add, rows: slice = ALL, only: Mask | None = None
    ) -> Any:
        (count, k), (height, width) = self.shape, self.chunks
        order = np.arange(k) if self.order is None else self.order
        spans = _spans(count, height, rows)
        down = slice(spans[0].start, spans[-1].stop)

        def part(across: slice) -> Part:
            matrices: Any = {f: source.read(down, across) for f, source in self._fields.items()}
            return Part(down, order[across], Replicates(**matrices))

        spans = _spans(k, width * max(2**21 // (count * width), 1))
        parts = (part(across) for across in spans if only is None or only[order[across]].any())
        return merge_in_order(merge, (step(part, *args) for part in parts))


class ByColumns(ReplicateSource):
    """A task makes all replicates of a block of columns."""

    def __init__(self, data: Passes, blocks: ParameterBlocks, count: int) -> None:
        self._data, self._blocks = data, blocks
        parts = (part for block in blocks.blocks for part in block.parts or [block])
        parameters = [np.r_[part.parameters] for part in parts]
        order = np.concatenate(parameters)
        self.order = order if (np.diff(order) < 0).any() else None
        self.shape = (count, len(order))
        self.chunks = (count, gcd(*map(len, parameters[:-1])) or len(order))

    def fold(
        self, step: Any, args: Any, merge: Merge = add, rows: slice = ALL, only: Mask | None = None
    ) -> Any:
        blocks = [b for b in self._blocks.blocks if only is None or only[b.parameters].any()]
        work = (_on_columns, blocks, self._blocks.make, step, args, merge)
        return self._data.over_blocks(*work, merge=merge, label="Replicates")


def _on_columns(data: Passes, block: Block, make: Any, step: Any, args: Any, merge: Merge) -> Any:
    if block.parts:
        return data.over_blocks(_on_columns, block.parts, make, step, args, merge, merge=merge)
    replicates = make(data, block)
    return step(Part(slice(0, len(replicates.values)), np.r_[block.parameters], replicates), *args)


class ByRows(ReplicateSource):
    """Replicate i is a function of row i, as in a jackknife of closed form."""

    def __init__(self, data: Any, of_rows: Callable[[Tile], Floats], k: int) -> None:
        self._data, self._of_rows, self.shape = data, of_rows, (data.layout.n_rows, k)
        most = min(2**21, data.budget // 32) // max(data.layout.n_columns, k)
        self.chunks = (min(max(most, 1), self.shape[0]), k)

    def fold(
        self, step: Any, args: Any, merge: Merge = add, rows: slice = ALL, only: Mask | None = None
    ) -> Any:
        spans = [range(s.start, s.stop) for s in _spans(self.shape[0], self.chunks[0], rows)]
        work = (_on_rows, spans, self._of_rows, step, args)
        return self._data.over_rows(*work, merge=merge, label="Replicates")


def _on_rows(tile: Tile, of_rows: Callable[[Tile], Floats], step: Any, args: Any) -> Any:
    values = of_rows(tile)
    return step(Part(tile.rows, np.arange(values.shape[1]), Replicates(values)), *args)
