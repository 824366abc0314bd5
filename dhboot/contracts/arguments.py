"""Checks of single arguments, so that every layer refuses in the same words."""

from collections.abc import Iterable
from math import inf
from numbers import Integral, Real
from typing import Any

from dhboot.errors import InputError, unknown


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least or (most is not None and value > most):
        span = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number_between(name: str, value: Any, low: float = 0, high: float = inf) -> float:
    """A number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = f"above {low:g}" if high == inf else f"strictly between {low:g} and {high:g}"
        raise InputError(f"{name} must be a finite number {span}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    import numpy as np  # not at the top, because --help loads this file

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value
