"""Other people's arrays as sources, read where they lie."""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.matrix import ArraySource, Source, SparseSource, dense, working_type
from dhboot.data.types import is_a
from dhboot.errors import InputError


class DaskSource(Source):
    def __init__(self, array: Any) -> None:
        self.dask_array = array[:, None] if array.ndim == 1 else array
        self.shape = self.dask_array.shape
        self.dtype = working_type(array.dtype)
        height, width = self.dask_array.chunksize
        self.chunk_shape = (max(height, 1), max(width, 1))

    def read(self, rows: slice, columns: slice) -> Array:
        blocks = self.dask_array[rows, columns]
        return blocks.map_blocks(dense, meta=np.empty((0, 0), self.dtype)).compute()


def array_source(value: Any, what: str) -> Source:
    """Any array of real numbers with one or two axes. Nothing large is read or copied."""
    if is_a(value, "dask.array", "Array"):
        check_array(value, what)
        if np.isnan(value.shape).any():
            raise InputError(
                f"{what} is a Dask array whose chunks have unknown sizes. "
                "Call its compute_chunk_sizes() first."
            )
        return DaskSource(value)
    if hasattr(value, "to_scipy_sparse"):
        value = value.to_scipy_sparse()
    if is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        check_array(value, what)
        return SparseSource(value.reshape(-1, 1) if value.ndim == 1 else value)
    array = as_array(value, what)
    if array.dtype.kind in "OSUT":
        array = _numbers(array, what)
    check_array(array, what)
    return ArraySource(array)


def as_array(value: Any, what: str) -> Array:
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return dense(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length. Make them equal.") from None
    if array.ndim == 0:
        raise InputError(
            f"{what} is a single {type(value).__name__}, not data. Pass an array, a list or a "
            "data frame, with a row for each observation."
        )
    return array


def _numbers(array: Array, what: str) -> Array:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} holds something other than numbers ({error}). Correct it, or pass a data "
            "frame, whose text columns become indicators."
        ) from None


def check_array(array: Any, what: str) -> None:
    if array.ndim not in (1, 2):
        raise InputError(
            f"{what} has shape {tuple(array.shape)}, but must have one or two axes: a row for "
            "each observation and a column for each variable. Reshape it."
        )
    if array.dtype.kind == "c":
        raise InputError(f"{what} is complex. Pass its real and imaginary parts as columns.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {array.dtype}, not real numbers. Convert it to numbers.")
