"""Random draws as pure functions of (key, replicate, unit).

Each replicate is a SplitMix64 stream (Steele, Lea and Flood 2014) with a hashed start, and unit i
reads its i-th word. These kernels fix what a seed means: a change here changes users' results.
"""

import math

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel, summing_kernel

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)
#: Units are dealt into cells that end on multiples of this, and at the bounds of strata.
CELL = 1024


@kernel
def word(stream: U, counter: int) -> U:
    z = stream + (U(counter) + U(1)) * GOLDEN
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@kernel
def fraction(bits: U) -> float:
    """Uniform, and never 0 or 1."""
    return (np.int64(bits >> U(12)) + 0.5) * 2.0**-52


@kernel
def uniforms(key: U, batch: Ints, units: Ints) -> Floats:
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = fraction(word(stream, units[i]))
    return out


@kernel
def picks(key: U, batch: Ints, units: Ints, size: int) -> Ints:
    """Uniform on 0 to size − 1."""
    out = np.empty((len(batch), len(units)), np.int64)
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = np.int64(fraction(word(stream, units[i])) * size)
    return out


@kernel
def shuffled(key: U, batch: Ints, units: Ints, size: int) -> Ints:
    """Each unit's place in a random order of 0 to size − 1.

    A Feistel network, applied until it lands below `size` (Black and Rogaway 2002).
    """
    out, half = np.empty((len(batch), len(units)), np.int64), 3
    while 1 << 2 * half < size:
        half += 1
    mask = (1 << half) - 1
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            place = units[i]
            while True:
                left, right = place >> half, place & mask
                for turn in range(10):
                    left, right = right, left ^ (np.int64(word(stream, 16 * right + turn)) & mask)
                place = left << half | right
                if place < size:
                    break
            out[b, i] = place
    return out


