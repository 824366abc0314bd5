"""Sums within clusters, which may be spread over many tiles."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints

#: Distinct units in order, and a row of sums for each.
UnitSums = tuple[Ints, Floats]


def sum_by_unit(units: Ints, values: Floats) -> UnitSums:
    order = np.argsort(units, kind="stable")
    starts = np.flatnonzero(np.diff(units[order], prepend=-1))
    return units[order[starts]], np.add.reduceat(values[order], starts, axis=0)


def merge_unit_sums(a: UnitSums, b: UnitSums) -> UnitSums:
    if np.array_equal(a[0], b[0]):
        return a[0], a[1] + b[1]
    return sum_by_unit(np.concatenate([a[0], b[0]]), np.concatenate([a[1], b[1]]))
