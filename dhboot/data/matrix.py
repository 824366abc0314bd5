"""A window on a 2-D array that may be anywhere, read only when asked."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.locations import Location

Columns = range | Ints


class Source(ABC):
    """A 2-D array of real numbers. A vector is a source of one column."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: The smallest piece that can be read without waste.
    chunk_shape: tuple[int, int] = (1, 1)
    #: True if it pickles to an address that a worker can read for itself.
    addressable: bool = False
    #: What such a worker must see.
    location: Location | None = None
    #: True if it lies in this process's memory, or is computed from what does.
    in_memory: bool = False
    #: The 2-D Dask array behind it, if any, whose chunks the engine joins to its own graph.
    dask_array: Any = None
    #: A digest of the content, where one is known without reading it.
    digest: str | None = None
    #: True if every value was checked to be finite when it was written.
    finite: bool = False
    #: If it is known to hold codes 0, 1, ... in order of first appearance, how many.
    n_codes: int | None = None
    #: The scratch folder that it lies in, which lasts as long as it does.
    scratch: Any = None

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Array:
        """A dense block."""

    def stand_for(self, other: "Source") -> None:
        """For a source that computes its values from another's: it is read where that is."""
        self.chunk_shape, self.addressable = other.chunk_shape, other.addressable
        self.in_memory, self.location = other.in_memory, other.location

    def window(self, rows: slice, columns: slice) -> tuple[range, range]:
        return range(self.shape[0])[rows], range(self.shape[1])[columns]


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The nearest type that BLAS and numba take. Most types are their own."""
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def dense(block: Any) -> Array:
    """A chunk of any kind (SciPy sparse, pydata sparse, masked) as a plain array."""
    if hasattr(block, "toarray"):
        block = block.toarray()
    elif hasattr(block, "todense"):
        block = block.todense()
    elif getattr(block, "mask", None) is not None and np.ma.is_masked(block):
        block = block.astype(np.float64).filled(np.nan)
    array = np.asarray(block)
    if array.dtype.kind == "b":
        return array.view(np.uint8)
    return array.astype(working_type(array.dtype), copy=False)


class ArraySource(Source):
    in_memory = True

    def __init__(self, array: Array) -> None:
        self.array = array[:, None] if array.ndim == 1 else array
        self.shape = (self.array.shape[0], self.array.shape[1])
        self.dtype = working_type(array.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        return dense(self.array[rows, columns])


class ColumnSource(Source):
    """Columns that lie apart in memory, as a frame's do, and are gathered a block at a time."""

    in_memory = True

    def __init__(self, columns: Sequence[Any], dtype: Any = np.float64) -> None:
        self.columns, self.dtype = [np.asarray(column) for column in columns], np.dtype(dtype)
        # While a pandas series is alive, a change to its frame goes to a copy.
        self._owners = columns
        self.shape = (len(columns[0]), len(columns))

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = self.window(rows, columns)
        block = np.empty((len(across), len(down)), self.dtype)
        for target, column in zip(block, self.columns[columns], strict=True):
            target[:] = column[rows]
        return block.T


class SparseSource(Source):
    """A SciPy sparse matrix, made dense one block at a time."""

    def __init__(self, matrix: Any) -> None:
        # Tall data are read by rows and wide data by columns.
        self.matrix = matrix.tocsr() if matrix.shape[0] >= matrix.shape[1] else matrix.tocsc()
        self.shape = matrix.shape
        self.dtype = working_type(matrix.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        return dense(self.matrix[rows, columns])


@dataclass(frozen=True)
class Matrix:
    source: Source
    rows: range
    columns: Columns

    @classmethod
    def of(cls, source: Source | Array) -> "Matrix":
        source = source if isinstance(source, Source) else ArraySource(source)
        return cls(source, range(source.shape[0]), range(source.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def part(self, rows: slice = slice(None), columns: slice | Ints = slice(None)) -> "Matrix":
        return Matrix(self.source, self.rows[rows], pick(self.columns, columns))

    def read(self) -> Array:
        if not len(self.columns):  # as in a pass over the labels
            return np.empty(self.shape, self.source.dtype)
        rows = slice(self.rows.start, self.rows.stop)
        if isinstance(self.columns, range):
            return self.source.read(rows, slice(self.columns.start, self.columns.stop))
        if isinstance(self.source, ArraySource):
            return dense(self.source.array[rows][:, self.columns])
        # Scattered columns: read each chunk that holds any of them once.
        block = np.empty(self.shape, self.source.dtype)
        chunks = self.columns // max(self.source.chunk_shape[1], 256)
        for chunk in np.unique(chunks):
            wanted = self.columns[chunks == chunk]
            first, last = int(wanted.min()), int(wanted.max())
            span = self.source.read(rows, slice(first, last + 1))
            block[:, chunks == chunk] = span[:, wanted - first]
        return block

    def detached(self) -> "Matrix":
        """A copy of no more than it shows, to send to a worker that cannot read the source."""
        if isinstance(self.source, SparseSource):
            band = self.source.matrix[self.rows.start : self.rows.stop]
            return Matrix.of(SparseSource(band[:, np.asarray(self.columns)]))
        return Matrix.of(self.read())


def as_index(columns: Columns) -> slice | Ints:
    return slice(columns.start, columns.stop) if isinstance(columns, range) else columns


def pick(columns: Columns, chosen: slice | Ints) -> Columns:
    """Some of `columns`, as a range where they are consecutive, since a range reads as a view."""
    if isinstance(columns, range) and isinstance(chosen, slice):
        return columns[chosen]
    picked = columns.start + np.asarray(chosen) if isinstance(columns, range) else columns[chosen]
    if len(picked) and (np.diff(picked) == 1).all():
        return range(int(picked[0]), int(picked[-1]) + 1)
    return picked
