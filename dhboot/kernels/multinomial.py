"""Multinomial counts and Dirichlet shares, drawn a cell of units at a time."""

import math

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel
from dhboot.kernels.streams import U, fraction, normal, word

#: Units are dealt into cells that end on multiples of this, and at the bounds of strata.
CELL = 1024


@kernel
def binomial(stream: U, trials: float, chance: float) -> float:
    """Exact: inversion for a small mean, else transformed rejection (Hörmann 1993, BTRS)."""
    p = min(chance, 1.0 - chance)
    q, k, used = 1.0 - p, 0.0, 0
    if trials * p < 10.0:
        u, mass = fraction(word(stream, 0)), q**trials
        while u > mass and k < trials and mass > 0.0:
            u -= mass
            k += 1.0
            mass *= (trials - k + 1.0) * p / (k * q)
        return k if p == chance else trials - k
    spread = math.sqrt(trials * p * q)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = fraction(word(stream, used)) - 0.5, fraction(word(stream, used + 1))
        used += 2
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + trials * p + 0.5)
        if k < 0.0 or k > trials:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            break
        mode = np.floor((trials + 1.0) * p)
        ratio = math.lgamma(mode + 1.0) + math.lgamma(trials - mode + 1.0)
        ratio += (k - mode) * math.log(p / q) - math.lgamma(k + 1.0) - math.lgamma(trials - k + 1.0)
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= ratio:
            break
    return k if p == chance else trials - k


@kernel
def gamma(stream: U, shape: float) -> float:
    """For shape ≥ 1 (Marsaglia and Tsang 2000)."""
    d, used = shape - 1.0 / 3.0, 0
    while True:
        x = normal(word(stream, used))
        v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
        u = fraction(word(stream, used + 1))
        if v > 0.0 and math.log(u) < 0.5 * x * x + d - d * v + d * math.log(v):
            return d * v
        used += 2


