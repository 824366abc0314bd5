"""Loops over a block of null statistics, a row a parameter and a column a replicate."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel, summing_kernel


@summing_kernel
def shifted_rows(X: Array, shifts: Floats, weights: Floats, wide: Floats, out: Array) -> Floats:
    """X − shifts into both `wide` and `out`, which may be empty. Returns the sums of squares."""
    squares = np.zeros(len(shifts))
    for i in range(len(X)):
        row, own, weight = X[i], wide[i], weights[i]
        for j in range(len(shifts)):
            own[j] = row[j] - shifts[j]
            squares[j] += weight * own[j] * own[j]
        if len(out):
            narrow = out[i]
            for j in range(len(shifts)):
                narrow[j] = own[j]
    return squares


@summing_kernel
def shifted_columns(XT: Array, shifts: Floats, weights: Floats, wide: Floats, out: Array) -> Floats:
    """The same, of transposed arrays."""
    squares = np.zeros(len(shifts))
    for j in range(len(shifts)):
        column, own, shift, total = XT[j], wide[j], shifts[j], 0.0
        for i in range(len(weights)):
            own[i] = column[i] - shift
            total += weights[i] * own[i] * own[i]
        squares[j] = total
        if len(out):
            narrow = out[j]
            for i in range(len(weights)):
                narrow[i] = own[i]
    return squares


@summing_kernel
def to_student(
    products: Array, loadings: Array, along: Array, rows: Array, columns: Array, limits: Array
) -> None:
    """In place: r = (products − loadings @ along)·rows·columns, and then r·√(df/(1 − r²)).

    `limits` are df, 1 and the least 1 − r², in the arrays' own precision.
    """
    df, one, least = limits
    for j in range(len(products)):
        row, scale = products[j], rows[j]
        for c in range(0, len(along) - 3, 4):
            l0, l1, l2, l3 = loadings[j, c : c + 4]
            a0, a1, a2, a3 = along[c], along[c + 1], along[c + 2], along[c + 3]
            for b in range(len(row)):
                row[b] -= l0 * a0[b] + l1 * a1[b] + l2 * a2[b] + l3 * a3[b]
        for c in range(len(along) // 4 * 4, len(along)):
            l0, a0 = loadings[j, c], along[c]
            for b in range(len(row)):
                row[b] -= l0 * a0[b]
        for b in range(len(row)):
            r = row[b] * scale * columns[b]
            rest = one - r * r
            row[b] = r * np.sqrt(df / (least if rest < least else rest))


@kernel
def count_exceedances(
    statistics: Array, signs: Array, bounds: Floats, order: Ints
) -> tuple[Ints, Array, Floats]:
    """Of max(signs[0]·t, signs[1]·t): how many reach each bound, and each replicate's greatest.

    The third array has rows (replicate, low, high): the union over parameters of the intervals from
    the bound up to the statistic. A step-down test counts the replicate against any bound in that
    union. `order` sorts the bounds that are not NaN.
    """
    count, (first, second) = statistics.shape[1], signs
    counts, narrow = np.zeros(len(bounds), np.int64), bounds.astype(statistics.dtype)
    greatest, highs = (
        np.full(count, -np.inf, statistics.dtype),
        np.full(count, -np.inf, statistics.dtype),
    )
    following, lows, none = highs.copy(), np.full(count, np.inf), highs[0]
    pieces = [(0.0, 0.0, 0.0) for _ in range(0)]
    for j in order:
        row, bound, reached, gaps = statistics[j], narrow[j], np.int32(0), np.int32(0)
        for b in range(count):
            t = max(first * row[b], second * row[b])
            reaches = t >= bound
            reached = np.int32(reached + reaches)
            gaps = np.int32(gaps + (reaches & (highs[b] < bound)))
            following[b] = max(highs[b], t if reaches else none)
        for b in range(count):
            greatest[b] = max(greatest[b], max(first * row[b], second * row[b]))
        for b in range(count if gaps else 0):
            if highs[b] < bound <= following[b]:
                if lows[b] < np.inf:
                    pieces.append((float(b), lows[b], max(float(highs[b]), lows[b])))
                lows[b] = bounds[j]
        counts[j], highs, following = reached, following, highs
    for b in range(count):
        if lows[b] < np.inf:
            pieces.append((float(b), lows[b], max(float(highs[b]), lows[b])))
    out = np.empty((len(pieces), 3))
    for i in range(len(pieces)):
        out[i, 0], out[i, 1], out[i, 2] = pieces[i]
    return counts, greatest, out
