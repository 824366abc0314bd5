"""Arrow tables and Polars frames."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dhboot.data.limits import MAX_FORCED_LEVELS, check_width
from dhboot.data.names import is_index_name, tidy
from dhboot.data.options import Options
from dhboot.data.readers.base import NESTED, SAMPLE_ROWS, Batch, Job, Reader, batch_rows
from dhboot.data.readers.buffers import floats, labels, plain, texts
from dhboot.data.readers.cells import kind_of, label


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
    reader: Reader, keys: Any, part: Any, numeric: Any, labelled: Sequence[int], start: int
) -> Batch:
    """`keys` has the name or number in the Arrow table `part` of each of the reader's columns."""
    numbers, place = np.empty((len(numeric), len(part))), reader.places_from(start)
    for row, position in zip(numbers, numeric, strict=True):
        if _kind((values := part[keys[position]]).type) in ("number", "blank"):
            row[:] = floats(values)
        else:
            row[:] = reader.numbers_from(position, labels(values), place)
    for position in (reader.orders.keys() - reader.keyed) & set(labelled):
        _note_orders(reader.orders[position], part[keys[position]])
    words = [(texts if j in reader.keyed else labels)(part[keys[j]]) for j in labelled]
    return Batch(numbers.T, words, place)


def _note_orders(orders: set[tuple[Any, ...]], column: Any) -> None:
    """Each chunk, and each row group of a file, has a dictionary of its own."""
    for chunk in getattr(column, "chunks", [column]):
        if pa.types.is_dictionary(chunk.type) and len(chunk.dictionary) <= MAX_FORCED_LEVELS:
            orders.add(tuple(chunk.dictionary.to_pylist()))


class SchemaReader(Reader):
    def describe(self, schema: Any, sample: Callable[[list[int]], Any] | None) -> None:
        """`sample` gives the first rows of some columns. Without it, text is not looked into."""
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
        if sample and (worded := [j for j, kind in enumerate(self.kinds) if kind == "text"]):
            for j, column in zip(worded, sample(worded).columns, strict=True):
                self.kinds[j] = kind_of(map(label, column.to_pylist()), self.notation.missing)


class ArrowReader(SchemaReader):
    def __init__(self, table: Any, options: Options) -> None:
        super().__init__("the data frame", options, in_memory=True, length=len(table))
        self.table = table
        self.describe(table.schema, lambda positions: table.select(positions)[:SAMPLE_ROWS])

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        for start in range(0, len(self.table), step := batch_rows(len(numeric))):
            part = self.table.slice(start, step)
            yield partial(to_batch, self, range(len(self.names)), part, numeric, labelled, start)

    def held(self, position: int) -> Any:
        return plain(self.table.column(position))
