"""Cutting an array into chunks, and into blocks of them."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from dhboot.data.matrix import Matrix
from dhboot.data.workers import in_order

CHUNK_BYTES = 4 * 2**20
#: Chunks hold whole rows up to this many columns.
WHOLE_ROWS = 1024
#: The most that one job reads in order to cover a chunk of its source.
BLOCK_BYTES = 128 * 2**20
VECTOR_CHUNK = 2**16


def choose_chunks(n: int | None, p: int, itemsize: int, most_rows: int = 2**16) -> tuple[int, int]:
    """Whole rows of tall data, whole columns of wide data, else near squares. n may be unknown."""
    cells = CHUNK_BYTES // itemsize
    height = min(2 ** int(math.log2(cells // min(p, WHOLE_ROWS))), most_rows)
    if n is not None and n <= (min(4 * height, most_rows) if p > max(n, WHOLE_ROWS) else height):
        height = max(n, 1)
    # Zarr pads the last chunk to full size, so the columns are shared out evenly.
    return height, math.ceil(p / math.ceil(p / max(cells // height, 1)))


def overlaps(span: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that the span meets, with their overlap counted from the span and the chunk."""
    for index in range(span.start // size, -(-span.stop // size)) if span else ():
        first, last = max(span.start, index * size), min(span.stop, (index + 1) * size)
        in_chunk = slice(first - index * size, last - index * size)
        yield index, slice(first - span.start, last - span.start), in_chunk


def block_shape(matrix: Matrix, unit: tuple[int, int]) -> tuple[int, int]:
    """Blocks of whole units, large enough that the source's own chunks are seldom read twice."""
    (n, p), (height, width) = matrix.shape, unit
    own = matrix.source.chunk_shape
    room = BLOCK_BYTES // 8
    width *= max(min(math.ceil(min(own[1], p) / width), room // (height * width)), 1)
    rows = max(min(own[0], n), CHUNK_BYTES // 16 // p)
    height *= max(min(math.ceil(rows / height), room // (height * width)), 1)
    return height, width


def blocks(matrix: Matrix, unit: tuple[int, int]) -> Iterator[tuple[slice, slice]]:
    (n, p), (height, width) = matrix.shape, block_shape(matrix, unit)
    for top in range(0, n, height):
        for left in range(0, p, width):
            yield slice(top, top + height), slice(left, left + width)


def read_whole(matrix: Matrix) -> Matrix:
    """A copy in memory, made on all threads, in blocks that stay in the cache."""
    whole, step = np.empty(matrix.shape, matrix.source.dtype), max(2**18 // matrix.shape[1], 256)

    def fill(top: int) -> None:
        whole[top : top + step] = matrix.part(slice(top, top + step)).read()

    list(in_order(partial(fill, top) for top in range(0, len(whole), step)))
    copy = Matrix.of(whole)
    copy.source.finite, copy.source.n_codes = matrix.source.finite, matrix.source.n_codes
    return copy
