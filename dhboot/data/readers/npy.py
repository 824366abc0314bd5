"""NumPy's .npy files, read in place."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.chunks import CHUNK_BYTES
from dhboot.data.contents import Contents
from dhboot.data.locations import Location
from dhboot.data.matrix import Source, dense, working_type
from dhboot.data.options import Options
from dhboot.data.raw import read_rows
from dhboot.data.readers.arrays import check_array
from dhboot.data.readers.parts import Frames, Tables
from dhboot.data.workers import MAX_THREADS, in_order
from dhboot.errors import InputError

#: The longest header that NumPy reads, with what comes before it.
HEADER_BYTES = 10_012


def _unreadable(file: Location, error: Exception) -> InputError:
    return InputError(
        f"Cannot read {file} as a NumPy array: {str(error).rstrip('.')}. It may be cut short "
        "or hold Python objects: save an array of numbers with numpy.save."
    )


def open_npy(file: Location) -> Any:
    """A local array, mapped. Pickled objects are never loaded."""
    try:
        with file.guard("read"):
            return np.lib.format.open_memmap(file.url, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise _unreadable(file, error) from None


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
        try:
            old = formats.read_magic(head) == (1, 0)
            read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
            shape, by_columns, dtype = read(head)
        except (ValueError, EOFError, SyntaxError) as error:
            raise _unreadable(file, error) from None
        if dtype.kind in "OSUT":
            raise InputError(f"{file} holds text. Save it as numbers, or as CSV.")
        check_array(np.broadcast_to(np.zeros((), dtype), shape), str(file))
        return cls(file, (shape[0], math.prod(shape[1:])), dtype, by_columns, head.tell())

    def read(self, rows: range, columns: range) -> Array:
        if self.file.local:
            array = open_npy(self.file).reshape(self.shape, order="A")
            return dense(array[rows.start : rows.stop, columns.start : columns.stop])
        major, minor = (columns, rows) if self.by_columns else (rows, columns)
        block, width = (
            np.empty((len(major), len(minor)), self.dtype),
            self.shape[not self.by_columns],
        )
        start = self.offset + major.start * width * self.dtype.itemsize
        read_rows(self.file, start, width, minor, block)
        return dense(block.T if self.by_columns else block)


class NpySource(Source):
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
        self.edges = [0, *accumulate(own.shape[0] for own in self.files)]
        self.shape = n, p = self.edges[-1], first.shape[1]
        self.dtype = np.result_type(*(working_type(own.dtype) for own in self.files))
        if not first.file.local and n and p:
            cells = CHUNK_BYTES // self.dtype.itemsize
            height = min(n, 2**16 if first.by_columns else max(cells // p, 1))
            self.chunk_shape = height, min(cells // height, p) if first.by_columns else p

    def by_address(self) -> None:
        """Let workers read the files for themselves."""
        self.addressable, self.location = True, self.files[0].file

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        block = np.empty((len(down), len(across)), self.dtype)
        for own, (top, bottom) in zip(self.files, pairwise(self.edges), strict=True):
            if (first := max(top, down.start)) < (last := min(bottom, down.stop)):
                part = own.read(range(first - top, last - top), across)
                block[first - down.start : last - down.start] = part
        return block


def open_npy_files(files: Sequence[Location], options: Options) -> Contents | Tables:
    if files[0].local and open_npy(files[0]).dtype.names:
        options.refuse_file_options("a .npy file")
        return Frames(*(np.asarray(open_npy(file)) for file in files))
    return Contents.of(NpySource(files))
