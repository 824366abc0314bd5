"""Many sparse vectors of coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints


class SparseRows(NamedTuple):
    """Rows end to end, each of sizes[i] entries. Unlike SciPy's, it stacks and checkpoints."""

    sizes: Ints
    columns: Ints
    values: Floats

    @classmethod
    def zeros(cls, count: int) -> "SparseRows":
        return cls(np.zeros(count, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def of(cls, dense: Floats) -> "SparseRows":
        rows, columns = np.nonzero(dense)
        return cls(np.bincount(rows, minlength=len(dense)), columns.copy(), dense[rows, columns])

    @classmethod
    def join(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def owners(self) -> Ints:
        """Each entry's row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def take(self, rows: Array) -> "SparseRows":
        sizes = self.sizes[rows]
        jumps = np.cumsum(self.sizes)[rows] - np.cumsum(sizes)
        entries = np.repeat(jumps, sizes) + np.arange(sizes.sum())
        return SparseRows(sizes, self.columns[entries], self.values[entries])

    def repeated(self, count: int) -> "SparseRows":
        return self.take(np.zeros(count, np.int64))

    def count_below(self, column: int) -> Ints:
        """Each row's entries before this column: its slopes, if that is the intercept."""
        beyond = np.flatnonzero(self.columns >= column)
        return self.sizes - np.diff(beyond.searchsorted(np.cumsum(self.sizes)), prepend=0)

    def dense(self, columns: Ints) -> Floats:
        """The rows in full, at these distinct columns."""
        order = np.argsort(columns)
        found = np.searchsorted(columns, self.columns, sorter=order)
        places = order[np.minimum(found, len(columns) - 1)]
        present = columns[places] == self.columns
        out = np.zeros((len(self.sizes), len(columns)))
        out[self.owners[present], places[present]] = self.values[present]
        return out
