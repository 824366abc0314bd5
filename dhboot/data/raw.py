"""Raw numbers in files, read by ranges straight into arrays."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.locations import Location
from dhboot.data.workers import MAX_THREADS, run_all
from dhboot.errors import StoreError

#: A file, a position in it, and the contiguous array to fill from there.
Span = tuple[Location, int, Array]
#: To fetch this many needless bytes is quicker than one more request.
MAX_SKIPPED = 2**18


def read_spans(spans: Sequence[Span]) -> None:
    """Remote ones are fetched side by side."""
    threads = 1 if all(file.local for file, _, _ in spans) else MAX_THREADS
    run_all((partial(_read_span, *span) for span in spans if span[2].size), threads)


def _read_span(file: Location, start: int, array: Array) -> None:
    raw = array.reshape(-1).view(np.uint8)
    if file.local:
        with file.guard("read"), open(file.url, "rb") as opened:
            opened.seek(start)
            size = opened.readinto(raw.data)
    else:
        data = file.read("", slice(start, start + len(raw))) or b""
        raw[: (size := len(data))] = np.frombuffer(data, np.uint8)
    if size != len(raw):
        raise StoreError(f"{file} is cut short, or was removed while it was read. Make it again.")


def read_rows(file: Location, start: int, width: int, columns: range, block: Array) -> None:
    """Fill `block` with some columns of the rows, `width` numbers each, that begin at `start`."""
    size = block.dtype.itemsize
    if len(columns) == width:
        read_spans([(file, start, block)])
    elif (width - len(columns)) * size > (2**15 if file.local else MAX_SKIPPED):
        first = start + columns.start * size
        read_spans([(file, first + i * width * size, row) for i, row in enumerate(block)])
    else:
        for top in range(0, len(block), step := max(2**24 // (width * size), 1)):
            whole = np.empty((len(block[top : top + step]), width), block.dtype)
            read_spans([(file, start + top * width * size, whole)])
            block[top : top + step] = whole[:, columns.start : columns.stop]