@kernel
def cell_totals(key: U, batch: Ints, cells: Ints, whole: bool) -> Floats:
    """The weight that each replicate gives each cell, by splits down a fixed binary tree.

    A row of `cells` is (first unit, end, stratum's first unit, its end, its total weight), in
    order. Splits are binomial if `whole`, for multinomial counts, and else beta, for Dirichlet.
    """
    out = np.empty((len(batch), len(cells)))
    lows, highs, totals = np.empty(64, np.int64), np.empty(64, np.int64), np.empty(64)
    for b in range(len(batch)):
        stream, depth = word(key, batch[b]), -1
        for c in range(len(cells)):
            first = cells[c, 0]
            while depth >= 0 and first >= highs[depth]:  # keep the path shared with the last cell
                depth -= 1
            if depth < 0:
                depth, lows[0], highs[0], totals[0] = 0, cells[c, 2], cells[c, 3], cells[c, 4]
            while lows[depth] // CELL != (highs[depth] - 1) // CELL:
                low, high, total = lows[depth], highs[depth], totals[depth]
                middle = (low // CELL + (high - 1) // CELL + 1) // 2 * CELL
                node = word(stream, 2 * middle + 1)
                if whole:
                    left = binomial(node, total, (middle - low) / (high - low))
                else:
                    share = gamma(word(node, 0), float(middle - low))
                    left = total * share / (share + gamma(word(node, 1), float(high - middle)))
                depth += 1
                if first < middle:
                    lows[depth], highs[depth], totals[depth] = low, middle, left
                else:
                    lows[depth], highs[depth], totals[depth] = middle, high, total - left
            out[b, c] = totals[depth]
    return out


@kernel
def cell_counts(key: U, batch: Ints, cells: Ints, totals: Floats, out: Array) -> None:
    """Deal each cell's total among its units. `out` has the cells side by side."""
    counts, words = np.zeros(CELL, np.uint8), np.empty(6 * CELL, U)
    for b in range(len(batch)):
        replicate, column = word(key, batch[b]), 0
        for c in range(len(cells)):
            stream, size = word(replicate, 2 * cells[c, 0]), cells[c, 1] - cells[c, 0]
            total, row = np.int64(totals[b, c]), out[b, column : column + size]
            column += size
            if total > 32 * size:  # otherwise no count outgrows a byte
                for i in range(size):
                    count = binomial(word(stream, i), float(total), 1.0 / (size - i))
                    row[i], total = count, total - np.int64(count)
                continue
            if size == CELL:  # six picks from a word
                for w in range(total // 6 + 1):  # a loop of its own, which vectorises
                    words[w] = word(stream, w)
                for w in range(total // 6):
                    bits = words[w]
                    for shift in range(0, 60, 10):
                        counts[(bits >> U(shift)) & U(1023)] += 1
                for shift in range(0, 10 * (total % 6), 10):
                    counts[(words[total // 6] >> U(shift)) & U(1023)] += 1
            else:
                for w in range(total):
                    counts[((word(stream, w) >> U(11)) * U(size)) >> U(53)] += 1
            for i in range(size):
                row[i] = counts[i]
            for i in range(size):
                counts[i] = 0


@kernel
def _picked_sum(stream: U, total: int, terms: Floats, words: Array) -> float:
    """The sum of the terms that `cell_counts` picks in a full cell of mean count 1."""
    mask = U(1023)
    for w in range(total // 6 + 1):
        words[w] = word(stream, w)
    first = second = third = 0.0
    for w in range(total // 6):
        bits = words[w]
        first += terms[bits & mask] + terms[(bits >> U(10)) & mask]
        second += terms[(bits >> U(20)) & mask] + terms[(bits >> U(30)) & mask]
        third += terms[(bits >> U(40)) & mask] + terms[(bits >> U(50)) & mask]
    for shift in range(0, 10 * (total % 6), 10):
        first += terms[(words[total // 6] >> U(shift)) & mask]
    return first + second + third


@kernel
def full_cell_sums(key: U, batch: Ints, cells: Ints, totals: Floats, terms: Floats) -> Floats:
    """`cell_counts @ terms` for one column on full cells, from the picks alone."""
    out, words = np.zeros(len(batch)), np.empty(6 * CELL, U)
    for c in range(len(cells)):
        cell = terms[c * CELL : (c + 1) * CELL]
        for b in range(len(batch)):
            stream = word(word(key, batch[b]), 2 * cells[c, 0])
            out[b] += _picked_sum(stream, int(totals[b, c]), cell, words)
    return out


@kernel
def full_cell_marked_weights(
    key: U, batch: Ints, cells: Ints, totals: Floats, classes: Ints, out: Floats
) -> None:
    """Add each unit's count to the column `classes[unit]` of `out`, unless that is negative.

    A cell's classes are fields of a whole number, so that one sum counts up to ten. A single unit
    has five bits, which a count outgrows once in 10³⁶.
    """
    words, codes, fields = np.empty(6 * CELL, U), np.empty(CELL), np.empty((10, 3), np.int64)
    sizes, ones = np.zeros(out.shape[1], np.int64), np.zeros(out.shape[1])
    for c in range(len(cells)):
        members = classes[c * CELL : (c + 1) * CELL]
        for member in members:
            sizes[max(member, 0)] += member >= 0
        used = 1
        while used:
            used = shift = 0
            for i in range(CELL):
                member = members[i]
                if member >= 0 and sizes[member]:
                    width = 5 if sizes[member] == 1 else 11
                    if shift + width <= 53:
                        fields[used, 0], fields[used, 1], fields[used, 2] = member, shift, width
                        ones[member], sizes[member] = 1 << shift, 0
                        used, shift = used + 1, shift + width
                codes[i] = ones[member] if member >= 0 else 0.0
            for b in range(len(batch) if used else 0):
                stream = word(word(key, batch[b]), 2 * cells[c, 0])
                packed = np.int64(_picked_sum(stream, int(totals[b, c]), codes, words))
                for f in range(used):
                    out[b, fields[f, 0]] += (packed >> fields[f, 1]) & ((1 << fields[f, 2]) - 1)
            for f in range(used):
                ones[fields[f, 0]] = 0


@kernel
def cell_shares(key: U, batch: Ints, cells: Ints, totals: Floats, out: Array) -> None:
    """Share each cell's total among its units by a flat Dirichlet law."""
    gaps = np.empty(CELL)
    for b in range(len(batch)):
        replicate, column = word(key, batch[b]), 0
        for c in range(len(cells)):
            stream, size = word(replicate, 2 * cells[c, 0]), cells[c, 1] - cells[c, 0]
            length = 0.0
            for i in range(size):
                gaps[i] = -math.log(fraction(word(stream, i)))
                length += gaps[i]
            for i in range(size):
                out[b, column + i] = gaps[i] * (totals[b, c] / length)
            column += size
