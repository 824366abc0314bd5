"""Rows set aside until the table's final shape is known, and the design that they make."""

import io
import tempfile
import threading
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source

#: In place of a code, marks a column that is no indicator.
NUMERIC = -2


class Spill(Source):
    """Rows appended to a nameless file in a folder, or to memory if there is no folder."""

    finite = True

    def __init__(self, width: int, dtype: Any, folder: Location | None) -> None:
        self.shape, self.dtype, self.folder = (0, width), np.dtype(dtype), folder
        self.file: IO[bytes] = io.BytesIO()
        self.lock = threading.Lock()
        if folder is not None:
            with folder.guard("write to"):
                self.file = tempfile.TemporaryFile(dir=folder.url, buffering=0)  # noqa: SIM115

    def append(self, rows: Array) -> None:
        data = np.ascontiguousarray(rows, self.dtype).reshape(-1).view(np.uint8)
        with (self.folder or Location("memory")).guard("write to"):
            while len(data):
                data = data[self.file.write(data.data) :]
        self.shape = (self.shape[0] + len(rows), self.shape[1])

    def matrix(self) -> Matrix:
        if isinstance(self.file, io.BytesIO):
            return Matrix.of(np.frombuffer(self.file.getbuffer(), self.dtype).reshape(self.shape))
        return Matrix.of(self)

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        block = np.empty((len(down), len(across)), self.dtype)
        whole = len(across) == self.shape[1]
        for row, run in zip(down, [block.reshape(-1)] if whole else block, strict=False):
            with self.lock:
                self.file.seek((row * self.shape[1] + across.start) * self.dtype.itemsize)
                self.file.readinto(run.view(np.uint8).data)  # type: ignore[attr-defined]
        return block


class Decoded(Source):
    """The numbers that a column of codes stands for."""

    finite = True

    def __init__(self, codes: Matrix, values: Array) -> None:
        self.codes, self.values, self.shape, self.dtype = codes, values, codes.shape, values.dtype

    def read(self, rows: slice, columns: slice) -> Array:
        return np.take(self.values, self.codes.part(rows, columns).read())


class Indicators(Source):
    """A design made of numeric columns and of indicators of codes."""

    finite = True

    def __init__(
        self, numbers: Matrix, codes: Matrix, origins: Sequence[tuple[int, int]], dtype: Any
    ) -> None:
        """An origin is a column of `numbers` and NUMERIC, or a column of `codes` and a code."""
        self.numbers, self.codes = numbers, codes
        self.origins: Ints = np.array(origins)
        self.shape, self.dtype = (codes.shape[0], len(origins)), np.dtype(dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        column, code = self.origins[columns].T
        block = np.empty((len(self.codes.rows[rows]), len(column)), self.dtype)
        # Each run of numeric columns, or of one column's indicators, is filled at once.
        runs = np.flatnonzero(np.diff(np.where(code == NUMERIC, -1, column), prepend=-2))
        numeric = column[code == NUMERIC]
        left, right = (numeric[0], numeric[-1] + 1) if len(numeric) else (0, 0)
        numbers = self.numbers.part(rows, slice(left, right)).read()
        codes = self.codes.part(rows).read()
        for start, stop in zip(runs, [*runs[1:], len(column)], strict=True):
            if code[start] == NUMERIC:
                block[:, start:stop] = numbers[:, column[start] - left :][:, : stop - start]
            else:
                block[:, start:stop] = codes[:, column[start], None] == code[start:stop]
        return block
