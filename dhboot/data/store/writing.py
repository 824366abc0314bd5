"""Filling a new dataset's arrays, in parallel and a few blocks at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Array
from dhboot.data.chunks import CHUNK_BYTES, VECTOR_CHUNK, blocks, choose_chunks
from dhboot.data.matrix import Matrix
from dhboot.data.store.arrays import ChunkGrid
from dhboot.data.store.staging import Staging
from dhboot.data.table import BadValue, first_unusable
from dhboot.data.workers import in_order
from dhboot.errors import InputError

Chunks = tuple[int | None, int | None] | None


def check_chunks(chunks: Any) -> Chunks:
    """Rows, or rows and columns. None or -1 stands for a whole axis."""
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        return None
    sizes = tuple(chunks) if isinstance(chunks, tuple | list) else (chunks,)
    if len(sizes) not in (1, 2):
        raise InputError(f"chunks must be a number of rows or (rows, columns), not {chunks!r}.")
    height, width = (
        None if size is None or size == -1 else whole_number("chunks", size)
        for size in (*sizes, None)[:2]
    )
    return height, width


def check_dtype(dtype: Any, kinds: str = "iuf") -> np.dtype[Any]:
    try:
        found = np.dtype(dtype).newbyteorder("=")
        if found.kind in kinds and (found.kind != "f" or found.itemsize in (4, 8)):
            return found
    except TypeError:
        pass
    integers = " or an integer type such as 'int8'" if "i" in kinds else ""
    raise InputError(f"dtype must be 'float64' or 'float32'{integers}, not {dtype!r}.")


def chunk_shape(chunks: Chunks, n: int, p: int, dtype: np.dtype[Any]) -> tuple[int, int]:
    if chunks is None:
        return choose_chunks(n, p, dtype.itemsize)
    return min(chunks[0] or n, n), min(chunks[1] or p, p)


def _narrowed(block: Array, dtype: np.dtype[Any], names: Sequence[str], left: int) -> Array:
    """The block in the store's type. Only rounding to single precision may change a value."""
    if block.dtype == dtype:
        return block
    with np.errstate(invalid="ignore", over="ignore"):
        narrow = block.astype(dtype)
    kept = np.isfinite(narrow) if dtype.kind == "f" else narrow == block
    if not kept.all():
        row, column = divmod(int(kept.argmin()), block.shape[1])
        raise InputError(
            f"Column {names[left + column]!r} holds {block[row, column]:g}, which {dtype} cannot "
            "store. Leave out dtype (--dtype), or choose a wider type."
        )
    return narrow


def copy_array(
    staging: Staging,
    name: str,
    matrix: Matrix,
    dtype: Any,
    chunks: Chunks = None,
    names: Sequence[str] = (),
) -> None:
    """Store the design X, or a vector. A value that is not finite raises `BadValue`."""
    (n, p), dtype = matrix.shape, np.dtype(dtype)
    sizes = chunk_shape(chunks, n, p, dtype) if name == "X" else (min(n, VECTOR_CHUNK),)
    grid, weights = staging.grid(name, sizes, dtype), name == "sample_weight"

    def copy(rows: slice, columns: slice) -> int:
        block = matrix.part(rows, columns).read()
        unchecked = weights or not matrix.source.finite
        if unchecked and (bad := first_unusable(block, signed=not weights)):
            role = "weights" if weights else name
            raise BadValue(role, rows.start + bad[0], columns.start + bad[1], float(block[bad]))
        block = _narrowed(block, dtype, names or [name], columns.start)
        return grid.write(rows.start, columns.start, block)

    shares = sum(in_order(partial(copy, *block) for block in blocks(matrix, grid.chunk_shape)))
    staging.add(name, grid, (n, p)[: len(sizes)], shares)


def stream_design(
    staging: Staging, batches: Iterable[Array], names: Sequence[str], dtype: Any, chunks: Chunks
) -> None:
    """Store finite rows as they come, without knowing how many there will be."""
    p, n, dtype = len(names), 0, np.dtype(dtype)
    sizes = chunk_shape(chunks, 2**62, p, dtype)
    grid = staging.grid("X", sizes, dtype)
    band = sizes[0] * max(CHUNK_BYTES // 16 // (sizes[0] * p), 1)

    def write(grid: ChunkGrid, top: int, pieces: list[Array]) -> int:
        block = np.empty((sum(map(len, pieces)), p), pieces[0].dtype)
        np.concatenate(pieces, out=block)
        return grid.write(top, 0, _narrowed(block, dtype, names, 0))

    def jobs() -> Iterator[Callable[[], int]]:
        nonlocal n, grid
        pieces: list[Array] = []
        for batch in batches:
            while len(batch):
                pieces.append(batch[: band - n % band])
                batch, n = batch[len(pieces[-1]) :], n + len(pieces[-1])
                if n % band == 0:
                    yield partial(write, grid, n - band, pieces)
                    pieces = []
        if pieces:
            if n < band:
                grid = staging.grid("X", chunk_shape(chunks, n, p, dtype), dtype)
            yield partial(write, grid, n - n % band, pieces)

    shares = sum(in_order(jobs()))
    staging.add("X", grid, (n, p), shares)
