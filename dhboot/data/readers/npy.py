"""NumPy's .npy files, read in place."""

import io
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.chunks import CHUNK_BYTES, Chunked
from dhboot.data.contents import Contents
from dhboot.data.damage import unreadable
from dhboot.data.locations import Location
from dhboot.data.matrix import dense, working_type
from dhboot.data.options import Options
from dhboot.data.raw import read_rows
from dhboot.data.readers.arrays import check_array
from dhboot.data.readers.parts import Frames, Tables
from dhboot.data.workers import MAX_THREADS, in_order
from dhboot.errors import InputError

#: The longest header that NumPy reads, with what comes before it.
HEADER_BYTES = 10_012


def _guard(file: Location) -> AbstractContextManager[None]:
    remedy = "It may be cut short or hold Python objects: save an array of numbers with numpy.save."
    kinds = ValueError, EOFError, SyntaxError
    return unreadable(f"read {file} as a NumPy array", *kinds, remedy=remedy)


def open_npy(file: Location) -> Any:
    """A local array, mapped. Pickled objects are never loaded."""
    with _guard(file), file.guard("read"):
        return np.lib.format.open_memmap(file.url, mode="r")


@dataclass(frozen=True)
class _NpyFile:
    file: Location
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    by_columns: bool
    #: Where the numbers start.
    offset: int

    @classmethod
    def of(cls, file: Location) -> "_NpyFile":
        if file.local:
            open_npy(file)  # which knows if it is cut short
        head, formats = io.BytesIO(file.read("", slice(0, HEADER_BYTES)) or b""), np.lib.format
        with _guard(file):
            old = formats.read_magic(head) == (1, 0)
            read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
            shape, by_columns, dtype = read(head)
        if dtype.kind in "OSUT":
            raise InputError(f"{file} holds text. Save it as numbers, or as CSV.")
        check_array(np.broadcast_to(np.zeros((), dtype), shape), str(file))
        return cls(file, (shape[0], math.prod(shape[1:])), dtype, by_columns, head.tell())

    def read(self, rows: slice, columns: slice) -> Array:
        if self.file.local:
            return open_npy(self.file).reshape(self.shape, order="A")[rows, columns]
        major, minor = (columns, rows) if self.by_columns else (rows, columns)
        width = self.shape[not self.by_columns]
        block = np.empty((major.stop - major.start, minor.stop - minor.start), self.dtype)
        start = self.offset + major.start * width * self.dtype.itemsize
        read_rows(self.file, start, width, range(width)[minor], block)
        return block.T if self.by_columns else block


class NpySource(Chunked):
    """Files with the same columns, one below another. Each is open only while it is read."""

    def __init__(self, files: Sequence[Location]) -> None:
        threads = 1 if files[0].local else MAX_THREADS
        self.files = first, *_ = list(in_order((partial(_NpyFile.of, f) for f in files), threads))
        for own in self.files:
            if own.shape[1] != first.shape[1]:
                raise InputError(
                    f"{own.file} has {own.shape[1]:,} columns but {first.file} has "
                    f"{first.shape[1]:,}. Files that are read together must have the same columns."
                )
        edges = [0, *accumulate(own.shape[0] for own in self.files)]
        self.shape = n, p = edges[-1], first.shape[1]
        self.cuts = edges, [0, p]
        self.dtype = np.result_type(*(working_type(own.dtype) for own in self.files))
        if not first.file.local and n and p:
            cells = CHUNK_BYTES // self.dtype.itemsize
            height = min(n, 2**16 if first.by_columns else max(cells // p, 1))
            self.chunk_shape = height, min(cells // height, p) if first.by_columns else p

    def by_address(self) -> None:
        """Let workers read the files for themselves."""
        self.addressable, self.location = True, self.files[0].file

    def read_chunk(self, i: int, j: int, rows: slice, columns: slice) -> Array:
        return np.array(dense(self.files[i].read(rows, columns)), self.dtype, order="C")


def open_npy_files(files: Sequence[Location], options: Options) -> Contents | Tables:
    if files[0].local and open_npy(files[0]).dtype.names:
        options.refuse_file_options("a .npy file")
        return Frames(*(np.asarray(open_npy(file)) for file in files))
    return Contents.of(NpySource(files))
