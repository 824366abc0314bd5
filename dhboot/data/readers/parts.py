"""Sets of files and Dask frames, which can be read in order here or in parts by a cluster."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dhboot.contracts.arrays import slices
from dhboot.data.locations import Location
from dhboot.data.options import Options
from dhboot.data.readers.base import Reader
from dhboot.data.readers.blocks import Lines, can_split, unpacked
from dhboot.data.readers.delimited import DelimitedReader
from dhboot.data.readers.files import is_parquet, open_table
from dhboot.data.readers.folders import PartitionReader, folder_columns
from dhboot.data.readers.frames import PandasReader, frame_reader
from dhboot.data.workers import Workers

#: Of text, or of numbers from Parquet. Parts are smaller where the cores would be idle.
MIN_PART_BYTES, MAX_PART_BYTES = 8 * 2**20, 128 * 2**20
Opened = Generator[Reader, None, None]


@dataclass
class TablePart:
    """Whole tables, or a stretch of one."""

    #: Numbers of files or partitions.
    tables: range
    #: The row groups of Parquet, or the bytes of text. None for all.
    groups: range | None = None
    text: range | None = None
    begins: bool = True
    ends: bool = True
    #: Its rows, if they are known without reading it.
    rows: int | None = None
    #: The number of its first line of text, which is known once the earlier parts are read.
    line: int = 1
    #: Its lines of text, once it is read.
    lines: int = 0


class Tables(ABC):
    """One table after another, to be read as one."""

    #: What workers must see in order to read it. None if it is in this process's memory.
    places: Sequence[Location] | None = ()
    #: A Dask `Delayed` for each part, if it needs one.
    inputs: Sequence[Any] = ()
    #: Whether it is a single frame, whose columns can stay where they are.
    single = False

    @abstractmethod
    def __call__(self, options: Options) -> Opened:
        """All of it, in order. Each table stays open until the next is asked for."""

    def length(self, first: Reader) -> int:
        """A guess at all the rows."""
        return first.length

    def parts(self, workers: Workers, options: Options, width: int, text: bool) -> list[TablePart]:
        """For a scan of `width` columns. Files of `text` are cut only if that is True."""
        return [TablePart(range(1))]

    def open(self, part: TablePart, options: Options, *value: Any) -> Opened:
        return self(options)


class Frames(Tables):
    places = None

    def __init__(self, *frames: Any) -> None:
        self.frames, self.single = frames, len(frames) == 1

    def __call__(self, options: Options) -> Opened:
        return (frame_reader(frame, options) for frame in self.frames)


class Files(Tables):
    def __init__(self, files: Sequence[Location]) -> None:
        self.files, self.columns = files, folder_columns(files)
        self.places = [files[0], files[-1]]

    def __call__(self, options: Options) -> Opened:
        return self.open(TablePart(range(len(self.files))), options)

    def _with_folders(self, reader: Reader, place: Location) -> Reader:
        return PartitionReader(reader, place, self.columns) if self.columns else reader

    def length(self, first: Reader) -> int:
        sizes = [os.path.getsize(file.url) if file.local else 1 for file in self.files]
        alike = len({file.local for file in self.files}) == 1 and sizes[0]
        return first.length * sum(sizes) // sizes[0] if alike else first.length * len(sizes)

    def parts(self, workers: Workers, options: Options, width: int, text: bool) -> list[TablePart]:
        step = min(max(len(self.files) // workers.cores, 1), 32)
        some = [self.files[span] for span in slices(len(self.files), step)]
        found = workers.map("Listing", partial(_surveys, options, MIN_PART_BYTES), some)
        surveys = [survey for several in found for survey in several]
        sizes = [size if counts is None else 8 * width * sum(counts) for size, counts, _ in surveys]
        goal = min(max(sum(sizes) // (4 * workers.cores), MIN_PART_BYTES), MAX_PART_BYTES)
        parts, filled = list[TablePart](), math.inf
        for k, (size, (_, counts, plain)) in enumerate(zip(sizes, surveys, strict=True)):
            whole = TablePart(range(k, k + 1), rows=None if counts is None else sum(counts))
            if size >= 2 * goal and (counts or (plain and text)):
                parts, filled = parts + _stretches(whole, size, counts, size // goal), math.inf
            elif filled + size > goal:
                parts, filled = [*parts, whole], size
            else:
                last, filled = parts[-1], filled + size
                rows = None if last.rows is None or whole.rows is None else last.rows + whole.rows
                parts[-1] = TablePart(range(last.tables.start, k + 1), rows=rows)
        return parts

    def open(self, part: TablePart, options: Options, *value: Any) -> Opened:
        for place in self.files[part.tables.start : part.tables.stop]:
            if part.text is None:
                # Only the first file's text is looked into, for the kinds of the columns.
                whole = None if place is self.files[0] else slice(None)
                groups = slice(part.groups.start, part.groups.stop) if part.groups else whole
                with open_table(place, options, groups) as reader:
                    yield self._with_folders(reader, place)
                continue
            with place.open() as file:
                lines = Lines(file, part.text)
                file.seek(0)
                text = DelimitedReader(str(place), lines if part.begins else file, options)
                if not part.begins:
                    text.skip_to(lines, part.line)
                text.ends = part.ends
                yield self._with_folders(text, place)
                part.lines = lines.count


def _surveys(options: Options, least: int, files: Sequence[Location]) -> list[Any]:
    return [_survey(place, options, least) for place in files]


def _survey(place: Location, options: Options, least: int) -> tuple[int, list[int] | None, bool]:
    """A file's size, the rows of its row groups, and whether it is text that can be cut."""
    if place.http or place.url.startswith("zip://"):  # which come only whole
        return MAX_PART_BYTES, None, False
    if is_parquet(str(place)):
        with open_table(place, options, slice(None)) as reader:
            return 0, vars(reader)["counts"], False
    with place.open() as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        head = file.read(2**20) if size >= 2 * least else b""
        plain = can_split(head) and unpacked(file, head) is file
    return size, None, plain and options.encoding in (None, "utf-8", "cp1252")


