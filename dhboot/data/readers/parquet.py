"""Parquet files."""

import base64
import binascii
import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dhboot.data.options import Options
from dhboot.data.readers.arrow import SchemaReader, to_batch
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Job, batch_rows, counted
from dhboot.errors import InputError, StoreError

#: A file with more columns than this is read in bands no larger than these.
BAND_COLUMNS, BAND_CELLS = 2048, 2**22


class ParquetReader(SchemaReader):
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
                if len(numeric) > BAND_COLUMNS:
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
        width = min(max(BAND_CELLS // max(count, 1), 1), BAND_COLUMNS)
        lefts = range(0, len(numeric), width)
        bands = [numeric[left : left + width] for left in lefts]
        words = self._batch(self._read(group, labelled), (), labelled, start).labels
        with tempfile.TemporaryFile() as file:
            for band in bands:
                numbers = self._batch(self._read(group, band), band, (), start).numbers
                file.write(np.ascontiguousarray(numbers).data)
            for top in range(0, count, step):
                numbers = np.empty((min(step, count - top), len(numeric)))
                for left, band in zip(lefts, bands, strict=True):
                    file.seek(8 * (count * left + top * len(band)))
                    data = np.frombuffer(file.read(8 * len(numbers) * len(band)))
                    numbers[:, left : left + len(band)] = data.reshape(-1, len(band))
                some = [(codes[top : top + step], values) for codes, values in words]
                yield partial(Batch, numbers, some, counted(self.title, start + top))

    def _read(self, group: int, positions: Sequence[int]) -> Any:
        return self.file.read_row_group(group, self._named(positions), use_threads=False)
