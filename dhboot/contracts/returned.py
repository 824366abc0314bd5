"""What users' code returns, as numbers: missing in any spelling is NaN, and labels count."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.errors import InputError, listing


class LabelError(InputError):
    """Labels that cannot be matched. The fault is the code's, and not one subset's."""


def as_floats(value: Any) -> Floats:
    """Raises TypeError or ValueError for what is not numbers."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(value.data))
    if isinstance(value, list | tuple):
        return np.array([item if isinstance(item, float) else as_floats(item) for item in value])
    array = np.asarray(value.as_py() if hasattr(value, "as_py") else value)
    if array.dtype.kind in "mM" and np.isnat(array).all():
        return np.full(array.shape, np.nan)
    if array.dtype != object:
        return array.astype(np.float64, casting="same_kind", copy=False)
    if array.ndim:
        return as_floats(array.tolist())
    if (item := array.item()) is None or type(item).__name__ in ("NAType", "NaTType"):
        return np.array(np.nan)
    if not isinstance(item, Real | Decimal):
        raise TypeError(f"{item!r} is not a number")
    return np.array(float(item))


class Labelled(NamedTuple):
    values: Floats
    #: Of the last axis, if it has any.
    labels: Sequence[str] | None = None

    @classmethod
    def of(cls, value: Any) -> "Labelled":
        """From numbers, a series, a dict, a named tuple, a record or a frame of any library."""
        if hasattr(value, "to_pydict"):  # Arrow
            value = value.to_pydict()
        elif hasattr(value, "get_columns"):  # polars
            value = value.to_dict()
        elif hasattr(value, "coords") and value.ndim == 1:  # xarray
            value = value.to_series()
        elif fields := getattr(getattr(value, "dtype", None), "names", None):
            value = {field: value[field] for field in fields}
        labels = value.keys() if hasattr(value, "keys") else getattr(value, "_fields", None)
        if labels is None:
            return cls(as_floats(value))
        values = as_floats(list(value.values()) if isinstance(value, Mapping) else value)
        by_column = isinstance(value, Mapping | tuple)
        return cls(values.T if by_column else values, [str(label) for label in labels])

    def ordered(self, wanted: Sequence[str] | None, who: str, where: str) -> Floats:
        """The values in the order of `wanted`, with NaN for those that are lacking."""
        if self.labels is None or wanted is None or list(self.labels) == list(wanted):
            return self.values
        places = {label: j for j, label in enumerate(wanted)}
        remedy = "Make it give the same labels each time, or an array to match by position."
        if new := [label for label in self.labels if label not in places]:
            raise LabelError(
                f"{who} gave {listing(new)} {where}, which it did not give at first: that was "
                f"{listing(wanted)}. {remedy}"
            )
        if len(places) < len(wanted) or len(set(self.labels)) < len(self.labels):
            raise LabelError(
                f"{who} gave {listing(self.labels)} {where}, but {listing(wanted)} at first, and "
                f"labels that are repeated cannot be matched. {remedy}"
            )
        values = np.full((*self.values.shape[:-1], len(wanted)), np.nan)
        values[..., [places[label] for label in self.labels]] = self.values
        return values


def is_shuffled(index: Any, reference: Any) -> bool:
    """Whether a pandas index has the reference's distinct labels in another order."""
    if len(index) != len(reference) or not index.is_unique or np.array_equal(index, reference):
        return False
    return bool(index.isin(reference).all())
