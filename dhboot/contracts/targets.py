"""Which parameters, or contrasts of them, a call reports."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import chain, compress
from numbers import Real
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.labels import as_pandas, is_default, is_mask, is_row, is_whole, labelled
from dhboot.errors import InputError, listing, unknown


@dataclass(frozen=True)
class Targets:
    """All of `total` parameters, or those at `positions`, or `contrasts` of them, one a row."""

    total: int
    positions: Ints | None = None
    contrasts: Floats | None = None
    #: The contrasts' names, if the caller gave any.
    labels: Sequence[str] | None = None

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
            return self.labels or [f"contrast{i}" for i in range(len(self))]
        return parameters if self.positions is None else [parameters[j] for j in self.positions]


def choose(wanted: Any, parameters: Sequence[str]) -> Targets:
    """Check a caller's `targets` against an estimator's parameters."""
    total = len(parameters)
    if wanted is None:
        return Targets(total)
    if (found := _contrast_rows(wanted)) is None:
        return Targets(total, positions=locate(wanted, parameters, "targets"))
    rows, labels = found
    if not rows:
        raise InputError("targets is empty: give at least one contrast.")
    if labels is not None and len(set(labels)) < len(labels):
        raise InputError("Two contrasts in targets have the same name. Rename one.")
    contrasts = np.array([_contrast(row, parameters) for row in rows])
    if not (np.isfinite(contrasts).all() and contrasts.any(axis=1).all()):
        raise InputError(
            "Every contrast in targets must be finite and not all zero. Give 0 to a parameter "
            "that has no part in it."
        )
    return Targets(total, contrasts=contrasts, labels=labels)


def are_contrasts(wanted: Any) -> bool:
    return _contrast_rows(wanted) is not None


def _contrast_rows(wanted: Any) -> tuple[list[Any], list[str] | None] | None:
    """The contrasts as given, and their names. None if `wanted` picks parameters instead."""
    wanted = wanted.toarray() if hasattr(wanted, "toarray") else as_pandas(wanted)
    if hasattr(wanted, "iterrows"):
        labels = None if is_default(wanted.index) else [str(label) for label in wanted.index]
        return [row for _, row in wanted.iterrows()], labels
    if (entries := labelled(wanted)) is not None:
        keys, values = entries
        if any(map(is_row, values)):
            return values, [str(key) for key in keys]
        # Whole numbers under row numbers, as in a filtered column of positions, are positions.
        numbered = all(map(is_whole, [*keys, *values])) and not isinstance(wanted, Mapping)
        if numbered or is_mask(values) or not all(isinstance(v, Real) for v in values):
            return None
        name = getattr(wanted, "name", None)
        return [wanted], [name] if isinstance(name, str) else None
    is_table = getattr(wanted, "ndim", 0) > 1
    if is_table or (isinstance(wanted, Collection) and is_row(wanted) and any(map(is_row, wanted))):
        return list(np.asarray(wanted) if is_table else wanted), None
    return None


def _contrast(row: Any, parameters: Sequence[str]) -> Floats:
    try:
        given = np.asarray(in_order(row, parameters, "targets", spread=False))
    except InputError:
        raise
    except ValueError:  # it is ragged
        given = np.empty(0)
    if given.dtype.kind not in "biuf" or given.shape != (len(parameters),):
        raise InputError(
            f"targets has a row of shape {given.shape}, but contrasts are rows of "
            f"{len(parameters)} numbers, one for each of {listing(parameters)}."
        )
    return given.astype(np.float64)


def in_order(given: Any, names: Sequence[str], argument: str, spread: bool = True) -> Any:
    """A labelled value for each parameter, in their order, with 0 for those that it leaves out.

    With `spread`, a text column's value goes to all its indicators. What has no labels is
    returned as it is.
    """
    if (entries := labelled(as_pandas(given))) is None:
        return given
    keys, values = entries
    found = _find(_as_names(keys, names, argument), names, argument)
    ordered = np.zeros(len(names))
    for key, value, positions in zip(keys, values, found, strict=True):
        if not isinstance(value, Real | np.bool_):
            raise InputError(f"{argument} gives {value!r} for {key!r}. Give a number.")
        if len(positions) > 1 and not spread:
            raise InputError(
                f"{key!r} has several indicators, so a contrast must name each that it uses: "
                f"{listing([names[j] for j in positions])}."
            )
        ordered[positions] = value
    return ordered


def locate(wanted: Any, names: Sequence[str], argument: str) -> Ints:
    """The positions of parameters given by name, position, slice or mask.

    A text column's name stands for its indicators. A mask that has labels goes by them.
    """
    wanted = range(len(names))[wanted] if isinstance(wanted, slice) else as_pandas(wanted)
    items = list(wanted) if is_row(wanted) else [wanted]
    unordered = isinstance(wanted, Set)
    if (entries := labelled(wanted)) is not None and is_mask(entries[1]):
        items, unordered = list(compress(_as_names(entries[0], names, argument), entries[1])), True
    elif entries is not None and all(isinstance(key, str) for key in entries[0]):
        if isinstance(wanted, Mapping) or not all(isinstance(item, str) for item in items):
            raise InputError(
                f"{argument} has names as its labels, so its values must be True or False. Or "
                "give a list of the names."
            )
    elif is_mask(items):
        if len(items) != len(names):
            raise InputError(
                f"{argument} is a mask of {len(items):,}, but there are {len(names):,} "
                f"parameters: {listing(names)}. Give True or False for each, or give names."
            )
        items = list(np.flatnonzero(items))
    if not items:
        raise InputError(f"{argument} is empty: name at least one parameter.")
    positions = np.array(list(chain(*_find(items, names, argument))), np.int64)
    return np.sort(positions) if unordered else positions


def _find(items: list[Any], names: Sequence[str], argument: str) -> list[list[int]]:
    """The positions that each name or position stands for. None may come twice."""
    sought = {item for item in items if isinstance(item, str)}
    known = {name: [j] for j, name in enumerate(names) if name in sought} if sought else {}
    if len(names) == 1:  # a function's one number also answers to this
        known.setdefault("statistic", [0])
    if columns := sought - known.keys():
        prefixes = tuple(f"{column}=" for column in columns)
        indicators = [(j, name) for j, name in enumerate(names) if name.startswith(prefixes)]
        for column in columns:
            known[column] = [j for j, name in indicators if name.startswith(f"{column}=")]
    found = []
    for item in items:
        if isinstance(item, str):
            if not known[item]:
                raise unknown("parameter", item, names)
            found.append(known[item])
        elif not is_whole(item):
            raise InputError(
                f"{argument} holds {item!r}, which is neither a name nor a position. "
                "A contrast is a row of a 2-D array."
            )
        elif not -len(names) <= item < len(names):
            raise InputError(f"{argument} holds {item}, but positions run to {len(names) - 1}.")
        else:
            found.append([int(item) % len(names)])
    for position, count in Counter(chain(*found)).most_common(1):
        if count > 1:
            raise InputError(f"{argument} holds {names[position]!r} twice: drop one.")
    return found


def _as_names(keys: list[Any], names: Sequence[str], argument: str) -> list[Any]:
    """Labels that are not text are columns' names, or else the row numbers of `summary()`."""
    spelled = [str(key) for key in keys]
    if not any(map(is_whole, keys)) or set(spelled) <= set(names):
        return spelled
    if set(keys) != set(range(len(names))):
        raise InputError(
            f"{argument} has the labels {listing(keys)}, but the parameters are {listing(names)}. "
            "Label it with their names, or pass a plain array."
        )
    return keys
