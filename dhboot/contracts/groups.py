"""Rows gathered by a key, such as their cluster, wherever in the data they lie."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.tiles import CROSSED, Layout, Tile

#: Rows, and the key of each.
Keyed = tuple[Ints, Floats]
#: Some numbers for each row of a tile.
RowTerms = Callable[[Tile], Floats]


def key_order(keys: Ints) -> Ints:
    """A stable argsort. Sorting numbers is several times quicker, so each carries its place."""
    bits = len(keys).bit_length()
    if not len(keys) or int(keys.max()) >> (63 - bits):
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64) << bits | np.arange(len(keys))
    packed.sort()
    return packed & ((1 << bits) - 1)


def run_starts(keys: Ints) -> Ints:
    """Where each distinct one of these sorted keys begins."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


def run_edges(keys: Ints) -> Ints:
    return np.append(run_starts(keys), len(keys))


def sum_by_key(keys: Ints, rows: Floats) -> Keyed:
    """The distinct keys in order, and the sum of the rows of each."""
    order = key_order(keys)
    starts = run_starts(keys[order])
    return keys[order[starts]], np.add.reduceat(rows[order], starts, axis=0)


@dataclass(frozen=True)
class Grouping:
    """`step` gives any number of rows of `width` numbers for a tile, with keys below `count`."""

    step: Callable[[Tile], Keyed]
    count: int
    width: int
    #: True if the keys are the data's units, whose strata then hold for the result.
    of_units: bool = False
    #: In place of summing: from any rows to at most `height` a key, in the order of the keys.
    #: It is applied again to its own results.
    condense: Callable[[Ints, Floats], Keyed] | None = None
    height: int = 1


@dataclass(frozen=True)
class Finish:
    """From the condensed rows of some keys, to one row of `width` numbers for each key."""

    step: Callable[[Ints, Floats], Keyed]
    width: int


@dataclass(frozen=True)
class Clustering:
    """One way to part the rows into clusters, by keys below `count`."""

    keys: Callable[[Tile], Ints]
    count: int

    def grouping(self, terms: RowTerms, width: int) -> Grouping:
        step = partial(_keyed, self.keys, terms)
        return Grouping(step, self.count, width, of_units=self.keys is Tile.unit_numbers)


def clusterings(layout: Layout) -> list[Clustering]:
    """By the units, and for two-way clusters also by the other dimension and by both."""
    found = [Clustering(Tile.unit_numbers, layout.n_units)]
    if layout.two_way:
        count = layout.levels[CROSSED]
        found += [Clustering(crossed, count)]
        found += [Clustering(partial(_cells, count), layout.n_units * count)]
    return found


def crossed(tile: Tile) -> Ints:
    return tile.side[CROSSED][:, 0].astype(np.int64)


def _cells(count: int, tile: Tile) -> Ints:
    return tile.unit_numbers() * count + crossed(tile)


def _keyed(keys: Callable[[Tile], Ints], terms: RowTerms, tile: Tile) -> Keyed:
    return keys(tile), terms(tile)
