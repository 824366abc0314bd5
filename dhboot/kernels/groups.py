"""Rows by their keys: their sums, and least squares without them."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.kernels.jit import kernel, summing_kernel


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


@summing_kernel
def short_runs(rows: Floats, order: Ints, edges: Ints) -> tuple[Floats, Ints]:
    """Each run of `rows[order]` as at most q rows with the same Gram matrix, and their number.

    A longer run becomes its Gram matrix's Cholesky factor, pivoted since that may be singular.
    """
    q, sizes = rows.shape[1], edges[1:] - edges[:-1]
    total = 0
    for run in range(len(sizes)):
        sizes[run] = min(sizes[run], q)
        total += sizes[run]
    out, block, scales, place = np.zeros((total, q)), np.empty((512, q)), np.empty(q), 0
    for run in range(len(sizes)):
        first, end, target = edges[run], edges[run + 1], out[place : place + sizes[run]]
        place += sizes[run]
        if end - first <= q:
            _take(rows, order[first:end], target)
            continue
        gram = np.zeros((q, q))
        for start in range(first, end, len(block)):
            part = block[: min(len(block), end - start)]
            _take(rows, order[start : start + len(part)], part)
            gram += np.dot(part.T, part)
        for j in range(q):
            scales[j] = 1 / gram[j, j] if gram[j, j] > 0 else 0.0
        for row in target:
            pivot = 0
            for j in range(q):
                pivot = j if gram[j, j] * scales[j] > gram[pivot, pivot] * scales[pivot] else pivot
            if gram[pivot, pivot] * scales[pivot] < 1e-15:
                break
            for j in range(q):
                row[j] = gram[pivot, j] / np.sqrt(gram[pivot, pivot])
            for i in range(q):
                for j in range(q):
                    gram[i, j] -= row[i] * row[j]
            scales[pivot] = 0.0
    return out, sizes


@kernel
def _take(rows: Floats, order: Ints, out: Floats) -> None:
    for i in range(len(order)):
        for j in range(rows.shape[1]):
            out[i, j] = rows[order[i], j]


@summing_kernel
def moves_without_runs(rows: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """−Q′(I − QQ′)⁻¹e for each run of at most q + 1 rows [Q, e], and its least pivot.

    A move is of no use where that is not well above zero.
    """
    count, q = len(edges) - 1, rows.shape[1] - 1
    moves, least = np.zeros((count, q)), np.ones(count)
    lower, u = np.empty((q + 1, q + 1)), np.empty(q + 1)
    for run in range(count):
        first, size = edges[run], edges[run + 1] - edges[run]
        for i in range(size):
            for j in range(i + 1):
                total = 1.0 if i == j else 0.0
                for k in range(q):
                    total -= rows[first + i, k] * rows[first + j, k]
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                if i == j:
                    least[run] = min(least[run], total)
                # The diagonal holds reciprocals.
                lower[i, j] = total * lower[j, j] if j < i else 1 / np.sqrt(max(total, 1e-14))
            total = rows[first + i, q]
            for k in range(i):
                total -= lower[i, k] * u[k]
            u[i] = total * lower[i, i]
        for i in range(size - 1, -1, -1):
            solved = u[i] * lower[i, i]
            for k in range(i):
                u[k] -= lower[i, k] * solved
            for k in range(q):
                moves[run, k] -= rows[first + i, k] * solved
    return moves, least


@summing_kernel
def add_products(slots: Ints, weights: Floats, rows: Floats, sums: Floats, first: int) -> None:
    """sums[slot, :, first + b] += weights[b, i]·rows[i], for each row i and its slot."""
    across = np.empty(len(weights))
    for i in range(len(rows)):
        for b in range(len(weights)):
            across[b] = weights[b, i]
        for j in range(rows.shape[1]):
            target, factor = sums[slots[i], j, first:], rows[i, j]
            for b in range(len(weights)):
                target[b] += factor * across[b]
