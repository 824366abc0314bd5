"""What the attributes of a Zarr array say that its numbers mean, by the CF conventions."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Mask
from dhboot.errors import InputError


def dimensions(array: Any) -> tuple[str | None, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names or [None] * array.ndim)


def refuse_non_numbers(array: Any) -> None:
    """Dates and categories are stored as numbers, but have no meaning as such."""
    attributes = array.attrs
    if " since " in str(units := attributes.get("units")):
        held = f"dates (its units are {units!r})"
    elif str(attributes.get("dtype")).startswith("timedelta"):
        held = f"durations (its dtype attribute is {attributes['dtype']!r})"
    elif "flag_masks" in attributes or set(np.ravel(attributes.get("flag_values", 0))) - {0, 1}:
        held = "codes of categories (it has flag_values or flag_masks)"
    else:
        return
    raise InputError(
        f"The Zarr array {array.name} holds {held}. Use it as groups or strata, or open it with "
        "xarray and pass the numbers that you mean."
    )


@dataclass(frozen=True)
class Conventions:
    #: The type that the stored bits stand for, which `_Unsigned` can change.
    dtype: np.dtype[Any]
    marks: tuple[Any, ...]
    low: float | None
    high: float | None
    scale: float
    offset: float

    @classmethod
    def of(cls, array: Any) -> "Conventions | None":
        """None if the values are as stored."""
        attributes, dtype = array.attrs, array.dtype
        sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
        if sign and dtype.kind in "iu":
            dtype = np.dtype(f"{sign}{dtype.itemsize}")
        try:
            limits = attributes.get("valid_min"), attributes.get("valid_max")
            low, high = (
                None if limit is None else _number(limit, dtype, array.dtype)
                for limit in attributes.get("valid_range", limits)
            )
            scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
            offset = float(np.asarray(attributes.get("add_offset", 0)).item())
            found = cls(dtype, _marks(array, dtype), low, high, scale, offset)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The Zarr array {array.name} has a _FillValue, missing_value, valid_range, "
                f"scale_factor or add_offset that cannot be read ({error}). Correct the attribute."
            ) from None
        return None if found == cls(array.dtype, (), None, None, 1, 0) else found

    def missing(self, stored: Array) -> Mask:
        values = stored.astype(self.dtype, copy=False)
        lacking = np.zeros(values.shape, bool)
        for mark in self.marks:
            lacking |= values == mark
        for limit, beyond in ((self.low, np.less), (self.high, np.greater)):
            if limit is not None:
                # A limit has the type of the values that it bounds, packed or unpacked.
                unpacked = isinstance(limit, float) and self.dtype.kind != "f"
                lacking |= beyond(self._unpacked(values) if unpacked else values, limit)
        return lacking

    def decode(self, stored: Array) -> Array:
        """Doubles, with NaN for what is missing."""
        values = self._unpacked(stored)
        values[self.missing(stored)] = np.nan
        return values

    def _unpacked(self, stored: Array) -> Array:
        return stored.astype(self.dtype, copy=False).astype(np.float64) * self.scale + self.offset


def _marks(array: Any, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    marks = [array.attrs.get("_FillValue"), array.attrs.get("missing_value")]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        # Here xarray keeps _FillValue as Zarr's fill value, which is otherwise a plain zero.
        marks.append(array.metadata.fill_value)
    marks = [m for mark in marks if mark is not None for m in np.ravel(mark).tolist()]
    if dtype.kind in "iuf":
        marks = [_number(mark, dtype, array.dtype) for mark in marks]
    return tuple(mark for mark in marks if mark == mark and dtype.kind != "b")


def _number(value: Any, dtype: np.dtype[Any], stored: np.dtype[Any]) -> float:
    if isinstance(value, str) and value.endswith("="):  # xarray's doubles, in format 3
        return np.frombuffer(base64.b64decode(value), "<f8").item()
    if not isinstance(value, int):
        return float(value)
    # Under _Unsigned, attributes may have the stored sign too.
    return np.array(value).astype(dtype).item() if dtype.kind != stored.kind else value
