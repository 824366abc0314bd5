"""Rows in an order: shuffled, in runs, or repeated."""

import math

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel
from dhboot.kernels.streams import U, fraction, word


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
        stream, places, slots = word(key, batch[b]), units.copy(), np.arange(len(units))
        count = len(units)
        while count:
            for turn in range(10):  # each for all the units, so that it vectorises
                for i in range(count):
                    left, right = places[i] >> half, places[i] & mask
                    mixed = np.int64(word(stream, 16 * right + turn)) & mask
                    places[i] = right << half | left ^ mixed
            outside = 0
            for i in range(count):
                out[b, slots[i]] = place = places[i]
                places[outside], slots[outside] = place, slots[i]
                outside += place >= size
            count = outside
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
            size = 1 + int(math.log(uniform) / math.log1p(-1.0 / length))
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
def repeated(counts: Array) -> Ints:
    """`np.repeat(np.arange(n), counts)`. Writing four at a time spares a mispredicted branch."""
    total = 0
    for count in counts:
        total += int(count)
    out, place = np.empty(total + 4, np.int64), 0
    for i in range(len(counts)):
        out[place] = out[place + 1] = out[place + 2] = out[place + 3] = i
        for extra in range(4, int(counts[i])):
            out[place + extra] = i
        place += int(counts[i])
    return out[:total]
