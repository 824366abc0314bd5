"""Replicates as a caller sees them: an array, or something that indexes like one."""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, frozen
from dhboot.replicates.sources import ALL, ReplicateSource


class LazyMatrix:
    """A matrix too large to hold. Index it to read a part, or pass it to `np.asarray` for all."""

    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, source: ReplicateSource, offset: Floats | None, factor: float) -> None:
        self._source, self._offset, self._factor, self.shape = source, offset, factor, source.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy matrix of shape {self.shape}: index it to read a part>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self._read(ALL, None), dtype)

    def _read(self, rows: slice, only: Any) -> Floats:
        block = self._source.read(rows, only)
        if self._offset is None:
            return block
        return self._offset[ALL if only is None else only] + self._factor * block

    def __getitem__(self, index: Any) -> Any:
        pair = (*index, ALL)[:2] if isinstance(index, tuple) else (index, ALL)
        down, across = (ALL if i is Ellipsis else i for i in pair)
        rows, columns = np.arange(self.shape[0])[down], np.arange(self.shape[1])[across]
        if not (rows.size and columns.size):
            return np.empty(rows.shape + columns.shape)
        top, only = int(rows.min()), np.isin(np.arange(self.shape[1]), columns)
        block = self._read(slice(top, int(rows.max()) + 1), only)
        places = (np.cumsum(only) - 1)[columns]
        if isinstance(down, slice) or isinstance(across, slice):
            return block.take(places, axis=1).take(rows - top, axis=0)
        return block[rows - top, places]


def as_matrix(source: ReplicateSource, offset: Floats | None = None, factor: float = 1.0) -> Any:
    """`offset + factor * values`: an array if it is small or held already, else a lazy matrix."""
    matrix = LazyMatrix(source, offset, factor)
    return frozen(matrix) if source.is_small else matrix
