"""What makes two calls the same run, in words that can be shown when they differ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.contracts.tiles import Tile
from dhboot.data.table import Inputs
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.passes import GraphPasses
from dhboot.kernels.draws import checksum

_TITLES = {"X": "X", "y": "y", "weights": "sample_weight", "units": "groups and strata"}


def identity(
    data: GraphPasses, inputs: Inputs, settings: Mapping[str, Any], held: Any = None
) -> dict[str, str]:
    """Takes a pass over data that carry no digest of their own."""
    layout, matrices = data.layout, data.table.matrices
    described = {name: _described(value) for name, value in settings.items()}
    described["the shape"] = f"{layout.n_rows} rows by {len(inputs.names)} columns"
    described["the columns' names"] = f"digest {fingerprint(list(inputs.names))[:12]}"
    unknown = [role for role, matrix in matrices.items() if matrix.source.digest is None]
    sums = data.reduce(_checksums, unknown, label="Checking the data") if unknown else {}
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
    return described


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
    if not type(value).__module__.startswith("dhboot."):
        return False
    return all(v is None or isinstance(v, bool | int | float | str) for v in vars(value).values())


def _checksums(tile: Tile, roles: list[str]) -> dict[str, Array]:
    sums = {}
    for role in roles:
        values = np.array(tile.arrays[role], np.float64, order="C").reshape(len(tile), -1)
        sums[role] = checksum(values, tile.start, np.arange(values.shape[1]))
    return sums
