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
def between(values: Floats, arms: Ints, weights: Floats, ends: Floats) -> tuple[Floats, Ints]:
    """For each line j of `values` and each arm a, a window from ends[a, j, 0] to ends[a, j, 1].

    It gives the weight below each low end, at it and at the high end, and the flat positions of
    the values in between.
    """
    n, found = values.shape[1], 0
    sums, inside = np.zeros((len(ends), len(values), 3)), np.empty(values.size, np.int64)
    for j in range(len(values)):
        for i in range(n):
            x, a = values[j, i], arms[i]
            low, high = ends[a, j, 0], ends[a, j, 1]
            sums[a, j, 0] += weights[i] * (x < low)
            if max(low - x, x - high) <= 0:  # one rare branch, where two would be unpredictable
                if not low < x < high:
                    sums[a, j, 1 if x == low else 2] += weights[i]
                elif weights[i] > 0:
                    inside[found], found = j * n + i, found + 1
    return sums, inside[:found]


@kernel
def walk_to_quantiles(
    q: Floats,
    linear: bool,
    sums: Floats,
    places: Ints,
    landmarks: Floats,
    values: Floats,
    weights: Floats,
    slots: Ints,
    drawn: Array,
    gone: Ints,
) -> Floats:
    """Each replicate's quantile in each window, or NaN if it lies outside.

    `sums[b, arm]` holds the replicate's weight up to each of the data's own quantiles; if there are
    ties, then below it, below the low end and up to the high end; and last its total. A window's
    `places` in the sorted `values` are its start, the start and end of the ties at the quantile,
    and its end. Its `landmarks` are the low end, that quantile and the high end.
    Row i has the weight `weights[i] * drawn[b, slots[i]]`; with `gone`, it has its own, unless its
    slot is `gone[b]`.
    """
    k = len(q)
    out, tied = np.full((len(sums), len(places)), np.nan), sums.shape[2] > k + 1
    for b in range(len(sums)):
        for w in range(len(places)):
            own, j = sums[b, w // k], w % k
            if not own[-1] > 0:
                continue
            if linear:  # as NumPy does on the repeated rows
                place = q[j] * (own[-1] - 1.0)
                target, share = np.floor(place) + 0.5, place - np.floor(place)
            else:  # the least value whose cumulative weight reaches the share q
                target, share = max(q[j] * (1.0 - 1e-13), 1e-12) * own[-1], 0.0
            for second in range(1 + (share > 0)):
                up = target > own[j]
                step, i, last = (1, places[w, 2], places[w, 3])
                if not up:
                    step, i, last = (-1, places[w, 1] - 1, places[w, 0] - 1)
                reached, value = own[k + j] if tied and not up else own[j], landmarks[w, 1]
                while (reached < target) == up:
                    if i == last:
                        held = tied and own[2 * k + j] < target <= own[3 * k + j]
                        value = landmarks[w, 1 + step] if held else np.nan
                        break
                    count = 1.0 * (slots[i] != gone[b] if len(gone) else drawn[b, slots[i]])
                    reached, value, i = reached + step * weights[i] * count, values[i], i + step
                out[b, w] = out[b, w] + share * (value - out[b, w]) if second else value
                target += 1.0
    return out
