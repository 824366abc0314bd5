"""Which parameters, or contrasts of them, a call reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.errors import InputError, listing, unknown


@dataclass(frozen=True)
class Targets:
    """All of `total` parameters, or those at `positions`, or `contrasts` of them, one a row."""

    total: int
    positions: Ints | None = None
    contrasts: Floats | None = None

    def __len__(self) -> int:
        chosen = self.positions if self.contrasts is None else self.contrasts
        return self.total if chosen is None else len(chosen)

    def apply(self, values: Floats) -> Floats:
        """From all parameters to the reported ones, along the last axis."""
        if self.contrasts is None:
            return values if self.positions is None else values[..., self.positions]
        # A parameter that is NaN spoils only the contrasts that use it.
        missing = np.isnan(values)
        combined = np.where(missing, 0, values) @ self.contrasts.T
        return np.where(missing @ (self.contrasts != 0).T, np.nan, combined)

    def names(self, parameters: Sequence[str]) -> Sequence[str]:
        if self.contrasts is not None:
            return [f"contrast{i}" for i in range(len(self))]
        return parameters if self.positions is None else [parameters[j] for j in self.positions]


def choose(wanted: Any, parameters: Sequence[str]) -> Targets:
    """Check a caller's `targets` against an estimator's parameters."""
    total = len(parameters)
    if wanted is None:
        return Targets(total)
    try:
        given = np.asarray(wanted)
    except ValueError:
        raise InputError(
            "The rows of targets differ in length: give each a full contrast."
        ) from None
    if given.ndim < 2:
        return Targets(total, positions=locate(wanted, parameters, "targets"))
    if given.dtype.kind not in "biuf" or given.shape[1:] != (total,) or not len(given):
        raise InputError(
            f"targets has shape {given.shape}, but contrasts are rows of {total} numbers, one for "
            f"each of {listing(parameters)}."
        )
    contrasts = given.astype(np.float64)
    if not (np.isfinite(contrasts).all() and contrasts.any(axis=1).all()):
        raise InputError("Every contrast in targets must be finite and not all zero.")
    return Targets(total, contrasts=contrasts)


def locate(wanted: Any, names: Sequence[str], argument: str) -> Ints:
    """The positions of parameters given by name, position, slice or mask."""
    if isinstance(wanted, slice):
        wanted = range(len(names))[wanted]
    items = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if len(items) == len(names) and all(isinstance(item, bool | np.bool_) for item in items):
        items = list(np.flatnonzero(items))
    if not items:
        raise InputError(f"{argument} is empty: name at least one parameter.")
    sought = {item for item in items if isinstance(item, str)}
    found = {name: j for j, name in enumerate(names) if name in sought} if sought else {}
    positions = np.empty(len(items), np.int64)
    for i, item in enumerate(items):
        if isinstance(item, str):
            if item not in found:
                raise unknown("parameter", item, names)
            positions[i] = found[item]
        elif isinstance(item, bool) or not isinstance(item, int | np.integer):
            raise InputError(
                f"{argument} holds {item!r}, which is neither a name nor a position. "
                "A contrast is a row of a 2-D array."
            )
        elif not -len(names) <= item < len(names):
            raise InputError(f"{argument} holds {item}, but positions run to {len(names) - 1}.")
        else:
            positions[i] = item % len(names)
    distinct, counts = np.unique(positions, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{argument} holds {names[distinct[counts.argmax()]]!r} twice: drop one.")
    return positions
