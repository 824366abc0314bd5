"""Digests of a call's data, by their content and not by where or how they are kept."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.data.matrix import Source
from dhboot.data.store.arrays import ChunkGrid, StoredSource
from dhboot.data.store.manifest import digest_of
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.passes import GraphPasses
from dhboot.engine.runners import same
from dhboot.kernels.draws import checksum

CHECKSUMS_PER_TASK = 256
_TITLES = {"weights": "sample_weight", "units": "groups and strata"}


def data_digests(data: GraphPasses, names: Sequence[str], held: Any = None) -> dict[str, str]:
    """Takes a pass over data that carry no digest of their own, or were edited.

    `held` has the X and y of a function that gets them as they were passed.
    """
    layout, matrices = data.layout, data.table.matrices
    sources = dict.fromkeys(matrix.source for matrix in matrices.values())
    intact = [source for source in sources if _has_its_digest(data, source)]
    content: dict[str, Any] = {
        role: (m.source.digest, m.columns) for role, m in matrices.items() if m.source in intact
    }
    if "X" not in content and data.table.X.source.chunk_shape[0] >= layout.n_rows:
        blocks = data.column_blocks()  # a tile of whole rows would need every chunk
        if len(blocks) > 1:
            options: dict[str, Any] = {"columns": same, "label": "Checking the data"}
            content |= data.fold(_block_checksum, blocks, merge=add, **options)
    if unknown := [role for role in matrices if role not in content]:
        table = data.table if "X" in unknown else data.table.part(columns=slice(0, 0))
        rest = GraphPasses(data.engine, table, data.budget)
        content |= rest.reduce(_checksums, unknown, label="Checking the data")
    if "units" in content:
        content["units"] = (content["units"], layout.clustered, layout.strata)
    if held is not None:
        content |= {"X": held.X, "y": held.y}
    shape, titles = f"{layout.n_rows} rows by {len(names)} columns", fingerprint(list(names))[:12]
    return {"the shape": shape, "the columns' names": f"digest {titles}"} | {
        _TITLES.get(role, role): f"data with digest {fingerprint(part)[:12]}"
        for role, part in content.items()
        if part is not None
    }


def _has_its_digest(data: GraphPasses, source: Source) -> bool:
    """Reads only each chunk's checksum, which `zarr` renews when it edits the chunk."""
    if not isinstance(source, StoredSource) or source.digest is None:
        return False
    (n, p), (height, width) = source.shape, source.chunk_shape
    across = math.ceil(p / width)
    chunks = range(math.ceil(n / height) * across)
    parts = [chunks[first : first + CHECKSUMS_PER_TASK] for first in chunks[::CHECKSUMS_PER_TASK]]
    no_rows = GraphPasses(data.engine, data.table.part(slice(0, 0)), data.budget)
    shares = no_rows.fold(_shares, parts, source.grid, across, merge=add, label="Checking the data")
    return digest_of([source.grid.form(source.shape), shares]) == source.digest


def _shares(_: Passes, chunks: range, grid: ChunkGrid, across: int) -> int:
    return grid.shares(chunks, across)


def _block_checksum(data: Passes, columns: slice) -> dict[str, Array]:
    return data.reduce(_checksums, ["X"], columns.start)


def _checksums(tile: Tile, roles: list[str], left: int = 0) -> dict[str, Array]:
    sums = {}
    for role in roles:
        values = np.array(tile.arrays[role], np.float64, order="C").reshape(len(tile), -1)
        sums[role] = checksum(values, tile.start, left + np.arange(values.shape[1]))
    return sums
