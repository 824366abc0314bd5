"""Rows by their level of a factor: look-ups, and what the levels of two factors share."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import kernel


@kernel
def shifted_rows(X: Floats, y: Floats, shift: Floats, out: Floats) -> None:
    """[X, y] − shift, into the first columns of `out`."""
    for i in range(len(X)):
        row, own = out[i], X[i]
        for j in range(len(own)):
            row[j] = own[j] - shift[j]
        row[len(own)] = y[i] - shift[-1]


@kernel
def subtract_rows(values: Floats, table: Floats, codes: Ints) -> None:
    """`values -= table[codes]` with no temporary, in all columns of `values` but the last."""
    for i in range(len(values)):
        row, own = values[i], table[codes[i]]
        for j in range(len(row) - 1):
            row[j] -= own[j]


@kernel
def outer_by_run(edges: Ints, slots: Ints, values: Floats, height: int, size: int) -> Floats:
    """Σ vv′ over sparse vectors, whose entries lie between `edges`, as a lower triangle.

    Slots rise within a vector. Slot s is row s of the result, and column s mod `size`.
    """
    out = np.zeros((height, size))
    for run in range(len(edges) - 1):
        first = slots[edges[run]] // size * size
        for i in range(edges[run], edges[run + 1]):
            row = out[slots[i]]
            for j in range(edges[run], i + 1):
                row[slots[j] - first] += values[i] * values[j]
    return out
