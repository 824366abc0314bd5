"""Rows gathered by a key, such as their cluster, wherever in the data they lie."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.tiles import Tile

#: Rows, and the key of each.
Keyed = tuple[Ints, Floats]


def sum_by_key(keys: Ints, rows: Floats) -> Keyed:
    """The distinct keys in order, and the sum of the rows of each."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[starts]], np.add.reduceat(rows[order], starts, axis=0)


@dataclass(frozen=True)
class Grouping:
    """`step` gives any number of rows of `width` numbers for a tile, with keys below `count`."""

    step: Callable[[Tile], Keyed]
    count: int
    width: int
    #: True if the keys are the data's units, whose strata then hold for the result.
    of_units: bool = False

    def of_tile(self, tile: Tile) -> Keyed:
        return sum_by_key(*self.step(tile))

    def merge(self, a: Keyed, b: Keyed) -> Keyed:
        return sum_by_key(np.concatenate([a[0], b[0]]), np.concatenate([a[1], b[1]]))
