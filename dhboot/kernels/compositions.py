"""Vectors of counts by their rank in a reflected Gray code (Klingsberg 1982).

Within a stratum, neighbours differ by one unit moved. ways[k, t] counts the vectors of k parts that
add up to t.
"""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import kernel


@kernel
def unrank(rank: int, sizes: Ints, ways: Ints, out: Floats) -> None:
    place = 0
    for size in sizes:
        left, own = size, rank
        if len(sizes) > 1:
            rank, own = divmod(rank, ways[size, size])
        for parts in range(size - 1, 0, -1):
            count = 0
            while own >= ways[parts, left]:
                own -= ways[parts, left]
                count, left = count + 1, left - 1
            if count % 2:
                own = ways[parts, left] - 1 - own
            out[place] = count
            place += 1
        out[place] = left
        place += 1


@kernel
def counts(ranks: Ints, sizes: Ints, ways: Ints) -> Floats:
    out = np.empty((len(ranks), sizes.sum()))
    for b in range(len(ranks)):
        unrank(ranks[b], sizes, ways, out[b])
    return out


@kernel
def probabilities(first: int, count: int, sizes: Ints, ways: Ints) -> Floats:
    inverse_factorials, even = np.ones(len(ways)), 1.0
    for i in range(1, len(ways)):
        inverse_factorials[i] = inverse_factorials[i - 1] / i
    for size in sizes:
        even /= inverse_factorials[size] * float(size) ** size
    out, vector = np.empty(count), np.empty(sizes.sum())
    for b in range(count):
        unrank(first + b, sizes, ways, vector)
        chance = even
        for c in vector:
            chance *= inverse_factorials[int(c)]
        out[b] = chance
    return out
