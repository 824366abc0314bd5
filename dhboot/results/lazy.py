"""Parts of a result that cost a pass over the data or much memory, and so wait to be asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.store.arrays import StoredSource
from dhboot.errors import InputError, RunError

#: A matrix of up to this many numbers is handed over as a plain array.
MAX_HELD = 2**24
#: The most that a pickle takes of a lazy matrix, which is the most that a run holds.
MAX_PICKLED_BYTES = 2**32


def frozen(array: Any) -> Floats:
    view = np.asarray(array, np.float64).view()
    view.flags.writeable = False
    return view


class Later:
    """An array that is computed once, when asked for. With no way to compute it, it says why."""

    def __init__(
        self, compute: Callable[[], Floats] | None, absent: str, value: Floats | None = None
    ) -> None:
        self._compute, self.absent, self._value = compute, absent, value

    @property
    def possible(self) -> bool:
        return self._value is not None or self._compute is not None

    def get(self) -> Floats:
        if self._value is None:
            if self._compute is None:
                raise InputError(self.absent)
            self._value = frozen(self._compute())
        return self._value

    def settled(self, compute: bool = True) -> "Later":
        """Free of the data: with the array, or with the reason why there is none."""
        try:
            value = self.get() if compute and self.possible else self._value
        except InputError as error:  # the estimator has none
            return Later(None, str(error))
        return Later(None, self.absent, value)

    def __reduce__(self) -> Any:
        try:
            settled = self.settled()
        except RunError as error:  # the rest of the result is still worth having
            settled = Later(None, str(error))
        return Later, (None, settled.absent, settled._value)


class LazyMatrix(ABC):
    """A matrix too large to hold. Index it to read a part, or pass it to `np.asarray` for all."""

    shape: tuple[int, int]
    dtype, ndim = np.dtype(np.float64), 2

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Floats: ...

    def write(self, target: StoredSource) -> None:
        height = target.chunk_shape[0]
        for first in range(0, self.shape[0], height):
            rows, columns = slice(first, min(first + height, len(self))), slice(0, self.shape[1])
            target.write(rows, columns, self.read(rows, columns))

    def held_if_small(self) -> Any:
        return frozen(self[:]) if self.shape[0] * self.shape[1] <= MAX_HELD else self

    def check_pickled_size(self) -> None:
        if (size := 8 * self.shape[0] * self.shape[1]) > MAX_PICKLED_BYTES:
            raise InputError(
                f"These replicates take {size / 1e9:,.1f} GB, and a pickle holds up to 4 GB of "
                "them. Use result.save(store), and dh.open_result(store) to read it back."
            )

    def __reduce__(self) -> Any:
        """The numbers themselves, since the data or the store may be gone when it is loaded."""
        self.check_pickled_size()
        return View, (self[:],)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy matrix of shape {self.shape}: index it to read a part>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        pair = (*index, slice(None))[:2] if isinstance(index, tuple) else (index, slice(None))
        rows, columns = (
            np.arange(size)[slice(None) if i is Ellipsis else i]
            for size, i in zip(self.shape, pair, strict=True)
        )
        if not (rows.size and columns.size):
            return np.empty(rows.shape + columns.shape)
        top, left = int(rows.min()), int(columns.min())
        block = self.read(slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1))
        if any(isinstance(i, slice) or i is Ellipsis for i in pair):
            return block.take(columns - left, axis=1).take(rows - top, axis=0)
        return block[rows - top, columns - left]


class View(LazyMatrix):
    """`offset + factor * matrix`, of a plain, stored or lazy matrix."""

    def __init__(self, matrix: Any, offset: Floats | None = None, factor: float = 1.0) -> None:
        self._matrix, self._offset, self._factor, self.shape = matrix, offset, factor, matrix.shape

    def read(self, rows: slice, columns: slice) -> Floats:
        plain = isinstance(self._matrix, np.ndarray)
        block = self._matrix[rows, columns] if plain else self._matrix.read(rows, columns)
        return block if self._offset is None else self._offset[columns] + self._factor * block
