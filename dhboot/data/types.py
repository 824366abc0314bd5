"""What kind of thing an argument is, told without importing its library."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhboot.errors import InputError


def is_a(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    loaded = sys.modules.get(module)
    # Another thread may be half way through importing it.
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def is_frame(value: object) -> bool:
    return (
        is_a(value, "pandas", "DataFrame", "Series")
        or is_a(value, "polars", "DataFrame", "Series", "LazyFrame")
        or is_a(value, "pyarrow", "Table", "RecordBatch")
        or isinstance(value, dict)
        or (isinstance(value, np.ndarray) and value.dtype.names is not None)
    )


def is_path(value: object) -> bool:
    """Whether this is a path or URL, or a list of them."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, str | os.PathLike) for item in value)
    return isinstance(value, str | os.PathLike)


def refuse_misaligned(values: Mapping[str, Any]) -> None:
    """Rows are matched by position, so pandas indexes that disagree mean mismatched rows."""
    indexed = [(k, v.index) for k, v in values.items() if is_a(v, "pandas", "DataFrame", "Series")]
    for role, index in indexed[1:]:
        first, reference = indexed[0]
        role = "labels" if role.startswith("labels-") else role  # such as a factor to absorb
        if len(index) == len(reference) and not index.equals(reference):
            raise InputError(
                f"The index of {role} disagrees with that of {first}, so their rows may not "
                f"match. Align them with {role}.loc[{first}.index], or pass {role}.to_numpy() to "
                "match rows by position."
            )