@kernel
def runs(key: U, b: int, n: int, length: int, style: int) -> Ints:
    """Rows (start, length) that add up to n: circular, moving or stationary, by `style`."""
    stream, left, count = word(key, b), n, 0
    out = np.empty((n if style == 2 else n // length + 1, 2), np.int64)
    while left:
        size, starts = length, n - length + 1 if style == 1 else n
        if style == 2:
            uniform = fraction(word(stream, 2 * count + 1))
            size = 1 + np.int64(math.log(uniform) / math.log1p(-1.0 / length))
        out[count, 0] = np.int64(fraction(word(stream, 2 * count)) * starts)
        out[count, 1] = min(size, left)
        left -= out[count, 1]
        count += 1
    return out[:count]


@kernel
def run_counts(runs: Ints, n: int, first: int, out: Floats) -> None:
    """How many of the runs cover each row from `first` on."""
    out[:] = 0.0
    for r in range(len(runs)):
        for start in (runs[r, 0] - first, runs[r, 0] - first - n):
            for i in range(max(start, 0), min(start + runs[r, 1], len(out))):
                out[i] += 1.0


@kernel
def repeated(counts: Floats) -> Ints:
    """`np.repeat(np.arange(n), counts)`. Writing four at a time spares a mispredicted branch."""
    total = 0
    for count in counts:
        total += np.int64(count)
    out, place = np.empty(total + 4, np.int64), 0
    for i in range(len(counts)):
        out[place] = out[place + 1] = out[place + 2] = out[place + 3] = i
        for extra in range(4, np.int64(counts[i])):
            out[place + extra] = i
        place += np.int64(counts[i])
    return out[:total]


@kernel
def discrete(key: U, batch: Ints, units: Ints, cdf: Floats, values: Floats, guide: Ints) -> Floats:
    """By inversion. guide[g] is the first place where the cdf exceeds g/4096."""
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            bits = word(stream, units[i])
            place = guide[bits >> U(52)]
            while cdf[place] < fraction(bits):
                place += 1
            out[b, i] = values[place]
    return out


@kernel
def signs(key: U, batch: Ints, units: Ints) -> Floats:
    """±1: bit i mod 64 of word i div 64."""
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream, held, bits = word(key, batch[b]), -1, U(0)
        for i in range(len(units)):
            if units[i] >> 6 != held:
                held = units[i] >> 6
                bits = word(stream, held)
            out[b, i] = 2.0 * np.int64((bits >> U(units[i] & 63)) & U(1)) - 1.0
    return out


@kernel
def signed_sums(key: U, batch: Ints, start: int, terms: Floats) -> Floats:
    """`signs @ terms` for the units from `start` on, with an eighth of the product's additions.

    Eight rows have 256 signed sums. These are tabulated, and each replicate looks up its own
    (the method of Arlazarov, Dinic, Kronrod and Faradzev 1970).
    """
    n, k = terms.shape
    out = np.zeros((len(batch), k))
    tables, row = np.empty((4, 256, k)), np.empty(k)
    streams = np.empty(len(batch), U)
    for b in range(len(batch)):
        streams[b] = word(key, batch[b])
    for first in range(start - start % 32, start + n, 32):
        for t in range(4):
            table, low = tables[t], first + 8 * t - start
            for j in range(k):
                table[0, j] = 0.0
            for i in range(max(low, 0), min(low + 8, n)):
                for j in range(k):
                    table[0, j] -= terms[i, j]
            for bit in range(8):
                for j in range(k):
                    row[j] = 2.0 * terms[low + bit, j] if 0 <= low + bit < n else 0.0
                for entry in range(1 << bit):
                    source, target = table[entry], table[entry + (1 << bit)]
                    for j in range(k):
                        target[j] = source[j] + row[j]
        for b in range(len(batch)):
            bits = word(streams[b], first >> 6) >> U(first & 32)
            t0, t1 = tables[0, bits & U(255)], tables[1, (bits >> U(8)) & U(255)]
            t2, t3 = tables[2, (bits >> U(16)) & U(255)], tables[3, (bits >> U(24)) & U(255)]
            total = out[b]
            for j in range(k):
                total[j] += (t0[j] + t1[j]) + (t2[j] + t3[j])
    return out


def _ziggurat_edges() -> Floats:
    """The edges of 256 layers of equal area under the normal density (Marsaglia and Tsang 2000)."""
    tail = 3.6541528853610088
    density = math.exp(-(tail**2) / 2)
    area = tail * density + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / density, tail]
    for _ in range(254):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


EDGES = _ziggurat_edges()
HEIGHTS = np.exp(-(EDGES**2) / 2)


@kernel
def normal(bits: U) -> float:
    """The few rejections go on in a stream that starts from `bits`."""
    stream, used = bits, 0
    while True:
        layer = np.int64(bits & U(255))
        x = (2.0 * fraction(bits) - 1.0) * EDGES[layer]
        if abs(x) < EDGES[layer + 1]:
            return x
        while layer == 0:
            beyond = -math.log(fraction(word(stream, used))) / EDGES[1]
            if -2.0 * math.log(fraction(word(stream, used + 1))) > beyond * beyond:
                return math.copysign(EDGES[1] + beyond, x)
            used += 2
        rise = fraction(word(stream, used)) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        if HEIGHTS[layer] + rise < math.exp(-0.5 * x * x):
            return x
        bits = word(stream, used + 1)
        used += 2


@kernel
def normals(key: U, batch: Ints, units: Ints) -> Floats:
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = normal(word(stream, units[i]))
    return out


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
    counts = np.empty(CELL, np.int32)
    for b in range(len(batch)):
        replicate, column = word(key, batch[b]), 0
        for c in range(len(cells)):
            stream, size = word(replicate, 2 * cells[c, 0]), cells[c, 1] - cells[c, 0]
            total = np.int64(totals[b, c])
            counts[:] = 0
            if total > 32 * size:
                for i in range(size):
                    counts[i] = binomial(word(stream, i), float(total), 1.0 / (size - i))
                    total -= counts[i]
            elif size == CELL:  # six picks from a word
                for w in range(total // 6):
                    bits = word(stream, w)
                    for shift in range(0, 60, 10):
                        counts[(bits >> U(shift)) & U(1023)] += 1
                bits = word(stream, total // 6)
                for shift in range(0, 10 * (total % 6), 10):
                    counts[(bits >> U(shift)) & U(1023)] += 1
            else:
                for w in range(total):
                    counts[((word(stream, w) >> U(11)) * U(size)) >> U(53)] += 1
            row = out[b, column : column + size]
            for i in range(size):
                row[i] = counts[i]
            column += size


@summing_kernel
def full_cell_sums(key: U, batch: Ints, cells: Ints, totals: Floats, terms: Floats) -> Floats:
    """`cell_counts @ terms` for one column on full cells, adding up the picks themselves."""
    out = np.zeros(len(batch))
    for c in range(len(cells)):
        cell = terms[c * CELL : (c + 1) * CELL]
        for b in range(len(batch)):
            stream = word(word(key, batch[b]), 2 * cells[c, 0])
            total, result = np.int64(totals[b, c]), 0.0
            for w in range(total // 6):
                bits, six = word(stream, w), 0.0
                for shift in range(0, 60, 10):
                    six += cell[(bits >> U(shift)) & U(1023)]
                result += six
            bits = word(stream, total // 6)
            for shift in range(0, 10 * (total % 6), 10):
                result += cell[(bits >> U(shift)) & U(1023)]
            out[b] += result
    return out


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


@kernel
def checksum(values: Floats, first_row: int, columns: Ints) -> Array:
    """A hash of each value with its place. Tiles' checksums add, so chunking changes nothing."""
    total = np.zeros(1, U)
    bits = values.view(U)
    for i in range(values.shape[0]):
        row, part = word(U(0), first_row + i), U(0)
        for j in range(values.shape[1]):
            part += word(word(row, columns[j]) ^ bits[i, j], 0)
        total[0] += part
    return total
