"""Tells what kind of thing a caller gave to pick parameters, without importing pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def labelled(given: Any) -> tuple[list[Any], list[Any]] | None:
    """The labels and values of a dict, or of a Series whose index is not the default."""
    if isinstance(given, Mapping):
        return list(given), list(given.values())
    if hasattr(given, "iloc") and given.ndim == 1 and not is_default(given.index):
        return list(given.index), list(given)
    return None


def as_pandas(given: Any) -> Any:
    """Arrow, Polars and xarray have labels too."""
    return given.to_pandas() if hasattr(given, "to_pandas") else given


def is_default(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def is_row(item: Any) -> bool:
    return not isinstance(item, str | bytes) and np.iterable(item)


def is_whole(item: Any) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool)


def is_mask(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)
