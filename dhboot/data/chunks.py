"""Cutting an array into chunks, and into blocks of them."""

import math
from abc import abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from dhboot.contracts.arrays import Array, Ints, slices
from dhboot.data.matrix import Columns, Matrix, Source
from dhboot.data.workers import run_all

CHUNK_BYTES = 4 * 2**20
#: Chunks hold whole rows up to this many columns.
WHOLE_ROWS = 1024
#: The most that one job reads in order to cover a chunk of its source.
BLOCK_BYTES = 128 * 2**20
MAX_ROWS = VECTOR_CHUNK = 2**16
#: Along one axis, where each chunk begins and the last one ends.
Edges = Sequence[int] | Ints
#: Rows and columns.
Window = tuple[slice, slice]


def choose_chunks(n: int, p: int, itemsize: int) -> tuple[int, int]:
    """Whole rows of tall data, whole columns of wide data, else near squares."""
    cells = CHUNK_BYTES // itemsize
    height = min(2 ** int(math.log2(cells // min(p, WHOLE_ROWS))), MAX_ROWS)
    if n <= (min(4 * height, MAX_ROWS) if p > max(n, WHOLE_ROWS) else height):
        height = max(n, 1)
    # Zarr pads the last chunk to full size, so the columns are shared out evenly.
    return height, math.ceil(p / math.ceil(p / max(cells // height, 1)))


def meeting(span: Columns, edges: Edges) -> list[int]:
    """The chunks that hold any of these positions."""
    if not isinstance(span, range):
        return np.unique(np.searchsorted(edges, span, side="right") - 1).tolist()
    between = range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
    return [k for k in between if span and edges[k] < edges[k + 1]]


def overlaps(span: range, chunks: int | Edges) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that the span meets, with their overlap counted from the span and the chunk.

    `chunks` is their size, if all have the same.
    """
    edges = range(0, span.stop + chunks, chunks) if isinstance(chunks, int | np.integer) else chunks
    for k in meeting(span, edges):
        start = int(edges[k])
        first, last = max(span.start, start), min(span.stop, int(edges[k + 1]))
        yield k, slice(first - span.start, last - span.start), slice(first - start, last - start)


class Chunked(Source):
    """A source that puts a block together from the chunks that it meets."""

    #: The chunks' size or edges, along rows and along columns.
    cuts: tuple[int | Edges, int | Edges]

    @abstractmethod
    def read_chunk(self, i: int, j: int, rows: slice, columns: slice) -> Array:
        """The rows and columns count from the chunk's corner."""

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = self.window(rows, columns)
        block = np.empty((len(down), len(across)), self.dtype)
        for i, to_rows, from_rows in overlaps(down, self.cuts[0]):
            for j, to_columns, from_columns in overlaps(across, self.cuts[1]):
                piece = self.read_chunk(i, j, from_rows, from_columns)
                if piece.shape == block.shape:
                    return piece
                block[to_rows, to_columns] = piece
        return block


def block_shape(matrix: Matrix, unit: tuple[int, int]) -> tuple[int, int]:
    """Blocks of whole units, large enough that the source's own chunks are seldom read twice."""
    (n, p), (height, width) = matrix.shape, unit
    own = matrix.source.chunk_shape
    room = BLOCK_BYTES // 8
    width *= max(min(math.ceil(min(own[1], p) / width), room // (height * width)), 1)
    rows = max(min(own[0], n), CHUNK_BYTES // 16 // p)
    height *= max(min(math.ceil(rows / height), room // (height * width)), 1)
    return height, width


def windows(rows: slice, columns: slice, shape: tuple[int, int]) -> list[Window]:
    """These rows and columns in blocks of this shape, row by row."""
    down = slices(rows.stop, shape[0], rows.start)
    return list(product(down, slices(columns.stop, shape[1], columns.start)))


def blocks(matrix: Matrix, unit: tuple[int, int] | None = None) -> list[Window]:
    n, p = matrix.shape
    return windows(slice(0, n), slice(0, p), block_shape(matrix, unit or choose_chunks(n, p, 8)))


def read_whole(matrix: Matrix) -> Matrix:
    """A copy in memory, made on all threads, in blocks that stay in the cache."""
    whole, step = np.empty(matrix.shape, matrix.source.dtype), max(2**18 // matrix.shape[1], 256)

    def fill(rows: slice) -> None:
        whole[rows] = matrix.part(rows).read()

    run_all(partial(fill, rows) for rows in slices(len(whole), step))
    copy = Matrix.of(whole)
    copy.source.finite = matrix.source.finite
    return copy