def _stretches(
    whole: TablePart, size: int, counts: list[int] | None, count: int
) -> list[TablePart]:
    if counts is None:
        edges = [size * k // count for k in range(count + 1)]
        parts = [replace(whole, text=range(*ends)) for ends in pairwise(edges)]
    else:
        starts = np.cumsum([0, *counts])
        cuts = np.searchsorted(starts, starts[-1] * np.arange(count) // count).tolist()
        parts = [
            replace(whole, groups=range(a, b), rows=int(starts[b] - starts[a]))
            for a, b in pairwise(sorted({*cuts, len(counts)}))
        ]
    return [replace(p, begins=p is parts[0], ends=p is parts[-1]) for p in parts]


class Partitions(Tables):
    """Of a Dask frame."""

    def __init__(self, frame: Any, workers: Workers) -> None:
        self.inputs, self.workers = frame.to_delayed(), workers

    def __getstate__(self) -> None:
        """A worker is handed its partition."""

    def __call__(self, options: Options) -> Opened:
        workers = self.workers.reaching()
        for k, lazy in enumerate(self.inputs):
            if workers.remote:
                (frame,) = workers.map("Fetching a partition", _partition, [k], inputs=[lazy])
            else:
                frame = lazy.compute()
            yield PandasReader(frame, options, f"partition {k}")

    def length(self, first: Reader) -> int:
        return first.length * len(self.inputs)

    def parts(self, workers: Workers, options: Options, width: int, text: bool) -> list[TablePart]:
        last = len(self.inputs) - 1
        return [TablePart(range(k, k + 1), begins=k == 0, ends=k == last) for k in range(last + 1)]

    def open(self, part: TablePart, options: Options, *value: Any) -> Opened:
        yield PandasReader(value[0], options, f"partition {part.tables[0]}")


def _partition(_: int, frame: Any) -> Any:
    return frame
