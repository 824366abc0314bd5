"""Arrow tables, Polars frames and Parquet files."""

import base64
import binascii
import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.limits import MAX_FORCED_LEVELS, check_width
from dhboot.data.names import tidy
from dhboot.data.options import Options
from dhboot.data.readers.base import (
    NESTED,
    SAMPLE_ROWS,
    Batch,
    Job,
    Labels,
    Reader,
    batch_rows,
    counted,
    is_index_name,
)
from dhboot.data.readers.cells import kind_of, label
from dhboot.errors import InputError, StoreError

#: A Parquet file with more columns than this is read in slabs no larger than these.
SLAB_COLUMNS, SLAB_CELLS = 2048, 2**22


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


def labels(column: Any) -> Labels:
    if isinstance((array := _whole(column)).type, pa.BaseExtensionType):
        array = array.storage
    if pa.types.is_float16(array.type):
        array = array.cast(pa.float64())
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    indices = array.indices if array.indices.type == pa.int32() else array.indices.cast(pa.int32())
    return _values(indices, np.int32, -1), array.dictionary.to_pylist()


def _kind(dtype: Any) -> str:
    types = pa.types
    if types.is_floating(dtype) or types.is_integer(dtype) or types.is_decimal(dtype):
        return "number"
    if types.is_dictionary(dtype):
        return "category"
    if str(dtype).removeprefix("large_").removesuffix("_view") in ("string", "binary", "bool"):
        return "text"
    if types.is_null(dtype):
        return "blank"
    if types.is_nested(getattr(dtype, "storage_type", dtype)):
        return NESTED
    return "dates or times" if types.is_temporal(dtype) else f"values of type {dtype}"


def to_batch(
    reader: Reader,
    column: Callable[[int], Any],
    count: int,
    numeric: Sequence[int],
    labelled: Sequence[int],
    place: Callable[[int], str],
) -> Batch:
    numbers = np.empty((len(numeric), count))
    for row, position in zip(numbers, numeric, strict=True):
        if _kind((values := column(position)).type) in ("number", "blank"):
            row[:] = floats(values)
        else:
            row[:] = reader.numbers_from(position, labels(values), place)
    for position in reader.orders.keys() & labelled:
        _note_orders(reader.orders[position], column(position))
    return Batch(numbers.T, [labels(column(position)) for position in labelled], place)


def _note_orders(orders: set[tuple[Any, ...]], column: Any) -> None:
    """Each chunk, and each row group of a file, has a dictionary of its own."""
    for chunk in getattr(column, "chunks", [column]):
        if pa.types.is_dictionary(chunk.type) and len(chunk.dictionary) <= MAX_FORCED_LEVELS:
            orders.add(tuple(chunk.dictionary.to_pylist()))


class _Typed(Reader):
    def describe(self, schema: Any, sample: Callable[[list[int]], Any]) -> None:
        """`sample` gives the first rows of some columns."""
        check_width(len(schema), self.title)
        types = schema.types
        kinds = {dtype: _kind(dtype) for dtype in set(types)}
        self.names = [tidy(name) or f"x{j}" for j, name in enumerate(schema.names)]
        self.kinds = [kinds[dtype] for dtype in types]
        pandas = schema.pandas_metadata or {}
        index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
        self.hidden = {
            j
            for j, name in enumerate(schema.names)
            if name in index or is_index_name(name) or (j == 0 and not name)
        }
        origins = {column.get("field_name"): column for column in pandas.get("columns", ())}
        for j, name in enumerate(schema.names):
            origin, coded = origins.get(name, {}), pa.types.is_dictionary(types[j])
            if coded and (types[j].ordered or origin.get("pandas_type") == "categorical"):
                self.orders[j] = set()
            elif str(origin.get("numpy_type")).startswith("period"):  # stored as integers
                self.kinds[j] = "dates or times"
        worded = [j for j, kind in enumerate(self.kinds) if kind == "text"]
        for j, column in zip(worded, sample(worded).columns if worded else (), strict=True):
            self.kinds[j] = kind_of(map(label, column.to_pylist()), self.notation.missing)


class ArrowReader(_Typed):
    def __init__(self, table: Any, options: Options) -> None:
        super().__init__("the data frame", options, in_memory=True)
        self.table = table
        self.describe(table.schema, lambda positions: table.select(positions)[:SAMPLE_ROWS])

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        for start in range(0, len(self.table), step := batch_rows(len(numeric))):
            part, place = self.table.slice(start, step), counted(self.title, start)
            yield partial(to_batch, self, part.column, len(part), numeric, labelled, place)


