"""Permutations within strata, as pure functions of (key, replicate, unit).

Stratum s holds the units from bounds[s] up to bounds[s + 1]. Both kernels give, for each unit and
each replicate of the batch, the unit whose value it takes.
"""

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.kernels.jit import kernel
from dhboot.kernels.streams import U, word

I32, U32 = np.int32, np.uint32
#: Rounds beyond log₂ of the size. Two units' places then depend on each other by about 2⁻²⁰.
SPARE_ROUNDS = 20


@kernel
def _shuffle(places: Array, pivots: Array, coins: Array, rounds: int, size: np.int32) -> None:
    """From places[0] to places[rounds]. The casts keep the vectors' lanes 32 bits wide."""
    for turn in range(rounds):
        before, after, pivot, coin = places[turn], places[turn + 1], pivots[turn], coins[turn]
        for b in range(len(before)):
            place = before[b]
            partner = I32(pivot[b] - place)
            partner = I32(partner + I32(size & I32(partner >> 31)))
            x = U32(U32(max(place, partner)) + coin[b])
            x = U32(U32(x ^ U32(x >> 16)) * U32(0x7FEB352D))
            x = U32(U32(x ^ U32(x >> 15)) * U32(0x846CA68B))
            after[b] = partner if I32(x) < 0 else place


@kernel
def random_arrangements(key: U, batch: Ints, units: Ints, bounds: Ints) -> Array:
    """The swap-or-not shuffle (Hoang, Morris and Rogaway 2012).

    A round pairs each place with its mirror image about a random pivot, and tosses a coin for each
    pair. So one unit can be followed without the others, and replicates go side by side in vectors.
    """
    out = np.empty((len(units), len(batch)), I32)
    for first in range(0, len(batch), 64):
        _follow(key, batch[first : first + 64], units, bounds, out, first)
    return out


@kernel
def _follow(key: U, batch: Ints, units: Ints, bounds: Ints, out: Array, first: int) -> None:
    count = len(batch)
    pivots, coins = np.empty((64, count), I32), np.empty((64, count), U32)
    places, start, size, rounds = np.empty((65, count), I32), 0, 0, 0
    for i in range(len(units)):
        if not start <= units[i] < start + size:
            stratum, end = 0, len(bounds) - 1
            while end - stratum > 1:
                middle = (stratum + end) // 2
                stratum, end = (middle, end) if bounds[middle] <= units[i] else (stratum, middle)
            start, size = bounds[stratum], bounds[stratum + 1] - bounds[stratum]
            rounds = SPARE_ROUNDS
            while 1 << (rounds - SPARE_ROUNDS) < size:
                rounds += 1
            for b in range(count):
                stream = word(word(key, batch[b]), start)
                for turn in range(rounds):
                    bits = word(stream, turn)
                    pivots[turn, b], coins[turn, b] = (bits >> U(32)) * U(size) >> U(32), U32(bits)
        for b in range(count):
            places[0, b] = units[i] - start
        _shuffle(places, pivots, coins, rounds, I32(size))
        for b in range(count):
            out[i, first + b] = start + places[rounds, b]


@kernel
def ranked_arrangements(
    batch: Ints, labels: Ints, ranked: Ints, bounds: Ints, totals: Ints
) -> Array:
    """Every distinct arrangement of the labels has one number, and number 0 moves nothing.

    `ranked` sorts the labels within each stratum, and `totals` counts each one's arrangements.
    """
    out = np.empty((len(labels), len(batch)), I32)
    ranks = batch.copy()
    for stratum in range(len(totals)):
        start, size = bounds[stratum], bounds[stratum + 1] - bounds[stratum]
        order = ranked[start : start + size]
        edges, kinds = np.zeros(size + 1, np.int64), 0
        for i in range(size):
            kinds += i == 0 or labels[order[i]] != labels[order[i - 1]]
            edges[kinds] = i + 1
        for b in range(len(batch)):
            total, unused = totals[stratum], edges[:kinds].copy()
            ranks[b], rank = divmod(ranks[b], total)
            for i in range(size):
                for kind in range(kinds):
                    beginning_so = total * (edges[kind + 1] - unused[kind]) // (size - i)
                    if rank < beginning_so:
                        out[order[i], b], total = order[unused[kind]], beginning_so
                        unused[kind] += 1
                        break
                    rank -= beginning_so
    return out
