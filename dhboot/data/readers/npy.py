"""NumPy's .npy files, read in place."""

import io
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.contents import Contents
from dhboot.data.locations import Location
from dhboot.data.matrix import Source, dense
from dhboot.data.options import Options
from dhboot.data.readers.arrays import array_source
from dhboot.data.readers.base import Readers
from dhboot.data.readers.frames import frame_readers
from dhboot.errors import InputError


def open_npy(file: Location) -> Any:
    """The array, mapped if it is local. Pickled objects are never loaded."""
    try:
        with file.guard("read"):
            if file.local:
                return np.lib.format.open_memmap(file.url, mode="r")
            return np.lib.format.read_array(io.BytesIO(file.read("") or b""), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(
            f"Cannot read {file} as a NumPy array: {str(error).rstrip('.')}. It may be cut short "
            "or hold Python objects: save an array of numbers with numpy.save."
        ) from None


class NpySource(Source):
    """Files with the same columns, one below another. Each is mapped only while it is read."""

    def __init__(self, files: Sequence[Location]) -> None:
        self.files, shapes, dtypes = files, [], []
        self.held = {file.url: open_npy(file) for file in files if not file.local}
        for file in files:
            source = array_source(np.asarray(array := self._open(file)), str(file))
            shapes.append(source.shape)
            dtypes.append(source.dtype)
            if array.dtype.kind not in "biuf":
                raise InputError(f"{file} holds text. Save it as numbers, or as CSV.")
            if shapes[-1][1] != shapes[0][1]:
                raise InputError(
                    f"{file} has {shapes[-1][1]:,} columns but {files[0]} has {shapes[0][1]:,}. "
                    "Files that are read together must have the same columns."
                )
        self.edges = [0, *accumulate(rows for rows, _ in shapes)]
        self.shape, self.dtype = (self.edges[-1], shapes[0][1]), np.result_type(*dtypes)

    def _open(self, file: Location) -> Any:
        return open_npy(file) if file.local else self.held[file.url]

    def read(self, rows: slice, columns: slice) -> Array:
        down = range(self.shape[0])[rows]
        block = np.empty((len(down), len(range(self.shape[1])[columns])), self.dtype)
        for file, (top, bottom) in zip(self.files, pairwise(self.edges), strict=True):
            if (first := max(top, down.start)) < (last := min(bottom, down.stop)):
                part = self._open(file)[first - top : last - top]
                part = part[:, None] if part.ndim == 1 else part
                block[first - down.start : last - down.start] = dense(part[:, columns])
        return block


def open_npy_files(files: Sequence[Location], options: Options) -> Contents | Readers:
    if files[0].local and open_npy(files[0]).dtype.names:
        options.refuse_file_options("a .npy file")
        return lambda o: (r for f in files for r in frame_readers(np.asarray(open_npy(f)), o))
    return Contents.of(NpySource(files))
