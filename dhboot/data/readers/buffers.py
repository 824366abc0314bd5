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
    end = array.offset + len(array)
    values: Array = np.frombuffer(array.buffers()[1], dtype, end)[array.offset :]
    return np.where(_valid(array), values, missing) if array.null_count else values


def _valid(array: Any) -> Array:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)]


def plain(column: Any) -> Array | None:
    """A view of numbers that are in one piece and have no nulls."""
    numbers = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    if not numbers or column.null_count or getattr(column, "num_chunks", 1) != 1:
        return None
    return _values(_whole(column), column.type.to_pandas_dtype(), 0)


def floats(column: Any) -> Floats:
    if pa.types.is_decimal(column.type):  # a direct cast can miss the nearest number
        column = column.cast(pa.string())
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return _values(_whole(column), np.float64, np.nan)


def texts(column: Any) -> tuple[Array, Any]:
    """Like `labels`, but where the values are text or whole numbers they stay an Arrow array."""
    array, codes = _whole(column), None
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > len(array):
        array = array.dictionary_decode()
    elif pa.types.is_dictionary(array.type):
        array, codes = array.dictionary, _values(array.indices.cast(pa.int32()), np.int32, -1)
    if array.type in (pa.float32(), pa.float64()):
        numbers = _values(array.cast(pa.float64()), np.float64, 0)
        if (np.abs(numbers) < 1e15).all() and (numbers == np.trunc(numbers)).all():
            array = array.cast(pa.int64(), safe=False)
    if pa.types.is_integer(array.type) or array.type == pa.string_view():
        array = array.cast(pa.string())
    if array.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return labels(column)
    own = np.arange(len(array), dtype=np.int32)
    if array.null_count:
        own[_valid(array) == 0] = -1
    return own if codes is None else np.append(own, -1)[codes], array


def characters(array: Any) -> tuple[Array, Array]:
    """The bytes of an array of texts, and where each begins and ends."""
    _, ends, data = array.buffers()
    dtype = np.int32 if array.type in (pa.string(), pa.binary()) else np.int64
    ends = np.frombuffer(ends, dtype, array.offset + len(array) + 1)[array.offset :]
    return np.frombuffer(data or b"", np.uint8), ends


def positions(numbers: Array) -> Any:
    return pa.Array.from_buffers(pa.int64(), len(numbers), [None, pa.py_buffer(numbers)])


def labels(column: Any) -> tuple[Array, list[Any]]:
    if isinstance((array := _whole(column)).type, pa.BaseExtensionType):
        array = array.storage
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float64())
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    indices = array.indices if array.indices.type == pa.int32() else array.indices.cast(pa.int32())
    return _values(indices, np.int32, -1), array.dictionary.to_pylist()
