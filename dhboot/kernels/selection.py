"""Weighted order statistics."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel


@kernel
def add_marked_counts(counts: Array, marks: Array, first: int, totals: Floats) -> None:
    """`totals += counts @ marks[:, first:].T` for bytes, where no sum reaches 2¹⁶."""
    for b in range(len(counts)):
        row = counts[b]
        for j in range(len(marks)):
            mark, total = marks[j, first:], np.uint16(0)
            for i in range(len(row)):
                total = np.uint16(total + (row[i] & mark[i]))
            totals[b, j] += total


@kernel
def weighted_quantiles(
    q: float, linear: bool, values: Floats, order: Ints, weights: Array, edges: Floats
) -> Floats:
    """A quantile for each row of `weights`, or NaN if it lies outside the window.

    The window's `values` are its low end, those inside in order, and its high end. `order` gives
    the inside ones' columns of `weights`. A row of `edges` is the weight below the low end, up to
    and with it, up to and with the high end, and in all.
    """
    out = np.full(len(edges), np.nan)
    for b in range(len(edges)):
        below, reached, top, total = edges[b]
        if linear:  # as NumPy does on the repeated rows
            place = q * (total - 1.0)
            share = place - np.floor(place)
            first, second = np.floor(place) + 0.5, np.ceil(place) + 0.5
        else:  # the least value whose cumulative weight reaches the share q
            share, first = 0.0, max(q * (1.0 - 1e-13), 1e-300) * total
            second = first
        if not (total > 0.0 and below < first and second <= top):
            continue
        i, row, low = 0, weights[b], np.nan
        for target in (first, second):
            while reached < target:
                reached = reached + row[order[i]] if i < len(order) else top
                i += 1
            low = values[i] if low != low else low
        out[b] = low + share * (values[i] - low)
    return out
