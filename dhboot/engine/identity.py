"""What makes two calls the same run, in words that can be shown when they differ."""

import copy
import math
import os
import re
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.data.manifest import digest_of
from dhboot.data.matrix import Source
from dhboot.data.sources import is_a
from dhboot.data.stores import Grid, StoredSource
from dhboot.data.table import Inputs
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.passes import GraphPasses
from dhboot.kernels.draws import checksum

CHECKSUMS_PER_TASK = 256
_TITLES = {"X": "X", "y": "y", "weights": "sample_weight", "units": "groups and strata"}


def identity(
    data: GraphPasses, inputs: Inputs, settings: Mapping[str, Any], held: Any = None
) -> dict[str, list[str]]:
    """Each setting's text, and then any other that an earlier release recorded for it.

    Takes a pass over data that carry no digest of their own, or were edited.
    """
    layout, matrices = data.layout, data.table.matrices
    described = {}
    described["the shape"] = f"{layout.n_rows} rows by {len(inputs.names)} columns"
    described["the columns' names"] = f"digest {fingerprint(list(inputs.names))[:12]}"
    sources = dict.fromkeys(matrix.source for matrix in matrices.values())
    intact = [source for source in sources if _has_its_digest(data, source)]
    unknown = [role for role, matrix in matrices.items() if matrix.source not in intact]
    table = data.table if "X" in unknown else data.table.part(columns=slice(0, 0))
    rest = GraphPasses(data.engine, table, data.budget)
    sums = rest.reduce(_checksums, unknown, label="Checking the data") if unknown else {}
    for role, title in _TITLES.items():
        content: Any = sums.get(role)
        if role in matrices and role not in unknown:
            content = (matrices[role].source.digest, matrices[role].columns)
        if role == "units" and content is not None:
            content = (content, layout.clustered, layout.strata)
        if held is not None and role in ("X", "y"):
            content = getattr(held, role)
        digest = f"data with digest {fingerprint(content)[:12]}"
        described[title] = "not given" if content is None else digest
    if getattr(settings["estimator"], "collinear", "error") != "error":
        described["collinear"] = settings["estimator"].collinear
    spelled = {name: _spellings(name, value) for name, value in settings.items()}
    return spelled | {name: [text] for name, text in described.items()}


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


def _shares(_: Passes, chunks: range, grid: Grid, across: int) -> int:
    return grid.shares(chunks, across)


def _spellings(name: str, value: Any) -> list[str]:
    given = _described(value)
    if name == "targets" and np.isscalar(value):
        value = [value]
    elif is_dataclass(value) and _is_ours(value) and not hasattr(value, "describe_run"):
        value = copy.copy(value)
        vars(value).update({key: _normal(field) for key, field in vars(value).items()})
    # Others' estimators may tell 1 from 1.0, and a list from a tuple, so only NumPy's types go.
    return [re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", _described(_normal(value))), given]


def _normal(value: Any) -> Any:
    """One spelling for values that mean the same to us."""
    if isinstance(value, list | tuple | range | np.ndarray) or is_a(value, "pandas", "Index"):
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.ndim:
            return array.astype(np.float64)
        if array.ndim:
            return [_normal(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _described(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | str):
        return str(value)
    if hasattr(value, "describe_run"):
        text, value = value.describe_run()
    elif _is_plain(value):
        return repr(value)
    else:
        text = type(value).__name__
    return f"{text} with digest {fingerprint(value)[:12]}"


def _is_plain(value: Any) -> bool:
    """Whether it is one of our descriptions, and its repr says all. That outlasts a release."""
    plain = bool | int | float | str | None
    return _is_ours(value) and all(isinstance(field, plain) for field in vars(value).values())


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("dhboot.")


def _checksums(tile: Tile, roles: list[str]) -> dict[str, Array]:
    sums = {}
    for role in roles:
        values = np.array(tile.arrays[role], np.float64, order="C").reshape(len(tile), -1)
        sums[role] = checksum(values, tile.start, np.arange(values.shape[1]))
    return sums
