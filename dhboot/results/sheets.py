"""Where a bootstrap's replicates are: in memory, in a store, or made again on the workers."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from math import gcd
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Merge, Passes, add
from dhboot.contracts.records import Block, ParameterBlocks, Replicates
from dhboot.data.locations import Location
from dhboot.data.store.arrays import StoredSource, create_array
from dhboot.engine.local import merge_in_order
from dhboot.results.lazy import LazyMatrix
from dhboot.results.slabs import Frame, Slab

#: The fields of `Replicates`, and their arrays' names in a store.
ARRAYS = {"values": "replicates", "errors": "replicate_errors", "null": "null_statistics"}


class Reduction(NamedTuple):
    step: Callable[..., Any]
    arguments: tuple[Any, ...]
    merge: Merge


def _apply(slab: Slab, reductions: Sequence[Reduction]) -> list[Any]:
    return [reduction.step(slab, *reduction.arguments) for reduction in reductions]


def _merge(merges: Sequence[Merge], a: list[Any], b: list[Any]) -> list[Any]:
    return [merge(x, y) for merge, x, y in zip(merges, a, b, strict=True)]


def _meets(parameters: slice, wanted: Ints | None) -> bool:
    return wanted is None or bool(((wanted >= parameters.start) & (wanted < parameters.stop)).any())


class Sheet(LazyMatrix):
    """As a matrix, it is the replicates' values."""

    frame: Frame
    studentized: bool
    #: True if a visit to the replicates costs so much that reductions should share one.
    costly = False

    @abstractmethod
    def reduce(self, reductions: Sequence[Reduction], only: Ints | None = None) -> list[Any]:
        """Each reduction over all slabs, or over those that hold any of the parameters `only`."""

    @abstractmethod
    def store(self, group: Location) -> list[str]:
        """Write the arrays, and return their names."""

    def __reduce__(self) -> Any:
        self.check_pickled_size()
        (parts,) = self.reduce([Reduction(_listed, (), add)])
        fields = [field for field, name in ARRAYS.items() if name in parts[0]]
        whole: Any = {f: np.hstack([part[ARRAYS[f]] for part in parts]) for f in fields}
        return HeldSheet, (self.frame, Replicates(**whole))


def _listed(slab: Slab) -> list[dict[str, Floats]]:
    return [_arrays(slab.replicates)]


class HeldSheet(Sheet):
    def __init__(self, frame: Frame, replicates: Replicates) -> None:
        self.frame, self.replicates, self.shape = frame, replicates, replicates.values.shape  # type: ignore[assignment]
        self.studentized = replicates.errors is not None

    def reduce(self, reductions: Sequence[Reduction], only: Ints | None = None) -> list[Any]:
        return _apply(Slab(self.frame, slice(0, self.shape[1]), self.replicates), reductions)

    def read(self, rows: slice, columns: slice) -> Floats:
        return self.replicates.values[rows, columns]

    def __reduce__(self) -> Any:
        return HeldSheet, (self.frame, self.replicates)

    def held_if_small(self) -> Any:
        self.replicates.values.flags.writeable = False
        return self.replicates.values

    def store(self, group: Location) -> list[str]:
        height = min(self.shape[0], 2**19)
        chunks = (height, min(max(2**19 // height, 1), self.shape[1]))
        for name, array in _arrays(self.replicates).items():
            target = create_array(group / name, self.shape, np.float64, chunks)
            target.write(slice(None), slice(None), array)
        return list(_arrays(self.replicates))


def _arrays(replicates: Replicates) -> dict[str, Floats]:
    found = {name: getattr(replicates, field) for field, name in ARRAYS.items()}
    return {name: array for name, array in found.items() if array is not None}


class StoredSheet(Sheet):
    costly = True

    def __init__(self, frame: Frame, arrays: Mapping[str, StoredSource]) -> None:
        self.frame, self._arrays, self.shape = frame, arrays, arrays["replicates"].shape
        self.studentized = "replicate_errors" in arrays
        step = arrays["replicates"].chunk_shape[1]
        width = step * max(2**21 // (self.shape[0] * step), 1)
        k = self.shape[1]
        self._spans = [slice(first, min(first + width, k)) for first in range(0, k, width)]

    def replicates(self, span: slice) -> Replicates:
        arrays = {f: self._arrays[name] for f, name in ARRAYS.items() if name in self._arrays}
        blocks: dict[str, Any] = {f: array.read(slice(None), span) for f, array in arrays.items()}
        return Replicates(**blocks)

    def reduce(self, reductions: Sequence[Reduction], only: Ints | None = None) -> list[Any]:
        slabs = (Slab(self.frame, s, self.replicates(s)) for s in self._spans if _meets(s, only))
        merge = partial(_merge, [reduction.merge for reduction in reductions])
        return merge_in_order(merge, (_apply(slab, reductions) for slab in slabs))

    def read(self, rows: slice, columns: slice) -> Floats:
        return self._arrays["replicates"].read(rows, columns)

    def store(self, group: Location) -> list[str]:
        for name, source in self._arrays.items():
            target = create_array(group / name, self.shape, np.float64, source.chunk_shape)
            for span in self._spans:
                target.write(slice(None), span, source.read(slice(None), span))
        return list(self._arrays)


class ComputedSheet(Sheet):
    costly = True

    def __init__(
        self, frame: Frame, data: Passes, blocks: ParameterBlocks, count: int, studentized: bool
    ) -> None:
        self.frame, self._data, self._blocks, self.studentized = frame, data, blocks, studentized
        self.shape = (count, len(frame.estimate))

    def _fold(self, work: Any, blocks: Sequence[Block], *args: Any, **options: Any) -> Any:
        columns = attrgetter("columns")
        return self._data.fold(work, blocks, self._blocks.make, *args, columns=columns, **options)

    def reduce(self, reductions: Sequence[Reduction], only: Ints | None = None) -> list[Any]:
        blocks = [block for block in self._blocks.blocks if _meets(block.parameters, only)]
        merge = partial(_merge, [reduction.merge for reduction in reductions])
        args = (self.frame, list(reductions))
        return self._fold(_reduce_block, blocks, *args, merge=merge, label="Replicates")

    def read(self, rows: slice, columns: slice) -> Floats:
        wanted = np.arange(columns.start, columns.stop)
        blocks = [block for block in self._blocks.blocks if _meets(block.parameters, wanted)]
        return self._fold(_read_block, blocks, rows, columns, label="Replicates").T

    def store(self, group: Location) -> list[str]:
        blocks = self._blocks.blocks
        width = reduce(gcd, (block.parameters.start for block in blocks)) or self.shape[1]
        self._data.check_visible(group)
        names = self._fold(
            _write_block, blocks, group, self.shape, width, merge=max, label="Saving"
        )
        return list(names)


def _reduce_block(
    data: Passes, block: Block, make: Any, frame: Frame, reductions: Sequence[Reduction]
) -> list[Any]:
    return _apply(Slab(frame, block.parameters, make(data, block)), reductions)


def _read_block(data: Passes, block: Block, make: Any, rows: slice, columns: slice) -> Floats:
    first = block.parameters.start
    return make(data, block).values[rows, max(columns.start - first, 0) : columns.stop - first].T


def _write_block(
    data: Passes, block: Block, make: Any, group: Location, shape: tuple[int, int], width: int
) -> list[str]:
    arrays = _arrays(make(data, block))
    for name, array in arrays.items():
        target = create_array(group / name, shape, np.float64, (shape[0], width))
        target.write(slice(None), block.parameters, array)
    return list(arrays)