class ParquetReader(_Typed):
    def __init__(self, title: str, file: IO[bytes], options: Options) -> None:
        from pyarrow import parquet

        super().__init__(title, options)
        with self._guard():
            self.file = parquet.ParquetFile(
                file,
                buffer_size=2**14,
                pre_buffer=False,
                thrift_string_size_limit=2**31 - 1,
                thrift_container_size_limit=2**27,
                page_checksum_verification=True,
            )
            schema = self.file.schema_arrow
            self.stored_names = schema.names
            if len(set(self.stored_names)) < len(self.stored_names):
                raise pa.ArrowInvalid("two columns have the same name")
            self.describe(self._as_written(schema), self._sample)

    def _as_written(self, schema: Any) -> Any:
        """Arrow reads only dictionaries of text back as such, but the file knows of the others."""
        coded = {
            column.get("field_name")
            for column in (schema.pandas_metadata or {}).get("columns", ())
            if column.get("pandas_type") == "categorical"
        }
        if saved := (self.file.metadata.metadata or {}).get(b"ARROW:schema"):
            written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved)))
            coded = {field.name for field in written if pa.types.is_dictionary(field.type)}
        for j, name in enumerate(self.stored_names if coded else ()):
            if name in coded and not pa.types.is_dictionary((field := schema.field(j)).type):
                schema = schema.set(j, field.with_type(pa.dictionary(pa.int32(), field.type)))
        return schema

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (StoreError, MemoryError):
            raise
        except (pa.ArrowException, OSError, UnicodeError, binascii.Error) as error:
            raise InputError(
                f"Cannot read {self.title} as Parquet: {str(error).strip().rstrip('.')}. "
                "It may be damaged or cut short: copy or export it again."
            ) from None

    def _named(self, positions: Sequence[int]) -> list[str]:
        return [self.stored_names[position] for position in dict.fromkeys(positions)]

    def _sample(self, positions: list[int]) -> Any:
        names = self._named(positions)
        first = next(self.file.iter_batches(SAMPLE_ROWS, columns=names), None)
        return (self.file.read(names) if first is None else first).select(names)

    def _batch(
        self, part: Any, numeric: Sequence[int], labelled: Sequence[int], start: int
    ) -> Batch:
        def column(position: int) -> Any:
            return part.column(self.stored_names[position])

        return to_batch(self, column, len(part), numeric, labelled, counted(self.title, start))

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        start, names = 0, self._named([*numeric, *labelled])
        with self._guard():
            for group in range(self.file.num_row_groups):
                if len(numeric) > SLAB_COLUMNS:
                    yield from self._wide_jobs(group, numeric, labelled, start)
                    start += self.file.metadata.row_group(group).num_rows
                    continue
                for part in self.file.iter_batches(batch_rows(len(names)), [group], names):
                    yield partial(self._batch, part, numeric, labelled, start)
                    start += len(part)

    def _wide_jobs(
        self, group: int, numeric: Sequence[int], labelled: Sequence[int], start: int
    ) -> Iterator[Job]:
        """A row group can exceed memory, so its columns are turned into rows through a file."""
        count, step = self.file.metadata.row_group(group).num_rows, batch_rows(len(numeric))
        width = min(max(SLAB_CELLS // max(count, 1), 1), SLAB_COLUMNS)
        lefts = range(0, len(numeric), width)
        slabs = [numeric[left : left + width] for left in lefts]
        words = self._batch(self._read(group, labelled), (), labelled, start).labels
        with tempfile.TemporaryFile() as file:
            for slab in slabs:
                numbers = self._batch(self._read(group, slab), slab, (), start).numbers
                file.write(np.ascontiguousarray(numbers).data)
            for top in range(0, count, step):
                numbers = np.empty((min(step, count - top), len(numeric)))
                for left, slab in zip(lefts, slabs, strict=True):
                    file.seek(8 * (count * left + top * len(slab)))
                    data = np.frombuffer(file.read(8 * len(numbers) * len(slab)))
                    numbers[:, left : left + len(slab)] = data.reshape(-1, len(slab))
                some = [(codes[top : top + step], values) for codes, values in words]
                yield partial(Batch, numbers, some, counted(self.title, start + top))

    def _read(self, group: int, positions: Sequence[int]) -> Any:
        return self.file.read_row_group(group, self._named(positions), use_threads=False)
