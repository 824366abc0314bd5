"""Filling a new dataset's arrays, in parallel and a few blocks at a time."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import ceil
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Array
from dhboot.data.chunks import VECTOR_CHUNK, WHOLE_ROWS, block_shape, choose_chunks
from dhboot.data.contents import Contents, is_label
from dhboot.data.encoding.conversion import Conversion
from dhboot.data.encoding.scanning import Scan
from dhboot.data.encoding.spill import Pieces, Spill
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, as_index, dense
from dhboot.data.readers.parts import Tables
from dhboot.data.store.arrays import ChunkGrid
from dhboot.data.store.staging import Staging, taken_over
from dhboot.data.table import BadValue, explain, first_unusable
from dhboot.data.workers import Workers
from dhboot.errors import InputError

#: What one task of a cluster writes.
TASK_BYTES = 64 * 2**20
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


@dataclass(frozen=True)
class ArrayWriter:
    name: str
    grid: ChunkGrid
    columns: Sequence[str]
    #: It is there for as long as no later writer has taken the store over.
    marker: Location

    @classmethod
    def of(
        cls,
        staging: Staging,
        name: str,
        shape: tuple[int, int],
        dtype: Any,
        chunks: Chunks = None,
        columns: Sequence[str] = (),
    ) -> "ArrayWriter":
        (n, p), dtype = shape, np.dtype(dtype)
        sizes = chunk_shape(chunks, n, p, dtype) if name == "X" else (min(n, VECTOR_CHUNK),)
        return cls(name, staging.grid(name, sizes, dtype), columns or [name], staging.marker)

    @property
    def height(self) -> int:
        return self.grid.chunks[0]

    def write(self, row: int, column: int, block: Array) -> int:
        if not _still_there(self.marker, int(time.monotonic())):
            raise taken_over(self.grid.location)
        return self.grid.write(row, column, _narrowed(block, self.grid.dtype, self.columns, column))

    def check_and_write(self, finite: bool, corner: tuple[int, int], block: Any) -> int:
        weights, block = self.name == "sample_weight", dense(block)
        if (weights or not finite) and (bad := first_unusable(block, signed=not weights)):
            row, column = corner[0] + bad[0], corner[1] + bad[1]
            raise BadValue("weights" if weights else self.name, row, column, float(block[bad]))
        return self.write(*corner, block)

    def copy(self, matrix: Matrix, shape: tuple[int, int], area: tuple[range, range]) -> int:
        shares = 0
        for rows, columns in _areas(*area, shape):
            block = matrix.part(slice(rows.start, rows.stop), slice(columns.start, columns.stop))
            corner = rows.start, columns.start
            shares += self.check_and_write(matrix.source.finite, corner, block.read())
        return shares


@lru_cache(maxsize=16)
def _still_there(marker: Location, second: int) -> bool:
    return marker.exists()


def _areas(rows: range, columns: range, shape: tuple[int, int]) -> Iterator[tuple[range, range]]:
    for top, left in product(range(0, len(rows), shape[0]), range(0, len(columns), shape[1])):
        yield rows[top : top + shape[0]], columns[left : left + shape[1]]


def copy_array(
    staging: Staging,
    name: str,
    matrix: Matrix,
    dtype: Any,
    workers: Workers,
    chunks: Chunks = None,
    names: Sequence[str] = (),
) -> None:
    """Store the design X, or a vector. A value that is not finite raises `BadValue`."""
    (n, p), source, label = matrix.shape, matrix.source, f"Writing {name}"
    writer = ArrayWriter.of(staging, name, (n, p), dtype, chunks, names)
    height, width = shape = block_shape(matrix, writer.grid.chunk_shape)
    spans, shares = (
        (source.spans(), source.shares) if isinstance(source, Pieces) else ([range(n)], 0)
    )
    if source.dask_array is not None and (cluster := workers.reaching(staging.marker)).remote:
        array = source.dask_array[matrix.rows.start : matrix.rows.stop]
        array = array[:, as_index(matrix.columns)]
        blocks = list(array.rechunk(shape, method="tasks").to_delayed().ravel())
        corners = list(product(range(0, n, height), range(0, p, width)))
        shares += sum(cluster.map(label, writer.check_and_write, corners, False, inputs=blocks))
    else:
        if (workers := workers.reading(matrix).reaching(staging.marker)).remote:
            cells = min(TASK_BYTES // 8, sum(map(len, spans)) * p // (4 * workers.cores))
            count = max(cells // (height * width), 1)
            down = min(count, ceil(n / height))
            height, width = height * down, width * (count // down)
        areas = [area for rows in spans for area in _areas(rows, range(p), (height, width))]
        shares += sum(workers.map(label, writer.copy, areas, matrix, shape))
    staging.add(name, writer.grid, (n, p)[: len(writer.grid.chunks)], shares)


def write_contents(
    staging: Staging, contents: Contents, dtype: Any, chunks: Chunks, workers: Workers
) -> None:
    try:
        for role, vector in contents.vectors.items():
            copy_array(staging, role, vector, np.int64 if is_label(role) else np.float64, workers)
        copy_array(staging, "X", contents.X, dtype, workers, chunks, contents.names)
    except BadValue as bad:
        raise explain(bad, contents.names, contents.roles.get("y")) from None


def readers_of(tables: Tables, scan: Scan, staging: Staging, workers: Workers) -> Workers:
    """The cluster, if it can both read the tables and write the store."""
    if tables.places is None or scan.first.piped:
        return workers.threads
    if any(place.url.startswith(("/dev/", "/proc/")) for place in tables.places):
        return workers.threads  # each process has its own
    return workers.reaching(staging.marker, *tables.places)


def begin_tables(
    staging: Staging,
    tables: Tables,
    scan: Scan,
    spill: Location,
    dtype: Any,
    chunks: Chunks,
    workers: Workers,
) -> Contents:
    """Write the chunks whose place is known as their rows are read. `write_contents` ends it."""
    chosen, targets = scan.chosen, {}
    staging.folder.remove("X")  # of a scan that had to start again
    for role in (*chosen.numeric_roles, *chosen.label_roles):
        targets[role] = ArrayWriter.of(staging, role, (2**62, 1), "i8" if is_label(role) else "f8")
    # Indicators' columns, wide data's chunks and the means are known only after the last row.
    plain = not scan.found.factors and chosen.width <= WHOLE_ROWS and scan.options.missing != "mean"
    if plain and (chunks is None or chunks[0]):
        names = [chosen.names[j] for j in chosen.numeric[: chosen.width]]
        targets["X"] = ArrayWriter.of(staging, "X", (2**62, chosen.width), dtype, chunks, names)
    conversion = Conversion(chosen, scan.options, Spill(spill, shared=workers.remote), targets)
    if workers.remote:
        return conversion.in_parts(scan, tables, workers)
    return conversion.in_order(scan, tables, workers)
