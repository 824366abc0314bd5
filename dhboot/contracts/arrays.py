"""Short names for array types, and the few operations that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def frozen(array: Any) -> Floats:
    """A view that cannot be written to."""
    view = np.asarray(array, np.float64).view()
    view.flags.writeable = False
    return view


def slices(stop: int, size: int, start: int = 0) -> list[slice]:
    """The numbers from `start` to `stop`, `size` at a time."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def pieces(array: Array, size: int) -> list[Array]:
    """Its rows, `size` at a time."""
    return np.split(array, range(size, len(array), size))


def power_of_two(most: int) -> int:
    """The greatest that is no more than `most`, and at least 1."""
    return 1 << max(most.bit_length() - 1, 0)


def sided(statistics: Any, sign: float) -> Any:
    """Large against the null: `sign` is 1 or −1 for one side, and 0 for both."""
    return sign * statistics if sign else np.abs(statistics)


def column_squares(values: Floats, whole: bool = False) -> Floats:
    """Each column's sum of squares, or the `whole` matrix of products."""
    return values.T @ values if whole else np.einsum("ij,ij->j", values, values)
