"""Parquet files."""

import base64
import binascii
import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dhboot.data.damage import unreadable
from dhboot.data.options import Options
from dhboot.data.readers.arrow import SchemaReader, to_batch
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Job, batch_rows
from dhboot.data.readers.prefetching import Prefetching
from dhboot.data.remote_file import RemoteFile
from dhboot.data.workers import thread_count

#: A file with more columns than this is read in bands no larger than these.
BAND_COLUMNS, BAND_CELLS = 2048, 2**22
#: Small row groups of a remote file are fetched together, up to this size.
FETCH_BYTES = 32 * 2**20


class ParquetReader(SchemaReader):
    def __init__(
        self, title: str, file: IO[bytes], options: Options, groups: slice | None = None
    ) -> None:
        """With `groups`, only those row groups are read, and text is not looked into."""
        from pyarrow import parquet

        super().__init__(title, options)
        raw = getattr(file, "raw", None)
        self.remote = Prefetching(raw) if isinstance(raw, RemoteFile) else None
        with self._guard():
            self.file = parquet.ParquetFile(
                self.remote or file,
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
            metadata = self.file.metadata
            self.counts = [metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)]
            self.groups = range(len(self.counts))[groups or slice(None)]
            self.length = sum(self.counts)
            self.describe(self._as_written(schema), None if groups else self._sample)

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

    def _guard(self) -> contextlib.AbstractContextManager[None]:
        kinds = pa.ArrowException, OSError, UnicodeError, binascii.Error
        return unreadable(f"read {self.title} as Parquet", *kinds)

    def _named(self, positions: Sequence[int]) -> list[str]:
        return [self.stored_names[position] for position in dict.fromkeys(positions)]

    @cached_property
    def _leaves(self) -> dict[str, int]:
        schema = self.file.schema
        return {schema.column(j).path: j for j in range(len(schema))}

    def _spans(self, group: int, names: Sequence[str]) -> Iterator[range]:
        """Where these columns lie in the file."""
        columns = self.file.metadata.row_group(group)
        for name in filter(self._leaves.__contains__, names):
            column = columns.column(self._leaves[name])
            pages = column.dictionary_page_offset, column.data_page_offset
            start = min(filter(None, pages), default=0)
            yield range(start, start + column.total_compressed_size)

    def _fetched(self, names: Sequence[str]) -> Iterator[int]:
        """The row groups, each when its columns are at hand."""
        waiting, spans, size = [], list[range](), 0
        for group in self.groups:
            waiting.append(group)
            if self.remote:
                spans += (own := list(self._spans(group, names)))
                if (size := size + sum(map(len, own))) < FETCH_BYTES and group != self.groups[-1]:
                    continue
                self.remote.hold(spans)
            yield from waiting
            waiting, spans, size = [], [], 0

    def _sample(self, positions: list[int]) -> Any:
        names = self._named(positions)
        if self.remote and self.groups:
            self.remote.hold([span[: 2**18] for span in self._spans(0, names)], only=False)
        first = next(self.file.iter_batches(SAMPLE_ROWS, columns=names), None)
        return (self.file.read(names) if first is None else first).select(names)

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        starts, names = [0, *accumulate(self.counts)], self._named([*numeric, *labelled])
        with self._guard():
            if len(numeric) > BAND_COLUMNS:
                for group in self.groups:
                    yield from self._wide_jobs(group, numeric, labelled, starts[group])
                return
            for group in self._fetched(names):
                start, step, threads = starts[group], batch_rows(len(names)), thread_count() > 1
                for part in self.file.iter_batches(step, [group], names, use_threads=threads):
                    yield partial(to_batch, self, self.stored_names, part, numeric, labelled, start)
                    start += len(part)

    def _wide_jobs(
        self, group: int, numeric: Sequence[int], labelled: Sequence[int], start: int
    ) -> Iterator[Job]:
        """A row group can exceed memory, so its columns are turned into rows through a file."""
        count, step = self.counts[group], batch_rows(len(numeric))
        width = min(max(BAND_CELLS // max(count, 1), 1), BAND_COLUMNS)
        lefts = range(0, len(numeric), width)
        bands = [numeric[left : left + width] for left in lefts]
        words = self._read(group, (), labelled, start).labels
        with tempfile.TemporaryFile() as file:
            for band in bands:
                numbers = self._read(group, band, (), start).numbers
                file.write(np.ascontiguousarray(numbers).data)
            for top in range(0, count, step):
                numbers = np.empty((min(step, count - top), len(numeric)))
                for left, band in zip(lefts, bands, strict=True):
                    file.seek(8 * (count * left + top * len(band)))
                    data = np.frombuffer(file.read(8 * len(numbers) * len(band)))
                    numbers[:, left : left + len(band)] = data.reshape(-1, len(band))
                some = [(codes[top : top + step], values) for codes, values in words]
                yield partial(Batch, numbers, some, self.places_from(start + top))

    def _read(self, group: int, numeric: Any, labelled: Sequence[int], start: int) -> Batch:
        names = self._named([*numeric, *labelled])
        if self.remote and names:
            self.remote.hold(list(self._spans(group, names)))
        part = self.file.read_row_group(group, names, use_threads=False)
        return to_batch(self, self.stored_names, part, numeric, labelled, start)
