"""Sums of rows by their keys."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.kernels.jit import kernel


@kernel
def add_rows(keys: Ints, rows: Floats, first: int, sums: Floats, seen: Mask) -> None:
    """Into a table that has a row for each key from `first` on."""
    for i in range(len(keys)):
        slot = keys[i] - first
        if not 0 <= slot < len(sums):
            raise IndexError("a key is outside its grouping's count")
        seen[slot] = True
        for j in range(rows.shape[1]):
            sums[slot, j] += rows[i, j]


@kernel
def run_sums(rows: Floats, order: Ints, starts: Ints) -> Floats:
    """`np.add.reduceat(rows[order], starts)`, which is slow where the runs are short."""
    sums = np.zeros((len(starts), rows.shape[1]))
    run = -1
    for i in range(len(order)):
        run += run + 1 < len(starts) and starts[run + 1] == i
        for j in range(rows.shape[1]):
            sums[run, j] += rows[order[i], j]
    return sums
