"""Filling a new dataset's arrays, in parallel and a few blocks at a time."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from math import ceil
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Array
from dhboot.data.chunks import WHOLE_ROWS, Window, block_shape, windows
from dhboot.data.contents import Contents
from dhboot.data.encoding.conversion import Conversion
from dhboot.data.encoding.scanning import Scan
from dhboot.data.encoding.spill import Pieces, Spill
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, as_index, dense
from dhboot.data.names import Numbered
from dhboot.data.readers.parts import Tables
from dhboot.data.store.staging import Chunks, Staging, taken_over
from dhboot.data.table import BadValue, explain, first_unusable
from dhboot.data.workers import Workers
from dhboot.errors import InputError

#: What one task of a cluster writes.
TASK_BYTES = 64 * 2**20


def check_chunks(chunks: Any) -> Chunks | None:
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
    with suppress(TypeError):
        found = np.dtype(dtype).newbyteorder("=")
        if found.kind in kinds and (found.kind != "f" or found.itemsize in (4, 8)):
            return found
    integers = " or an integer type such as 'int8'" if "i" in kinds else ""
    raise InputError(f"dtype must be 'float64' or 'float32'{integers}, not {dtype!r}.")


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


class ArrayWriter:
    def __init__(
        self, staging: Staging, name: str, n: int, columns: Sequence[str], dtype: Any = np.float64
    ) -> None:
        self.grid = staging.grid(name, (n, len(columns)), np.dtype(dtype))
        self.name, self.columns, self.height = name, columns, self.grid.chunks[0]
        #: It is there for as long as no later writer has taken the store over.
        self.marker = staging.marker

    def write(self, row: int, column: int, block: Array) -> int:
        if not _still_there(self.marker, int(time.monotonic())):
            raise taken_over(self.grid.location)
        return self.grid.write(row, column, _narrowed(block, self.grid.dtype, self.columns, column))

    def check_and_write(self, finite: bool, window: Window, block: Any) -> int:
        weights, block = self.name == "sample_weight", dense(block)
        top, left = window[0].start, window[1].start
        if (weights or not finite) and (bad := first_unusable(block, signed=not weights)):
            role = "weights" if weights else self.name
            raise BadValue(role, top + bad[0], left + bad[1], float(block[bad]))
        return self.write(top, left, block)

    def copy(self, matrix: Matrix, shape: tuple[int, int], area: Window) -> int:
        finite, parts = matrix.source.finite, windows(*area, shape)
        return sum(self.check_and_write(finite, own, matrix.part(*own).read()) for own in parts)


@lru_cache(maxsize=16)
def _still_there(marker: Location, second: int) -> bool:
    return marker.exists()


def copy_array(
    staging: Staging, name: str, matrix: Matrix, workers: Workers, names: Sequence[str] = ()
) -> None:
    """Store the design X, or a vector. A value that is not finite raises `BadValue`."""
    (n, p), source, label = matrix.shape, matrix.source, f"Writing {name}"
    writer = ArrayWriter(staging, name, n, names or Numbered(range(p)), source.dtype)
    height, width = shape = block_shape(matrix, writer.grid.chunk_shape)
    rows, shares = [slice(0, n)], 0
    if isinstance(source, Pieces):
        rows, shares = source.spans(), source.shares
    if source.dask_array is not None and (cluster := workers.reaching(staging.marker)).remote:
        array = source.dask_array[matrix.rows.start : matrix.rows.stop]
        array = array[:, as_index(matrix.columns)]
        blocks = list(array.rechunk(shape, method="tasks").to_delayed().ravel())
        areas = windows(slice(0, n), slice(0, p), shape)
        shares += sum(cluster.map(label, partial(writer.check_and_write, False), areas, blocks))
    else:
        if (workers := workers.reading(matrix).reaching(staging.marker)).remote:
            cells = sum(span.stop - span.start for span in rows) * p // (4 * workers.cores)
            count = max(min(TASK_BYTES // 8, cells) // (height * width), 1)
            down = min(count, ceil(n / height))
            height, width = height * down, width * (count // down)
        areas = [area for span in rows for area in windows(span, slice(0, p), (height, width))]
        shares += sum(workers.map(label, partial(writer.copy, matrix, shape), areas))
    staging.add(name, writer.grid, (n, p)[: len(writer.grid.chunks)], shares)


def write_contents(staging: Staging, contents: Contents, workers: Workers) -> None:
    try:
        for role, vector in contents.vectors.items():
            copy_array(staging, role, vector, workers)
        copy_array(staging, "X", contents.X, workers, contents.names)
    except BadValue as bad:
        raise explain(bad, contents.names, contents.roles.get("y")) from None


def readers_of(tables: Tables, scan: Scan, staging: Staging, workers: Workers) -> Workers:
    """The cluster, if it can both read the tables and write the store."""
    if tables.places is None or scan.first.piped:
        return workers.threads
    if any(re.match("/dev/(?!shm/)|/proc/", place.url) for place in tables.places):
        return workers.threads  # each process has its own
    return workers.reaching(staging.marker, *tables.places)


def begin_tables(
    staging: Staging, tables: Tables, scan: Scan, spill: Location, workers: Workers
) -> Contents:
    """Write the chunks whose place is known as their rows are read. `write_contents` ends it."""
    chosen, chunks = scan.chosen, staging.form.chunks
    staging.folder.remove("X")  # of a scan that had to start again
    names = {role: [role] for role in (*chosen.numeric_roles, *chosen.label_roles)}
    # Indicators' columns, wide data's chunks and the means are known only after the last row.
    plain = not scan.found.factors and chosen.width <= WHOLE_ROWS and scan.options.missing != "mean"
    if plain and (chunks is None or chunks[0]):
        names["X"] = [chosen.names[j] for j in chosen.numeric[: chosen.width]]
    targets = {name: ArrayWriter(staging, name, 2**62, own) for name, own in names.items()}
    conversion = Conversion(chosen, scan.options, Spill(spill, shared=workers.remote), targets)
    if workers.remote:
        return conversion.in_parts(scan, tables, workers)
    return conversion.in_order(scan, tables, workers)
