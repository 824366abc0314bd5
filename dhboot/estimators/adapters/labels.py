"""The clusters' labels where a function sees them: a cluster drawn twice is two clusters.

A further copy takes the label of a cluster that was not drawn, so labels keep their type.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.estimators.adapters.containers import column_names, library, take, with_column


class Place(NamedTuple):
    """Where labels stand in X (argument 0) or y (argument 1)."""

    argument: int
    kind: Literal["whole", "column", "index"]
    key: Any = None

    def read(self, data: Any) -> Any:
        if self.kind == "index":
            return data.index.get_level_values(self.key).to_series()
        if self.kind == "whole":
            return data
        plain = isinstance(data, np.ndarray) and data.dtype.names is None
        return data[:, self.key] if plain else data[self.key]

    def write(self, data: Any, labels: Any) -> Any:
        if self.kind == "column":
            return with_column(data, self.key, labels)
        if self.kind == "whole" and not library(data):
            return labels
        if library(data) == "polars":
            return type(data)(data.name, labels)
        import pandas as pd

        if self.kind == "whole":
            return pd.Series(pd.Series(labels).array, data.index, name=data.name)
        levels = [data.index.get_level_values(j) for j in range(data.index.nlevels)]
        levels[self.key] = pd.Index(labels, name=levels[self.key].name)
        return data.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])


def find_places(X: Any, y: Any, groups: Any, name: Any) -> list[Place]:
    """What has the values of `groups`. Of a table's columns, only `name` if that one has."""
    wanted, found = np.asarray(groups).reshape(-1), []
    for argument, data in enumerate((X, y)):
        places = [p for p in _candidates(argument, data, wanted[0]) if _same(p.read(data), wanted)]
        if (named := Place(argument, "column", name)) in places:
            places = [place for place in places if place.kind == "index" or place == named]
        found += places
    return found


def _candidates(argument: int, data: Any, first: Any) -> Iterator[Place]:
    if (names := column_names(data)) is not None:
        yield from (Place(argument, "column", name) for name in names)
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        starts = enumerate(data[0].tolist())
        yield from (Place(argument, "column", j) for j, start in starts if _same(start, first))
    elif len(getattr(data, "shape", ())) == 1:
        yield Place(argument, "whole")
    if library(data) == "pandas" and type(data.index).__name__ != "RangeIndex":
        yield from (Place(argument, "index", level) for level in range(data.index.nlevels))


def _same(values: Any, wanted: Any) -> bool:
    try:
        return np.array_equal(values, wanted)
    except (TypeError, ValueError):  # pd.NA, or cells that are arrays
        return False


@dataclass(frozen=True)
class Labels:
    places: list[Place]
    #: Each row's cluster, and a row of each cluster.
    units: Ints
    examples: Ints

    @classmethod
    def of(cls, places: list[Place], units: Ints) -> "Labels":
        return cls(places, units, np.unique(units, return_index=True)[1])

    def told_apart(self, rows: Ints) -> Ints:
        """A cluster for each of these rows, in which the copies of a row differ."""
        order, units, count = np.argsort(rows, kind="stable"), self.units[rows], len(self.examples)
        copies = np.empty_like(order)
        copies[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        further = copies > 0
        _, numbers = np.unique((units + count * copies)[further], return_inverse=True)
        free = np.flatnonzero(np.bincount(units, minlength=count + len(numbers)) == 0)
        units[further] = free[numbers]
        return units

    def written(self, whole: tuple[Any, Any], rows: Ints, units: Ints | None) -> tuple[Any, Any]:
        """These rows of X and y, with the labels of `units`, or else with their own."""
        parts = [take(data, rows) for data in whole]
        for argument in {place.argument for place in self.places if place.kind == "index"}:
            parts[argument].index = whole[argument].index.take(rows)
        if units is not None:
            for place in self.places:
                labels = self._of_units(place.read(whole[place.argument]), units)
                parts[place.argument] = place.write(parts[place.argument], labels)
        return parts[0], parts[1]

    def _of_units(self, column: Any, units: Ints) -> Any:
        if units.max() >= len(self.examples):  # more clusters than labels, as Poisson counts give
            return units
        labels = take(column, self.examples[units])
        if library(labels) != "pandas":
            return labels
        # An unused category would be a cluster with no rows.
        labels = getattr(labels, "array", labels)
        return labels.remove_unused_categories() if labels.dtype == "category" else labels
