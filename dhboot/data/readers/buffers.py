"""Arrow columns as NumPy arrays."""

from typing import Any

import numpy as np
import pyarrow as pa

from dhboot.contracts.arrays import Array, Floats


def _whole(column: Any) -> Any:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def _values(array: Any, dtype: type, missing: float) -> Array:
    """Straight from the buffers, because `to_numpy` imports pandas."""
    if len(array) == 0:
        return np.empty(0, dtype)
    validity, data = array.buffers()[:2]
    span = slice(array.offset, array.offset + len(array))
    values: Array = np.frombuffer(data, dtype, span.stop)[span]
    if array.null_count:
        valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
        values = np.where(valid, values, missing)
    return values


def floats(column: Any) -> Floats:
    if pa.types.is_decimal(column.type):  # a direct cast can miss the nearest number
        column = column.cast(pa.string())
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return _values(_whole(column), np.float64, np.nan)


def labels(column: Any) -> tuple[Array, list[Any]]:
    if isinstance((array := _whole(column)).type, pa.BaseExtensionType):
        array = array.storage
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float64())
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    indices = array.indices if array.indices.type == pa.int32() else array.indices.cast(pa.int32())
    return _values(indices, np.int32, -1), array.dictionary.to_pylist()
